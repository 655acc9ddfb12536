"""`explain`."""

from __future__ import annotations

from equicon.cli import options
from equicon.cli.console import complain


def explain(
    spec: options.Spec,
    assignments: options.Set = None,
    out: options.Out = None,
    *,
    flags: options.Flags,
) -> None:
    """Show a model's program: its objective, unknowns and constraints."""
    from equicon.data.output.writing import check_folder, to_json
    from equicon.specs import model_of

    if out is not None:
        check_folder(out, overwrite=flags.overwrite)
    keys, _ = options.Overrides(assignments).applied_to(spec, trust=flags.trust)
    explanation = model_of(keys).explain()
    print(to_json(explanation.to_dict()) if flags.json else explanation, flush=True)
    if out is not None:
        explanation.save(out, overwrite=flags.overwrite)
        if not flags.quiet:
            complain(f"Wrote {out / 'explain.html'}.")
