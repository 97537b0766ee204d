"""A simulated day as a historian would export it: dated, rounded, and with the phases alone."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import polars as pl

from pmucal_gpu.common.atomic import replacing
from pmucal_gpu.model.channels import ENDS, PHASES, PHASORS
from pmucal_gpu.model.recording import Recording

_DECIMALS = 4


def write_export(recording: Recording, path: Path, stations: Mapping[str, str] | None = None) -> None:
    """CSV in the plain layout or, given each end's station, with headings such as `ELM VA Mag (kV)`."""
    frames = recording.store.read(0, len(recording))
    columns = {"Timestamp" if stations else "time": pl.Series(frames.time_ns).cast(pl.Datetime("ns", "UTC"))}
    for end in ENDS:
        for quantity, (unit, size) in {"v": ("kV", 1e3), "i": ("A", 1.0)}.items():
            row = PHASORS.index(quantity + end)
            own = (
                [("", frames.phasors[row])]
                if frames.phases is None
                else zip(PHASES, frames.phases[row], strict=True)
            )
            for phase, phasor in own:
                if stations:
                    stem = f"{stations[end]} {quantity.upper()}{phase.upper() or 1}"
                    magnitude, angle = f"{stem} Mag ({unit})", f"{stem} Angle (deg)"
                else:
                    stem = f"{quantity}{end}_{phase}".rstrip("_")
                    magnitude, angle = f"{stem}_mag_{unit.lower()}", f"{stem}_ang_deg"
                columns[magnitude] = pl.Series(np.round(np.abs(phasor) / size, _DECIMALS))
                columns[angle] = pl.Series(np.angle(phasor, deg=True).round(_DECIMALS))
    text = pl.DataFrame(columns).write_csv(datetime_format="%Y-%m-%dT%H:%M:%S%.fZ")
    with replacing(path) as partial:
        partial.write_bytes(text.encode())
