"""`pmucal bench`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Option

from pmucal_gpu.cli.options import Json, with_flags
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.atomic import check_output, replacing
from pmucal_gpu.common.errors import InputError, PmucalError
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.settings import Backend, Search, Settings
from pmucal_gpu.options.source import Source


@with_flags("source", Source, optional=True)
@with_flags("line", Line, only=("kv", "r_ohm", "x_ohm", "b_us"), optional=True)
@with_flags("settings", Settings, only=("alpha", "tolerance"))
def bench(
    *,
    grids: Annotated[
        str, Option(metavar="N,N,...", help="Nodes on each axis, for each grid of the sweep.")
    ] = "11,31,101,301,1001,3001,10001",
    backend: Annotated[Backend, Option(help="auto measures all that work here.")] = "auto",
    search: Annotated[Search, Option(help="auto measures all.")] = "auto",
    settings: Settings,
    runs: Annotated[int, Option(help="Timed runs of each, after a warm-up.")] = 3,
    limit_s: Annotated[float, Option(help="Skip a search that would take longer than this.")] = 2.0,
    as_json: Json = False,
    out: Annotated[Path | None, Option(metavar="FILE.csv", help="Store the figures, as CSV or JSON.")] = None,
    plot: Annotated[Path | None, Option(metavar="FILE.png", help="Draw them, as PNG, SVG or PDF.")] = None,
    line: Line | None,
    source: Source | None,
) -> None:
    """Measure grid resolution against run time, on each backend and search.

    Without a recording it takes a built-in line.
    """
    from pmucal_gpu.scan.bench import output, sweep

    settings = replace(settings, backend=backend, search=search)
    if (source is None) != (line is None):
        raise InputError(
            "A recording and --kv, --r-ohm, --x-ohm and --b-us go together: give all five or none."
        )
    _check_file(out, "--out", (".csv", ".json"), source)
    _check_file(plot, "--plot", (".png", ".svg", ".pdf"), source)
    plan = sweep.Sweep(settings=settings, grids=_parse_grids(grids), runs=runs, limit_s=limit_s)
    with shown_progress() as progress:
        if source and line:
            from pmucal_gpu.checks import read_recording

            recording = read_recording(source, line, progress)
            measured = sweep.run_bench(recording.name, recording.store, line, plan, progress)
        else:
            measured = sweep.run_bench(*sweep.built_in_line(), plan, progress)

    if out:
        with replacing(out) as partial:
            write = output.as_csv if out.suffix.lower() == ".csv" else output.as_json
            partial.write_text(write(measured), encoding="utf-8")
    if plot:
        from pmucal_gpu.scan.bench.plot import draw_bench

        with replacing(plot) as partial:
            draw_bench(measured, partial, plot.suffix.lower()[1:])
    if as_json:
        print(output.as_json(measured), end="")
    else:
        output.print_bench(measured)
    if differing := sweep.disagreeing_grids(measured):
        raise PmucalError(f"The methods chose different nodes at grid {differing[0]}. Run `pmucal doctor`.")


def _parse_grids(text: str) -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in text.split(","))
    except ValueError:
        raise InputError(f"--grids takes whole numbers such as 101,1001; got {text!r}.") from None


def _check_file(path: Path | None, flag: str, suffixes: tuple[str, ...], source: Source | None) -> None:
    if not path:
        return
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: {flag} takes a file that ends in {' or '.join(suffixes)}.")
    inputs = []
    if source:
        from pmucal_gpu.io import input_files

        inputs = input_files(source)
    check_output(path, inputs)
