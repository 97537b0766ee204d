"""`pmucal fleet`."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from pmucal_gpu.cli.options import Json, with_settings
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.common.text import printable
from pmucal_gpu.options.settings import Settings

if TYPE_CHECKING:
    from pmucal_gpu.fleet import FleetResult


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
        int | None, Option(metavar="N", help="Start a local Dask cluster: at most one worker a core.")
    ] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use a running Dask cluster.")] = None,
    as_json: Json = False,
) -> None:
    """Calibrate many lines, keep their history, and say what is new. Run it again to resume."""
    from pmucal_gpu.fleet import calibrate_fleet
    from pmucal_gpu.report.fleet_page import MOST_LINES_LISTED, one_line

    try:
        with shown_progress() as progress:
            done = calibrate_fleet(
                manifest,
                out,
                settings,
                workers=workers,
                scheduler=scheduler,
                network=network,
                progress=progress,
            )
    except KeyboardInterrupt as interrupt:
        kept = getattr(interrupt, "__notes__", ["No line had been started, and all earlier nights are kept."])
        print(printable(" ".join(["Interrupted.", *kept])), file=sys.stderr)
        raise Exit(130) from None
    if done.resumed:
        print(f"{done.resumed:,} of {len(done.lines):,} lines were unchanged and skipped.", file=sys.stderr)
    if as_json:
        _print_json(done)
    else:
        print(done, flush=True)
    if done.failed:
        reasons = [
            one_line(f"{name}: {done.lines[name].verdict}") for name in done.failed[:MOST_LINES_LISTED]
        ]
        raise PmucalError(
            "\n  ".join([f"{len(done.failed):,} of {len(done.lines):,} lines failed:", *reasons])
        )


def _print_json(done: "FleetResult") -> None:
    """One result at a time, so that memory does not grow with the fleet."""
    from pmucal_gpu.store.document import FORMAT, result_to_dict

    news, stale = json.dumps([vars(item) for item in done.news]), json.dumps(done.stale)
    print(f'{{"format": {FORMAT},\n"news": {news},\n"stale": {stale},\n"lines": {{', end="")
    for position, (name, result) in enumerate(done.lines.items()):
        separator = ",\n" if position else "\n"
        print(f"{separator}{json.dumps(name)}: {json.dumps(result_to_dict(result))}", end="")
    print("\n}}")
