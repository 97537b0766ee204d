"""A few frames of a recording, chosen by their time alone, so that neighbouring lines choose the same."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Integers
from pmucal_gpu.model.recording import Frames

SKETCH_FRAMES = 1024


class Sketch:
    """Keeps the frames whose time has the smallest hash, so two sketches share a sample of any overlap."""

    def __init__(self, sample_time_ns: Integers, by_phase: bool = False) -> None:
        self._period_ms = _nominal_period_ms(sample_time_ns)
        self._largest_hash = np.uint64(2**64 - 1)
        self.time_ms = np.empty(0, np.int64)
        self.phasors = np.empty((4, 0), np.complex64)
        self.phases = np.empty((4, 3, 0), np.complex64) if by_phase else None

    def wanted(self, time_ns: Integers, good: Flags) -> Integers:
        """The positions of those good frames that may yet be kept. Other threads may add meanwhile."""
        time_ms = self._on_grid(time_ns)
        hopeful = np.flatnonzero((_hashes(time_ms) <= self._largest_hash) & good)
        return hopeful[_smallest_hashes(time_ms[hopeful])]

    def add(self, frames: Frames) -> None:
        self._take(self._on_grid(frames.time_ns), frames.phasors, frames.phases)

    def _on_grid(self, time_ns: Integers) -> Integers:
        """Snapping to the reporting grid removes jitter and the rounding of stamps."""
        steps = time_ns / (self._period_ms * 1e6)
        np.rint(steps, out=steps)
        steps *= self._period_ms
        return np.rint(steps, out=steps).astype(np.int64)

    def merge(self, other: "Sketch") -> None:
        self._take(other.time_ms, other.phasors, other.phases)

    def _take(self, time_ms: Integers, phasors: NDArray[Any], phases: NDArray[Any] | None) -> None:
        time_ms, first = np.unique(np.concatenate([self.time_ms, time_ms]), return_index=True)
        kept = np.sort(_smallest_hashes(time_ms))
        self.time_ms = time_ms[kept]
        if len(kept) == SKETCH_FRAMES:
            self._largest_hash = _hashes(self.time_ms).max()

        def merged(held: NDArray[np.complex64], new: NDArray[Any]) -> NDArray[np.complex64]:
            return np.concatenate([held, new], axis=-1, dtype=np.complex64)[..., first[kept]]

        self.phasors = merged(self.phasors, phasors)
        if self.phases is not None and phases is not None:
            self.phases = merged(self.phases, phases)


def _nominal_period_ms(time_ns: Integers) -> float:
    steps = np.diff(time_ns) / 1e6
    usual = np.quantile(steps, 0.5, method="lower")
    period = float(steps[np.abs(steps - usual) <= 0.4 * usual].mean())
    return 1e3 / round(1e3 / period) if period < 1e3 else 1e3 * round(period / 1e3)


def _smallest_hashes(time_ms: Integers) -> Integers:
    if len(time_ms) <= SKETCH_FRAMES:
        return np.arange(len(time_ms))
    return np.argpartition(_hashes(time_ms), SKETCH_FRAMES)[:SKETCH_FRAMES]


def _hashes(time_ms: Integers) -> NDArray[np.uint64]:
    mixed = time_ms.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(32)
    mixed *= np.uint64(0xD6E8FEB86659FD93)
    return mixed
