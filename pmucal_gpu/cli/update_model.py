"""`pmucal update-model`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pmucal_gpu.cli.manifest import Model
from pmucal_gpu.common.text import printable


def update_model(
    model: Model,
    folder: Annotated[Path, Argument(metavar="DIR", help="The output folder of `pmucal fleet`.")],
    out: Annotated[
        Path, Option(metavar="FILE", help="The copy to write; for CGMES, a CSV table of changes.")
    ],
) -> None:
    """Write a copy of a model with the R, X and B that a fleet's results propose."""
    from pmucal_gpu.fleet import read_fleet
    from pmucal_gpu.planning.update import write_updated_model

    fleet = read_fleet(folder)
    print(printable(write_updated_model(model, fleet.lines, out, fleet.stale)))
