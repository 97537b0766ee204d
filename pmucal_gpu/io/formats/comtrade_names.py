"""A COMTRADE record's channels, described in the words that a table's header would use."""

import re
from pathlib import Path
from typing import Any

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.formats.table import Column
from pmucal_gpu.io.names import signal_of, unit_of

_PARTS = {"m": "magnitude", "a": "angle", "r": "real", "i": "imaginary"}
_PHASES = {"+": "p", "-": "n"}


def channel_columns(path: Path, cfg: Any) -> list[Column]:
    """One column for each analog channel. The schema puts a phasor's second part right after its first."""
    columns = []
    phasor = ""
    for channel in cfg.analog_channels:
        part = _PARTS.get(channel.ph[-1].lower()) if len(channel.ph) == 2 else None
        if part in ("magnitude", "real"):
            phasor = _phasor_name(channel, cfg.station_name)
        description = f"{phasor} {part}" if part and phasor else ""
        columns.append(Column(channel.name, (description, channel.uu)))
    if not any(
        column.notes[0] or signal_of(column.name).part for column in columns if _may_be_phasor(column)
    ):
        raise InputError(
            f"{path}: holds no phasors: no channel's phase field is a letter followed by m and a, or r and "
            "i. A record of waveforms cannot be calibrated."
        )
    return columns


def _may_be_phasor(column: Column) -> bool:
    return bool(column.notes[0]) or unit_of(column.notes[1]) in ("deg", "rad")


def _phasor_name(channel: Any, station: str) -> str:
    name = re.sub(r"(?i)[\W_]*(?<![a-z])(PM\d+|mag(nitude)?|re(al)?|m)$", "", channel.name)
    named = signal_of(f"{name} magnitude")
    quantity = {"V": "v", "kV": "v", "A": "i", "kA": "i"}.get(unit_of(channel.uu)) or named.quantity
    letter = _PHASES.get(channel.ph[0], channel.ph[0].lower())
    phase = letter if letter in "abcrystpnz0123" else named.phase
    stem = (named.stem if named.quantity else name) or station
    if named.quantity and named.phase in ("s", "r") and phase in ("p", "1"):
        stem = f"{named.stem} {'sending' if named.phase == 's' else 'receiving'}"
    return f"{stem} {quantity}{phase}" if quantity else ""
