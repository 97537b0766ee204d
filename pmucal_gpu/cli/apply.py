"""`pmucal apply`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pmucal_gpu.cli.options import with_source
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.common.text import printable
from pmucal_gpu.options.source import Source


@with_source
def apply(
    *,
    result: Annotated[Path, Argument(metavar="RESULT", help="One line's stored result, HDF5 or JSON.")],
    source: Source,
    out: Annotated[Path, Option(metavar="FILE", help="Where to write: .csv, .csv.gz, .parquet or .h5.")],
    explanation: Annotated[
        int | None, Option(metavar="N", help="Which explanation to apply, counted from 1.")
    ] = None,
) -> None:
    """Write a recording's phasors with a result's corrections applied."""
    from pmucal_gpu.apply import apply_corrections
    from pmucal_gpu.store import load_result

    check_output(out, [result])
    stored = load_result(result)
    with shown_progress() as progress:
        applied = apply_corrections(stored, source, out, explanation=explanation, progress=progress)

    frames, station = applied.frames, stored.terminals["s"].station if stored.terminals else ""
    dropped = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in frames.dropped.items())
    lines = [
        f"Wrote {frames.used:,} corrected frames to {out}" + (f"; left out {dropped}." if dropped else "."),
        "The vs and is columns are the result's sending end" + (f", {station}." if station else "."),
        f"Explanation applied: {applied.explanation.description}",
        *(f"{finding.code}: {finding.message}" for finding in applied.findings),
    ]
    print(printable("\n".join(lines)), file=sys.stderr)
