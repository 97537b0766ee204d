"""`pmucal calibrate`."""

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from pmucal_gpu.cli.options import Json, with_line, with_settings, with_source
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.options.source import Source


@with_line
@with_source
@with_settings
def calibrate(
    *,
    line: Line,
    source: Source,
    settings: Settings,
    as_json: Json = False,
    out: Annotated[Path | None, Option(metavar="FILE.h5", help="Store the result, as HDF5 or JSON.")] = None,
    report: Annotated[Path | None, Option(metavar="FILE.html", help="Draw the result as a page.")] = None,
) -> None:
    """Find one line's instrument biases and its true R, X and B."""
    from pmucal_gpu import calibration, store

    _check_outputs(source, out, report)
    with shown_progress() as progress:
        result = calibration.calibrate(source, line, settings, progress=progress)

    # Stored first, since the reader of the output may leave early; printed even if the disk is full.
    try:
        if out:
            store.save_result(result, out)
        if report:
            from pmucal_gpu.report.pages import write_report

            write_report(result, report)
    finally:
        if as_json:
            print(json.dumps(store.result_to_dict(result), indent=2, allow_nan=False))
        else:
            from pmucal_gpu.report.terminal import print_result

            print_result(result)


def _check_outputs(source: Source, out: Path | None, report: Path | None) -> None:
    from pmucal_gpu import io, store

    if out:
        store.check_result_suffix(out)
    if out and report and out.resolve() == report.resolve():
        raise InputError(f"{out}: --out and --report must name different files.")
    for path in filter(None, (out, report)):
        check_output(path, io.input_files(source))
