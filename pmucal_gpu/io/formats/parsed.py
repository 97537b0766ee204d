"""A table that is parsed once for many readers, and kept by column in a scratch file."""

import io
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Flags, Integers
from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.io.formats.table import Block, Table
from pmucal_gpu.io.rows import Scratch

# Flags and keys are whole numbers or words, and their readers want them as they were written.
_READING = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?")
_JOINED_ROWS = 1 << 16


@dataclass(frozen=True, eq=False)
class _Shelved:
    """A string of bytes for each column, one after another."""

    scratch: Scratch
    edges: Integers

    @classmethod
    def of(cls, scratch: Scratch, columns: Sequence[bytes]) -> "_Shelved":
        start = scratch.write(np.frombuffer(b"".join(columns), np.uint8))
        return cls(scratch, np.cumsum([start, *map(len, columns)]))

    def __getitem__(self, column: int) -> bytes:
        found = np.empty(self.edges[column + 1] - self.edges[column], np.uint8)
        self.scratch.read_into([(int(self.edges[column]), found)])
        return found.tobytes()


@dataclass(frozen=True, eq=False)
class _ShelvedBlock:
    # Floats as they lie in memory, and the rest in Arrow's format.
    cells: _Shelved
    is_float: Flags
    first_row: int
    rows: int
    done: float
    overfull: Integers

    @classmethod
    def of(cls, scratch: Scratch, block: Block) -> "_ShelvedBlock":
        columns = [block.cells[at] for at in sorted(block.cells)]
        is_float = np.array([cells.dtype == pl.Float64 for cells in columns])
        packed = [
            cells.to_numpy().tobytes() if floats else cells.to_frame().write_ipc_stream(None).getvalue()
            for cells, floats in zip(columns, is_float, strict=True)
        ]
        overfull = np.flatnonzero([] if block.overfull is None else block.overfull)
        return cls(
            _Shelved.of(scratch, packed), is_float, block.first_row, len(columns[0]), block.done, overfull
        )


class ParsedTable(Table):
    """Gives what its table would. That is parsed again only for a reader whom the kept cells do not suit."""

    def __init__(self, table: Table, reopen: Callable[[], Table], scratch: Callable[[], Scratch]) -> None:
        super().__init__(table.path, table.columns)
        self.format, self.row_word, self.decimal_comma = table.format, table.row_word, table.decimal_comma
        self.frequency_hz, self.station, self.notes = table.frequency_hz, table.station, table.notes
        self._reopen, self._scratch = reopen, scratch
        # The table's first rows are large for a wide one, and there may be a file for every minute.
        self._head: Table | _Shelved = table
        self._blocks: list[_ShelvedBlock] | None = None
        self._numbers: set[int] = set()

    def sample(self, column: int) -> list[str]:
        return self._head.sample(column) if isinstance(self._head, Table) else json.loads(self._head[column])

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        if self._blocks is None and isinstance(self._head, Table):
            self._parse(self._head, numbers, others)
        if not self._blocks or self._numbers.intersection(others):
            yield from (self._head if isinstance(self._head, Table) else self._reopen()).blocks(
                numbers, others
            )
            return
        columns = sorted({*numbers, *others})
        for _, run in groupby(
            self._blocks, lambda b: (b.first_row // _JOINED_ROWS, b.is_float[columns].tolist())
        ):
            yield _joined(list(run), columns)

    def _parse(self, table: Table, numbers: Sequence[int], others: Sequence[int]) -> None:
        every = range(len(self.columns))
        samples = [table.sample(at) for at in every]
        readings = {at for at in every if any(map(_READING.fullmatch, samples[at]))}
        self._numbers, self._blocks = readings.union(numbers).difference(others), []
        try:
            scratch, blocks = self._scratch(), []
            for block in table.blocks(sorted(self._numbers), [at for at in every if at not in self._numbers]):
                blocks.append(_ShelvedBlock.of(scratch, block))
                if len(scratch) > shutil.disk_usage(tempfile.gettempdir()).free:
                    return
            self._head = _Shelved.of(scratch, [json.dumps(sample).encode() for sample in samples])
            self._blocks = blocks
        except PmucalError:
            # Each reader then goes through the file itself, and is told of any fault that it meets.
            return


def _joined(run: Sequence[_ShelvedBlock], columns: Sequence[int]) -> Block:
    """A wide table's blocks have too few rows to be worth a reader's while one by one."""
    cells = {}
    for column in columns:
        pieces = [block.cells[column] for block in run]
        if run[0].is_float[column]:
            cells[column] = pl.Series(np.frombuffer(b"".join(pieces)))
        else:
            cells[column] = pl.concat([pl.read_ipc_stream(io.BytesIO(piece)) for piece in pieces]).to_series()
    overfull = np.zeros(sum(block.rows for block in run), bool)
    for block in run:
        overfull[block.first_row - run[0].first_row + block.overfull] = True
    return Block(cells, run[0].first_row, run[-1].done, overfull if overfull.any() else None)
