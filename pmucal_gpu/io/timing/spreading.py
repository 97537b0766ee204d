"""Stamps that were rounded until they repeat, put back on the PMU's own steps."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.io.rows import Rows
from pmucal_gpu.io.timing.ordering import stamp_groups

RATES_HZ = np.array([1, 2, 5, 10, 12, 15, 20, 25, 30, 50, 60, 100, 120, 200, 240])
_SECOND_NS = 10**9
_USUAL_RATE_HZ = 30


@dataclass(frozen=True)
class Spreader:
    """A PMU reports in whole periods after each second, so a stamp's frames can be counted off."""

    grain_ns: int
    rate_hz: float
    # How far before a stamp its frames begin: half a grain if it was rounded, none if it was cut short.
    lead_ns: int

    @classmethod
    def learn(cls, time_ns: Integers) -> Self:
        starts, sizes = stamp_groups(time_ns)
        stamps = time_ns[starts]
        if len(stamps) < 3:
            longest = int(sizes.max()) * _SECOND_NS // _USUAL_RATE_HZ + 1
            grain = int(np.diff(stamps)[0]) if len(stamps) > 1 else longest
            return cls(grain, max(_USUAL_RATE_HZ, sizes.max() * _SECOND_NS / grain), 0)
        grain = int(np.sort(np.diff(stamps))[(len(stamps) - 2) // 2])
        inner = sizes[1:-1]
        measured = float(inner[inner >= np.median(inner) - 1].mean()) * _SECOND_NS / grain
        nearest = float(RATES_HZ[np.abs(np.log(RATES_HZ / measured)).argmin()])
        rate = nearest if abs(measured / nearest - 1) < 0.1 else measured
        leads = (grain // 2, 0) if grain < _SECOND_NS else (0, grain // 2)
        rivals = [cls(grain, rate, lead) for lead in leads]
        return max(rivals, key=lambda rival: np.count_nonzero(rival._slots(stamps)[2] == sizes))

    def spread(self, rows: Rows) -> Rows:
        starts, sizes = stamp_groups(rows.time_ns)
        second, first, expected = self._slots(rows.time_ns[starts])
        place = np.arange(len(rows)) - np.repeat(starts, sizes)
        # A recording that starts within a stamp lacks that stamp's first frames.
        place[: sizes[0]] += max(expected[0] - sizes[0], 0) if len(sizes) > 1 else 0
        on_steps = np.repeat(second, sizes) + _whole(
            (np.repeat(first, sizes) + place) * _SECOND_NS / self.rate_hz
        )
        evenly = rows.time_ns - self.lead_ns + _whole(place * self.grain_ns / np.repeat(sizes, sizes))
        time_ns = np.where(np.repeat(sizes > expected, sizes), evenly, on_steps)
        crowd = np.repeat(np.where(sizes == expected, 0, sizes), sizes).astype(np.int32)
        return replace(rows, time_ns=time_ns, crowd=crowd)

    def _slots(self, stamps: Integers) -> tuple[Integers, Integers, Integers]:
        """Each stamp's second, the number of its first frame within it, and how many it should have."""
        second = stamps // _SECOND_NS * _SECOND_NS
        first, stop = (
            np.ceil((stamps - second - self.lead_ns + edge) / _SECOND_NS * self.rate_hz - 1e-3).astype(
                np.int64
            )
            for edge in (0, self.grain_ns)
        )
        return second, first, stop - first


def _whole(nanoseconds: np.ndarray) -> Integers:
    return np.rint(nanoseconds).astype(np.int64)
