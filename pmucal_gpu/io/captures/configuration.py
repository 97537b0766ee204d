"""Configuration frames, CFG-2 and CFG-3: what a stream's data frames hold, and where."""

import math
import struct
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Literal

from pmucal_gpu.io.captures.framing import CFG_3, HEADER_BYTES

_NAME_BYTES = 16
_CFG_2_SCALE = 1e-5
# By CFG-3's phasor component: zero, positive and negative sequence, then the phases.
_PHASES = ("z", "p", "n", "", "a", "b", "c", "")


@dataclass(frozen=True)
class Channel:
    """One phasor of a station."""

    name: str
    quantity: Literal["v", "i"]
    # Volts or amps for each count of an integer.
    scale: float
    # CFG-3 alone states these two. The offset is subtracted.
    offset_rad: float = 0.0
    phase: str = ""


@dataclass(frozen=True)
class Station:
    name: str
    idcode: int
    polar: bool
    floating: bool
    channels: tuple[Channel, ...]
    frequency_hz: float
    # Where its part of a data frame starts, with the status word.
    start: int


@dataclass(frozen=True)
class Configuration:
    """Equal ones give data frames the same meaning."""

    kind: int
    time_base: int
    stations: tuple[Station, ...]
    frame_bytes: int

    def __hash__(self) -> int:
        # A concentrator's has thousands of channels, too many to hash at every look-up.
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.stations)

    def restates(self, other: "Configuration") -> bool:
        """Whether this says nothing new: a device may follow its CFG-3 with the poorer CFG-2."""
        if self.kind == CFG_3 or other.kind != CFG_3:
            return self == other
        return self._outline == other._outline and all(
            station.floating or math.isclose(ours.scale, theirs.scale, rel_tol=1e-6, abs_tol=_CFG_2_SCALE)
            for station, twin in zip(self.stations, other.stations, strict=True)
            for ours, theirs in zip(station.channels, twin.channels, strict=True)
        )

    @cached_property
    def _outline(self) -> object:
        stations = [
            (
                replace(s, name="", channels=()),
                [(c.name[:_NAME_BYTES].strip(), c.quantity) for c in s.channels],
            )
            for s in self.stations
        ]
        return self.time_base, self.frame_bytes, stations


@lru_cache(maxsize=64)
def parse_configuration(kind: int, body: bytes) -> Configuration | None:
    """From TIME_BASE to DATA_RATE. None if the counts in it do not add up to its length."""
    fields = _Fields(body, kind)
    stations, start = [], HEADER_BYTES
    try:
        time_base, count = fields.take("IH")
        for _ in range(count):
            station, size = _station(fields, start)
            stations.append(station)
            start += size
        fields.take("h")
    except struct.error:
        return None
    time_base &= 0xFFFFFF
    if fields.at != len(body) or not time_base:
        return None
    return Configuration(kind, time_base, tuple(stations), start + 2)


class _Fields:
    def __init__(self, body: bytes, kind: int) -> None:
        self._body, self.is_cfg_3, self.at = body, kind == CFG_3, 0

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f">{layout}", self._body, self.at)
        self.at += struct.calcsize(f">{layout}")
        return values

    def name(self) -> str:
        length = self.take("B")[0] if self.is_cfg_3 else _NAME_BYTES
        raw: bytes = self.take(f"{length}s")[0].partition(b"\0")[0]
        try:
            return raw.decode().strip()
        except UnicodeDecodeError:
            return raw.decode("latin-1").strip()


def _station(fields: _Fields, start: int) -> tuple[Station, int]:
    """The station, and how many bytes it takes in a data frame."""
    name = fields.name()
    # CFG-3 has a global ID after the IDCODE.
    idcode, form, phasors, analogs, digitals = fields.take("H16x4H" if fields.is_cfg_3 else "5H")
    polar, floating, float_analogs, float_frequency = (bool(form >> bit & 1) for bit in range(4))
    names = [fields.name() for _ in range(phasors + analogs + 16 * digitals)]
    channels = tuple(_channel(fields, name) for name in names[:phasors])
    # The analogs' scales and the digitals' masks; in CFG-3 also the place, class, window and delay.
    unused = 4 * digitals + (8 * analogs + 21 if fields.is_cfg_3 else 4 * analogs)
    nominal, _changes = fields.take(f"{unused}xHH")
    size = (
        2 + (4 << floating) * phasors + (4 << float_frequency) + (2 << float_analogs) * analogs + 2 * digitals
    )
    return Station(name, idcode, polar, floating, channels, 50.0 if nominal & 1 else 60.0, start), size


def _channel(fields: _Fields, name: str) -> Channel:
    if not fields.is_cfg_3:
        (unit,) = fields.take("I")
        return Channel(name, "i" if unit >> 24 else "v", (unit & 0xFFFFFF) * _CFG_2_SCALE)
    kind, scale, offset_rad = fields.take("2xBxff")
    if not math.isfinite(scale + offset_rad):
        # Zeros read as missing, and unlike NaN they equal themselves when the frame comes again.
        scale = offset_rad = 0.0
    return Channel(name, "i" if kind & 8 else "v", scale, offset_rad, _PHASES[kind & 7])
