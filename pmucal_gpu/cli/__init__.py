"""The `pmucal` command. Commands import the engine inside their bodies, so that `--help` answers at once."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from pmucal_gpu.errors import InputError, PmucalError
from pmucal_gpu.text import printable

app = typer.Typer(
    help="Calibrate PMUs, and correct a line's R, X and B, from phasors at both ends of the line.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in ("calibrate", "fleet", "apply", "inspect", "report", "simulate", "bench", "doctor"):
    if find_spec(f"{__name__}.{_name}"):
        app.command(_name)(getattr(import_module(f"{__name__}.{_name}"), _name))


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="pmucal")
    except PmucalError as error:
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
