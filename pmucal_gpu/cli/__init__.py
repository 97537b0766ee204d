"""The `pmucal` command. Commands import the engine inside their bodies, so that `--help` answers at once."""

import atexit
import gc
import io
import sys
from typing import Annotated

import typer

from pmucal_gpu.cli import (
    apply,
    bench,
    calibrate,
    doctor,
    fleet,
    inspect,
    manifest,
    report,
    simulate,
    update_model,
)
from pmucal_gpu.common.errors import InputError, PmucalError, cause_of
from pmucal_gpu.common.text import printable
from pmucal_gpu.version import VERSION

app = typer.Typer(
    help="Calibrate PMUs, and correct a line's R, X and B, from phasors at both ends of the line.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    calibrate.calibrate,
    fleet.fleet,
    manifest.manifest,
    update_model.update_model,
    apply.apply,
    inspect.inspect,
    report.report,
    simulate.simulate,
    bench.bench,
    doctor.doctor,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pmucal {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version)
    ] = False,
) -> None:
    pass


def main() -> None:
    # Collecting garbage among the libraries, as they load and again at exit, costs a tenth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Cron and Windows pipes may have no Ω or µ, which must not cost the user the answer.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        app(prog_name="pmucal")
    except PmucalError as error:
        _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        _fail(f"{error.filename or 'The output'}: {cause_of(error)}.", 1)
    except MemoryError:
        _fail("This machine ran out of memory.", 1)


def _fail(message: str, status: int) -> None:
    print(f"Error: {printable(message)}", file=sys.stderr)
    sys.exit(status)
