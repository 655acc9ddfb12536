"""`analyze`."""

from __future__ import annotations

from contextlib import nullcontext, redirect_stderr
from io import StringIO
from typing import Annotated

from typer import Argument, Option

from equicon.cli import options


def analyze(
    run: options.RunFolder,
    what: Annotated[str | None, Argument(metavar="[WHAT]", help="The analysis.")] = None,
    assignments: Annotated[
        list[str] | None, Option("--set", metavar="KEY=VALUE", help="An option of the analysis.")
    ] = None,
    out: options.Out = None,
    *,
    flags: options.Flags,
) -> None:
    """Analyse a saved run. With no WHAT, list what its model offers."""
    from equicon.data.output.writing import check_folder, to_json
    from equicon.data.settings import parse_assignments
    from equicon.estimation.analysis import summaries

    fit = options.saved_fit(run, trust=flags.trust)
    if what is None:
        offered = summaries(fit.model.analyses())
        width = max(map(len, offered), default=0)
        lines = "\n".join(f"{name:{width}}  {text}" for name, text in offered.items())
        print(to_json(offered) if flags.json else lines or "This model has no analyses.")
        return
    if out is not None:
        check_folder(out, overwrite=flags.overwrite, replaces=[f"{what}.csv"])
    with redirect_stderr(StringIO()) if flags.quiet else nullcontext():
        analysis = fit.analyze(what, **parse_assignments(assignments or []))
    print(to_json(analysis.to_dict()) if flags.json else analysis)
    if out is not None:
        analysis.save(out, what, overwrite=flags.overwrite)
