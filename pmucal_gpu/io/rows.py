"""Readings as the file gives them, and the temporary file that holds a long run of them."""

import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.common.errors import PmucalError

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
    # One row for each frame.
    values: Floats
    flaw: Codes
    # How many readings shared this stamp, where that leaves their true times in doubt; else 0.
    crowd: Codes

    @classmethod
    def sound(cls, time_ns: Integers, values: Floats) -> Self:
        return cls(time_ns, values, np.zeros(len(time_ns), np.int32), np.zeros(len(time_ns), np.int32))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> Self:
        fields = zip(*((part.time_ns, part.values, part.flaw, part.crowd) for part in parts), strict=True)
        return cls(*map(np.concatenate, fields))

    def __len__(self) -> int:
        return len(self.time_ns)

    def __getitem__(self, which: slice | Flags | Integers) -> "Rows":
        return Rows(self.time_ns[which], self.values[which], self.flaw[which], self.crowd[which])


class Spool:
    """Rows in memory while they are few, then in a nameless file that goes with the process."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._record = np.dtype([("time", "i8"), ("flaw", "i4"), ("crowd", "i4"), ("values", "f8", (width,))])
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, buffering=0, prefix="pmucal-")  # noqa: SIM115
        self._length = 0
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._length

    def append(self, rows: Rows) -> None:
        for start in range(0, len(rows), CHUNK_ROWS):
            part = rows[start : start + CHUNK_ROWS]
            records = np.empty(len(part), self._record)
            records["time"], records["values"] = part.time_ns, part.values
            records["flaw"], records["crowd"] = part.flaw, part.crowd
            with self._at(self._length):
                rest = records.view(np.uint8).data
                while rest:
                    rest = rest[self._file.write(rest) :]
            self._length += len(part)

    def read(self, start: int, stop: int) -> Rows:
        records = np.empty(max(min(stop, self._length) - start, 0), self._record)
        with self._at(start):
            rest = records.view(np.uint8).data
            while rest and (count := self._file.readinto(rest)):
                rest = rest[count:]
        return Rows(records["time"].copy(), records["values"], records["flaw"], records["crowd"])

    def chunks(self) -> Iterator[Rows]:
        return (self.read(start, start + CHUNK_ROWS) for start in range(0, self._length, CHUNK_ROWS))

    def sample(self, count: int = 512, runs: int = 32) -> Rows:
        """About `count` rows from all over."""
        if self._length <= CHUNK_ROWS:
            return self.read(0, self._length)[:: max(self._length // count, 1)]
        starts = np.linspace(0, self._length - count // runs, runs).astype(int).tolist()
        return Rows.joined([self.read(start, start + count // runs) for start in starts])

    @contextmanager
    def _at(self, row: int) -> Iterator[None]:
        try:
            with self._lock:
                self._file.seek(row * self._record.itemsize)
                yield
        except OSError as error:
            raise PmucalError(
                f"A long recording is kept in the temporary folder, which failed: {error.strerror}. "
                "Free some space there, or set TMPDIR to a larger disk."
            ) from None
