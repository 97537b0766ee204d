"""`pmucal fleet`."""

import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pmucal_gpu.cli.options import Json, with_settings
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.errors import PmucalError
from pmucal_gpu.settings import Settings
from pmucal_gpu.text import printable

if TYPE_CHECKING:
    from pmucal_gpu.fleet import FleetResult
    from pmucal_gpu.result import Result

_MOST_LINES_SHOWN = 15
_WIDEST_NAME = 30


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

    with shown_progress() as progress:
        done = calibrate_fleet(
            manifest, out, settings, workers=workers, scheduler=scheduler, network=network, progress=progress
        )
    if done.resumed:
        print(f"{done.resumed:,} of {len(done.lines):,} lines were unchanged and skipped.", file=sys.stderr)
    if as_json:
        _print_json(done.lines)
    else:
        print(printable(_overview(done, out)))
    if done.failed:
        reasons = [f"\n  {name}: {done.lines[name].verdict}" for name in done.failed[:_MOST_LINES_SHOWN]]
        raise PmucalError(f"{len(done.failed):,} of {len(done.lines):,} lines failed:{''.join(reasons)}")


def _print_json(lines: Mapping[str, "Result"]) -> None:
    """One result at a time, so that memory does not grow with the fleet."""
    from pmucal_gpu.store.document import FORMAT, result_to_dict

    print(f'{{"format": {FORMAT}, "lines": {{', end="")
    for position, (name, result) in enumerate(lines.items()):
        print(
            "," * bool(position),
            f"{json.dumps(name)}: {json.dumps(result_to_dict(result))}",
            sep="\n",
            end="",
        )
    print("\n}}")


def _overview(done: "FleetResult", out: Path) -> str:
    from pmucal_gpu.fleet.folder import Folder
    from pmucal_gpu.report.fleet_page import headline

    rows = [row for row in done._rows if row.brief.status not in ("healthy", "failed") or row.brief.changes]
    shown = rows[:_MOST_LINES_SHOWN]
    width = min(max((len(row.name) for row in shown), default=0), _WIDEST_NAME)
    lines = [headline(done._rows)]
    for row in shown:
        told = " ".join([row.brief.verdict, *row.brief.changes])
        lines.append(f"  {row.name:{width}}  {row.brief.status:17}  {told}")
    if len(rows) > len(shown):
        lines.append(f"  and {len(rows) - len(shown):,} more.")
    if done.network:
        lines.append(
            f"Network: {len(done.network.settled):,} settled by neighbours, "
            f"{len(done.network.left_out):,} left out, {len(done.network.field_checks):,} field checks proposed."
        )
    return "\n".join([*lines, f"Report: {Folder(out).index}", f"Table:  {Folder(out).summary}"])
