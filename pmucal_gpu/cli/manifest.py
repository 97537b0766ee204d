"""`pmucal manifest`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.text import printable

Model = Annotated[
    Path,
    Argument(metavar="MODEL", help="A PSS/E RAW or MATPOWER case, or CGMES as a zip, folder or XML file."),
]


def manifest(
    *,
    model: Model,
    recordings: Annotated[
        list[str] | None,
        Argument(metavar="[RECORDING]...", help="Files, folders or patterns to find each line's file among."),
    ] = None,
    out: Annotated[Path, Option(metavar="FILE", help="The manifest to write, as CSV.")],
    min_kv: Annotated[
        float, Option(metavar="KV", help="Leave out lines below this.", show_default=False)
    ] = 0.0,
    max_kv: Annotated[
        float, Option(metavar="KV", help="Leave out lines above this.", show_default=False)
    ] = math.inf,
) -> None:
    """Write a fleet's manifest from a network model."""
    from pmucal_gpu.planning.manifest import write_manifest

    with shown_progress() as progress:
        account = write_manifest(
            model, out, recordings or (), min_kv=min_kv, max_kv=max_kv, progress=progress
        )
    print(printable(account))
