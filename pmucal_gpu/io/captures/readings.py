"""Data frames, one to a row, read as times, status words and phasors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.io.captures.configuration import Configuration, Station
from pmucal_gpu.io.captures.framing import Bytes

_SOC, _FRACSEC = 6, 10
_ABSENT = -0x8000
_RAD_A_COUNT = 1e-4
_DATA_ERROR_OR_CHANGE, _CHANGE = 0xC400, 0x0400


def seconds(frames: Bytes) -> Integers:
    return _field(frames, _SOC, ">u4").astype(np.int64)


def times_ns(frames: Bytes, time_base: int) -> tuple[Integers, Flags]:
    """Each frame's time, and whether it is one."""
    fraction = _field(frames, _FRACSEC, ">u4") & 0xFFFFFF
    within_ns = np.rint(fraction * (1e9 / time_base)).astype(np.int64)
    return seconds(frames) * 10**9 + within_ns, fraction <= time_base


def time_qualities(frames: Bytes) -> Integers:
    return (frames[:, _FRACSEC] & 0xF).astype(np.int64)


def status_words(frames: Bytes, station: Station) -> Integers:
    return _field(frames, station.start, ">u2").astype(np.int64)


def announce_change(frames: Bytes, configuration: Configuration) -> Flags:
    """Where any station says that its configuration is about to change."""
    flagged = np.zeros(len(frames), bool)
    for station in configuration.stations:
        flagged |= _field(frames, station.start, ">u2") & _DATA_ERROR_OR_CHANGE == _CHANGE
    return flagged


def phasor(frames: Bytes, station: Station, position: int, polar: bool) -> tuple[Floats, Floats]:
    """Magnitude and radians, or real and imaginary part, in volts or amps. NaN where data is absent."""
    with np.errstate(invalid="ignore"):
        first, second = (_floats if station.floating else _integers)(frames, station, position)
        if polar == station.polar:
            return first, second
        if polar:
            return np.hypot(first, second), np.arctan2(second, first)
        return first * np.cos(second), first * np.sin(second)


def _floats(frames: Bytes, station: Station, position: int) -> tuple[Floats, Floats]:
    at = station.start + 2 + 8 * position
    return _field(frames, at, ">f4").astype(float), _field(frames, at + 4, ">f4").astype(float)


def _integers(frames: Bytes, station: Station, position: int) -> tuple[Floats, Floats]:
    at, channel = station.start + 2 + 4 * position, station.channels[position]
    first = _field(frames, at, ">u2" if station.polar else ">i2").astype(float)
    second = _field(frames, at + 2, ">i2").astype(float)
    absent = (first == _ABSENT) | (second == _ABSENT)
    first[absent] = second[absent] = np.nan
    if station.polar:
        return first * channel.scale, second * _RAD_A_COUNT - channel.offset_rad
    if not channel.offset_rad:
        return first * channel.scale, second * channel.scale
    turned = (first + 1j * second) * (channel.scale * np.exp(-1j * channel.offset_rad))
    return turned.real, turned.imag


def _field(frames: Bytes, at: int, kind: str) -> NDArray[Any]:
    return frames[:, at : at + np.dtype(kind).itemsize].view(kind)[:, 0]
