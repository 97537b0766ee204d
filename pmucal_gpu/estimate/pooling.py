"""The reductions of a recording's windows, joined into the whole's without another pass over its frames."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pmucal_gpu.estimate.points import Points
from pmucal_gpu.estimate.reduction import MOST_POINTS, Reduction, group_size

_SAMPLE_FRAMES = 4096
# Fewer frames than this cost less to read again than to fit.
_FEWEST_WORTH_POOLING = 4 * MOST_POINTS
# In per unit. A window with less was out of service throughout.
_LIVE_VOLTAGE, _LIVE_CURRENT = 0.2, 0.02


class Pool:
    """Holds no more than one reduction does, however many windows there are."""

    def __init__(self, frames: int) -> None:
        self._frames = frames
        self._is_sound = frames >= _FEWEST_WORTH_POOLING
        self._first: Reduction | None = None
        self._fine: list[Points] = []
        self._sample: list[Points] = []
        self._used = 0
        self._dropped: Counter[str] = Counter()

    def add(self, seen: Reduction) -> None:
        """Windows come in the order of time."""
        self._is_sound = self._is_sound and _is_live(seen.fine)
        if not self._is_sound:
            return
        share = seen.used / self._frames
        self._fine.append(seen.fine.averaged(len(seen.fine) / (share * MOST_POINTS)))
        stride = max(round(len(seen.sample) / (share * _SAMPLE_FRAMES)), 1)
        self._sample.append(seen.sample[np.arange(len(seen.sample)) % stride == 0])
        self._used += seen.used
        self._dropped.update(seen.dropped)
        if self._first:
            self._first.sketch.merge(seen.sketch)
        self._first = self._first or seen

    def leave_out(self, frames: int) -> None:
        """A window too short to screen, such as the one frame at the closing midnight."""
        self._dropped["short_window"] += frames

    def reduction(self) -> Reduction | None:
        """None where the whole had better be reduced afresh."""
        if not self._first or not self._is_sound or self._dropped["short_window"] > self._frames / 100:
            return None
        fine, sample = Points.joined(self._fine), Points.joined(self._sample)
        dropped = dict(self._dropped)
        return replace(
            self._first, fine=fine, group=group_size(fine), used=self._used, dropped=dropped, sample=sample
        )


def _is_live(fine: Points) -> bool:
    """A window's screen knows only that window, so it keeps frames that are dead or frozen throughout."""
    magnitudes = np.abs(fine.phasors)
    voltages, currents = np.split(magnitudes, 2)
    moves = np.ptp(magnitudes, axis=-1) > 1e-12 * magnitudes.max(axis=-1)
    return bool(voltages.min() > _LIVE_VOLTAGE and currents.sum(axis=0).min() > _LIVE_CURRENT and moves.all())
