"""Frames as magnitudes and directions, which a PMU's own readings give with the least work."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers, Reals
from pmucal_gpu.model.recording import Frames, FrameStore


@dataclass(frozen=True, eq=False)
class Polar:
    """Vs, Vr, Is and Ir by phase, where the positive sequence counts as one phase."""

    time_ns: Integers
    # In volts and amps: 4 × phases × frames.
    magnitudes: Floats
    # The cosines and then the sines of their angles, from any origin that a frame's phasors share.
    directions: Reals
    # The frames at these positions, in full.
    pick: Callable[[Integers], Frames]


@runtime_checkable
class PolarStore(Protocol):
    def read_polar(self, start: int, stop: int, by_phase: bool) -> Polar | None:
        """With directions in single precision. None where `read` would be as quick."""


def read_polar(store: FrameStore, start: int, stop: int, by_phase: bool, *, exact: bool) -> Polar:
    """Unless `exact`, the directions are in single precision."""
    if not exact and isinstance(store, PolarStore) and (polar := store.read_polar(start, stop, by_phase)):
        return polar
    frames = store.read(start, stop)
    phasors = frames.phases if by_phase and frames.phases is not None else frames.phasors[:, None]
    magnitudes = np.abs(phasors)
    inverse = 1 / (magnitudes + 1e-100)
    directions = np.empty((2, *phasors.shape), np.float64 if exact else np.float32)
    for part, direction in zip((phasors.real, phasors.imag), directions, strict=True):
        np.multiply(part, inverse, out=direction)
    return Polar(frames.time_ns, magnitudes, directions, frames.take)
