"""The `pmucal` command. Commands import the engine inside their bodies, so that `--help` answers at once."""

import sys

import typer

from pmucal_gpu.errors import InputError, PmucalError

INTERRUPTED = 130

app = typer.Typer(
    help="Calibrate PMUs, and correct a line's R, X and B, from phasors at both ends of the line.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="pmucal")
    except PmucalError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
