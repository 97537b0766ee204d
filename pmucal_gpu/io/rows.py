"""Readings as the file gives them, and the temporary file that holds a long run of them."""

import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.common.errors import PmucalError, cause_of

# Why a row is of no use. It keeps its place until the ends are paired, so that it is counted once.
FLAWS = (
    "none",
    "missing",
    "unreadable",
    "status_bad_data",
    "status_not_in_sync",
    "status_sorted_by_arrival",
    "status_modified",
    "status_time_error",
    "status_refilled",
)
MISSING, UNREADABLE, FIRST_STATUS_FLAW = 1, 2, 3
CHUNK_ROWS = 1 << 15
_IN_MEMORY_BYTES = 32 << 20

Codes = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Rows:
    time_ns: Integers
    # One row for each frame. In memory each column lies together, as the readers and the arithmetic have it.
    values: Floats
    flaw: Codes
    # How many readings shared this stamp, where that leaves their true times in doubt; else 0.
    crowd: Codes

    @classmethod
    def sound(cls, time_ns: Integers, values: Floats) -> Self:
        return cls(time_ns, values, np.zeros(len(time_ns), np.int32), np.zeros(len(time_ns), np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> Self:
        fields = zip(*((part.time_ns, part.values.T, part.flaw, part.crowd) for part in parts), strict=True)
        time_ns, columns, flaw, crowd = (np.concatenate(field, axis=-1) for field in fields)
        return cls(time_ns, columns.T, flaw, crowd)

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, which: slice | Flags | Integers) -> "Rows":
        if isinstance(which, slice):
            return Rows(self.time_ns[which], self.values[which], self.flaw[which], self.crowd[which])
        at = np.flatnonzero(which) if which.dtype == bool else which
        return Rows(self.time_ns[at], self.values.T.take(at, axis=1).T, self.flaw[at], self.crowd[at])


class Scratch:
    """A nameless file that goes with the process. Any thread may use it."""

    def __init__(self) -> None:
        with _explaining_failure():
            self._file = tempfile.TemporaryFile(buffering=0, prefix="pmucal-")  # noqa: SIM115
        self._size = 0
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._size

    def write(self, *arrays: NDArray[Any]) -> int:
        """One after another. Gives the offset of the first."""
        with self._lock, _explaining_failure():
            offset = self._file.seek(self._size)
            for array in arrays:
                rest = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
                while rest:
                    rest = rest[self._file.write(rest) :]
            self._size = self._file.tell()
        return offset

    def read_into(self, targets: Iterable[tuple[int, NDArray[Any]]]) -> None:
        """Fill each array from its offset."""
        with self._lock, _explaining_failure():
            for offset, array in targets:
                self._file.seek(offset)
                rest = array.data.cast("B")
                while rest and (count := self._file.readinto(rest)):
                    rest = rest[count:]


@contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise PmucalError(
            f"A long recording is kept in the temporary folder, which failed: {cause_of(error)}. "
            "Free some space there, or set TMPDIR to a larger disk."
        ) from None


@dataclass(frozen=True)
class _Written:
    """Rows in a scratch file: their times, each column of values, and their codes if any is set."""

    scratch: Scratch
    offset: int
    length: int
    coded: bool

    @classmethod
    def of(cls, rows: Rows, scratch: Scratch) -> Self:
        coded = bool(rows.flaw.any() or rows.crowd.any())
        codes = [np.stack([rows.flaw, rows.crowd], axis=1, dtype=np.int32)] if coded else []
        return cls(scratch, scratch.write(rows.time_ns, rows.values.T, *codes), len(rows), coded)

    def read_into(self, start: int, words: Floats) -> None:
        """`words` has a row for the times, for each column and for the codes, each of 8 bytes a frame."""
        self.scratch.read_into(
            (self.offset + 8 * (at * self.length + start), row)
            for at, row in enumerate(words if self.coded else words[:-1])
        )
        if not self.coded:
            words[-1] = 0


@dataclass(frozen=True, eq=False)
class _Choice:
    """Some rows of a stretch of a spool, at a bit for each."""

    spool: "Spool"
    start: int
    # None where all are chosen.
    bits: NDArray[np.uint8] | None

    @classmethod
    def of(cls, spool: "Spool", positions: Integers) -> Self:
        chosen = np.zeros(positions[-1] + 1 - positions[0], bool)
        chosen[positions - positions[0]] = True
        return cls(spool, int(positions[0]), None if chosen.all() else np.packbits(chosen))

    def read(self, which: slice) -> Rows:
        if self.bits is None:
            return self.spool.read(self.start + which.start, self.start + which.stop)
        at = self.start + np.flatnonzero(np.unpackbits(self.bits).view(bool))[which]
        rows = self.spool.read(int(at[0]), int(at[-1]) + 1)
        return rows if len(rows) == len(at) else rows[at - at[0]]


@dataclass(frozen=True, eq=False)
class _SideBySide:
    """Rows of other spools, at the first one's times."""

    choices: Sequence[_Choice]

    def __getitem__(self, which: slice) -> Rows:
        first, *others = (choice.read(which) for choice in self.choices)
        if not others:
            return first
        return replace(first, values=np.concatenate([rows.values.T for rows in (first, *others)]).T)


class Spool:
    """Rows in memory while they are few, then on disk. What is read from it must not be changed."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._parts: list[Rows | _Written | _SideBySide] = []
        # Where each part starts, and the last one ends.
        self._edges = [0]
        self._scratch: Scratch | None = None

    def __len__(self) -> int:
        return self._edges[-1]

    def append(self, rows: Rows) -> None:
        if not len(rows):
            return
        if 8 * (self.width + 2) * (len(self) + len(rows)) > _IN_MEMORY_BYTES:
            self._scratch = Scratch() if self._scratch is None else self._scratch
        self._parts.append(rows if self._scratch is None else _Written.of(rows, self._scratch))
        self._edges.append(len(self) + len(rows))

    def refer_to(self, spools: Sequence["Spool"], positions: Sequence[Integers]) -> None:
        """Append rows of other spools side by side, without copying them. Each one's positions must rise."""
        if count := len(positions[0]):
            self._parts.append(_SideBySide([*map(_Choice.of, spools, positions)]))
            self._edges.append(len(self) + count)

    def close(self) -> None:
        self._parts, self._edges, self._scratch = [], [0], None

    def read(self, start: int, stop: int) -> Rows:
        stop, at = min(stop, len(self)), bisect_right(self._edges, start) - 1
        if start < stop <= self._edges[at + 1] and not isinstance(part := self._parts[at], _Written):
            return part[start - self._edges[at] : stop - self._edges[at]]
        words = np.empty((self.width + 2, max(stop - start, 0)))
        rows = Rows(words[0].view(np.int64), words[1:-1].T, *words[-1].view(np.int32).reshape(-1, 2).T)
        while start < stop and self._edges[at] < stop:
            part, edge = self._parts[at], self._edges[at]
            low, high = max(start, edge), min(stop, self._edges[at + 1])
            target = slice(low - start, high - start)
            if not isinstance(part, _Written):
                own = part[low - edge : high - edge]
                rows.time_ns[target], rows.values[target] = own.time_ns, own.values
                rows.flaw[target], rows.crowd[target] = own.flaw, own.crowd
            else:
                part.read_into(low - edge, words[:, target])
            at += 1
        return rows

    def chunks(self) -> Iterator[Rows]:
        return (self.read(start, start + CHUNK_ROWS) for start in range(0, len(self), CHUNK_ROWS))

    def sample(self, count: int = 512, runs: int = 32) -> Rows:
        """About `count` rows from all over."""
        if len(self) <= CHUNK_ROWS:
            return self.read(0, len(self))[:: max(len(self) // count, 1)]
        starts = np.linspace(0, len(self) - count // runs, runs).astype(int).tolist()
        return Rows.joined([self.read(start, start + count // runs) for start in starts])
