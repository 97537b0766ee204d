"""Rows brought into rising time, however many there are, with one row to a stamp."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Flags, Integers
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.rows import Rows, Spool

_INDEX_STEP = 256
_INDEX_ENTRIES_A_BUCKET = 512
_YEAR_NS = 365 * 86400 * 10**9
# No PMU is older. Earlier stamps come from a clock that has just been reset.
_EARLIEST_NS = 10 * _YEAR_NS
_FARTHEST_NS = 10 * _YEAR_NS


@dataclass
class _Run:
    """Rows in rising time, with every `_INDEX_STEP`th stamp, and how far a merge has come."""

    start: int
    stop: int
    index: Integers
    last_ns: int
    taken: int = 0
    next_ns: int = -(2**63)


class Sorter:
    """Takes rows as they come, sorts each batch, and merges the batches at the end."""

    def __init__(self, width: int) -> None:
        self.spool = Spool(width)
        self._runs: list[_Run] = []
        self._spreads: list[Integers] = []
        self.steps_back = 0
        # Rows whose stamp is that of the row before, though their readings differ.
        self.shared_stamps = 0
        self.strictly_rising = True
        self.flawless = True

    def add(self, rows: Rows) -> None:
        if not len(rows):
            return
        steps = np.diff(rows.time_ns, prepend=self._runs[-1].last_ns if self._runs else rows.time_ns[0] - 1)
        self.flawless &= not rows.flaw.any()
        if steps.min() <= 0:
            self.strictly_rising = False
            ties = np.flatnonzero(steps[1:] == 0)
            self.shared_stamps += int((_fingerprints(rows[ties]) != _fingerprints(rows[ties + 1])).sum())
            if back := int((steps < 0).sum()):
                self.steps_back += back
                rows = rows[np.argsort(rows.time_ns, kind="stable")]
        self._spreads.append(rows.time_ns[np.arange(64) * (len(rows) - 1) // 63])
        start = len(self.spool)
        self.spool.append(rows)
        self._runs.append(
            _Run(start, len(self.spool), rows.time_ns[::_INDEX_STEP].copy(), int(rows.time_ns[-1]))
        )

    def plausible_span(self) -> tuple[int, int] | None:
        """The times that a dated recording can hold, if any of its stamps lie outside them."""
        stamps = np.concatenate(self._spreads or [np.zeros(1, np.int64)])
        recent = np.sort(stamps[stamps >= _EARLIEST_NS])
        if len(recent) < 2:
            return None
        middle = int(recent[(len(recent) - 1) // 2])
        low, high = max(middle - _FARTHEST_NS, _EARLIEST_NS), middle + _FARTHEST_NS
        return (low, high) if stamps.min() < low or stamps.max() > high else None

    def merged(self) -> Iterator[Rows]:
        """All rows in order, in parts that never split a stamp. Equal stamps keep the file's order."""
        if not self._runs:
            return
        stamps = np.sort(np.concatenate([run.index for run in self._runs]))
        limits = np.unique(stamps[_INDEX_ENTRIES_A_BUCKET::_INDEX_ENTRIES_A_BUCKET]).tolist()
        for limit in [*limits, 2**63 - 1]:
            parts = [self._take(run, limit) for run in self._runs if max(run.next_ns, run.index[0]) < limit]
            if parts := [part for part in parts if len(part)]:
                rows = parts[0] if len(parts) == 1 else Rows.joined(parts)
                unsorted = (np.diff(rows.time_ns) < 0).any()
                yield rows[np.argsort(rows.time_ns, kind="stable")] if unsorted else rows
        self.spool.close()

    def _take(self, run: _Run, limit: int) -> Rows:
        stop = min(run.start + int(np.searchsorted(run.index, limit)) * _INDEX_STEP + 1, run.stop)
        rows = self.spool.read(run.start + run.taken, stop)
        count = int(np.searchsorted(rows.time_ns, limit))
        run.taken += count
        run.next_ns = int(rows.time_ns[count]) if count < len(rows) else 2**63 - 1
        return rows[:count]


def without_copies(rows: Rows, notes: Notes) -> Rows:
    """Drop rows that repeat another's stamp and readings."""
    starts, sizes = stamp_groups(rows.time_ns)
    if len(starts) == len(rows):
        return rows
    tied = np.flatnonzero(np.repeat(sizes > 1, sizes))
    keys = _fingerprints(rows[tied]), rows.flaw[tied], rows.time_ns[tied]
    order = np.lexsort(keys)
    same = np.logical_and.reduce([key[order][1:] == key[order][:-1] for key in keys])
    kept = np.ones(len(rows), bool)
    kept[tied[order][1:][same]] = False
    notes.drop("duplicate_time", np.count_nonzero(same))
    return rows[kept]


def first_of_each_stamp(rows: Rows, notes: Notes) -> Rows:
    """Of different readings with one stamp keep the first sound one, marked if it had sound rivals."""
    starts, sizes = stamp_groups(rows.time_ns)
    if len(starts) == len(rows):
        return rows
    notes.drop("duplicate_time", len(rows) - len(starts))
    sound = rows.flaw == 0
    rivals = np.add.reduceat(sound.astype(np.int32), starts)
    first = np.minimum.reduceat(np.where(sound, np.arange(len(rows)), len(rows)), starts)
    kept = rows[np.where(rivals > 0, first, starts)]
    return replace(kept, crowd=np.where(rivals > 1, sizes, 0).astype(np.int32))


def stamp_groups(time_ns: Integers) -> tuple[Integers, Integers]:
    """Where each run of equal stamps starts, and its length."""
    new: Flags = np.ones(len(time_ns), bool)
    new[1:] = time_ns[1:] != time_ns[:-1]
    starts = np.flatnonzero(new)
    return starts, np.diff(starts, append=len(time_ns))


def _fingerprints(rows: Rows) -> Integers:
    bits = np.ascontiguousarray(rows.values).view(np.int64)
    return ((bits ^ bits >> 29) * np.arange(1, 2 * bits.shape[1], 2)).sum(axis=1)
