"""The `equicon` command. Its modules import the rest of the package only when a command runs."""

from __future__ import annotations

import sys

import typer

from equicon.cli import analyze, doctor, estimate, explain, export, files, studies
from equicon.cli.console import BAD_INPUT, complain, protect_standard_output, tune_memory
from equicon.cli.options import flattened
from equicon.errors import EquiconError

app = typer.Typer(
    help="Estimate structural demand models by MPEC, and compare with the nested fixed point.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(files.list_bundled)
for command in (
    *(files.init, estimate.estimate, estimate.compare, files.simulate, explain.explain),
    *(studies.montecarlo, studies.bootstrap, analyze.analyze, export.export, doctor.doctor),
):
    app.command()(flattened(command))


def main() -> None:
    """Run the command line."""
    tune_memory()
    protect_standard_output()
    try:
        app(prog_name="equicon")
    except EquiconError as error:
        complain(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        complain("Error: the machine ran out of memory. Use fewer draws, nodes, states or rows.")
        sys.exit(BAD_INPUT)
