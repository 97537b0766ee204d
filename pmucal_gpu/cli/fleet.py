"""`pmucal fleet`."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pmucal_gpu.cli.options import Json, with_settings
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.options.settings import Settings

if TYPE_CHECKING:
    from pmucal_gpu.result import Result


@with_settings
def fleet(
    manifest: Annotated[
        Path, Argument(metavar="MANIFEST", help="A table with the columns name,file,kv,r_ohm,x_ohm,b_us.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for results and reports.")],
    settings: Settings,
    network: Annotated[
        bool, Option("--network", help="Calibrate jointly the lines that meet at a bus.")
    ] = False,
    workers: Annotated[
        int | None, Option(metavar="N", help="Start a local Dask cluster: at most one worker a core or GPU.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use a running Dask cluster.")] = None,
    as_json: Json = False,
) -> None:
    """Calibrate many lines. Run it again to resume."""
    from pmucal_gpu.fleet import calibrate_fleet
    from pmucal_gpu.report.fleet_page import MOST_LINES_LISTED, one_line

    with shown_progress() as progress:
        done = calibrate_fleet(
            manifest, out, settings, workers=workers, scheduler=scheduler, network=network, progress=progress
        )
    if done.resumed:
        print(f"{done.resumed:,} of {len(done.lines):,} lines were unchanged and skipped.", file=sys.stderr)
    if as_json:
        _print_json(done.lines)
    else:
        print(done)
    if done.failed:
        reasons = [
            one_line(f"{name}: {done.lines[name].verdict}") for name in done.failed[:MOST_LINES_LISTED]
        ]
        raise PmucalError(
            "\n  ".join([f"{len(done.failed):,} of {len(done.lines):,} lines failed:", *reasons])
        )


def _print_json(lines: Mapping[str, "Result"]) -> None:
    """One result at a time, so that memory does not grow with the fleet."""
    from pmucal_gpu.store.document import FORMAT, result_to_dict

    print(f'{{"format": {FORMAT}, "lines": {{', end="")
    for position, (name, result) in enumerate(lines.items()):
        separator = ",\n" if position else "\n"
        print(f"{separator}{json.dumps(name)}: {json.dumps(result_to_dict(result))}", end="")
    print("\n}}")
