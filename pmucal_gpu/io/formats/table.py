"""What every file format is brought to: named columns, read a block of rows at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import is_missing, parse_number, uses_decimal_comma
from pmucal_gpu.io.names import Signal
from pmucal_gpu.io.notes import Notes

MOST_COLUMNS = 50_000
SAMPLE_ROWS = 64
_NONE: Integers = np.empty(0, np.int64)
_VOTING_CELLS = 32
_BLOCK_CELLS = 1 << 21


@dataclass(frozen=True)
class Column:
    name: str
    # The header cells below the name: types, units, descriptions.
    notes: tuple[str, ...] = ()
    # The header cell above the name, or the name of the sheet.
    group: str = ""
    # Set by a format that states what the column holds. Its heading is then only for the user to read.
    signal: Signal | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """Cells by column position, as numbers, times or text."""

    cells: dict[int, pl.Series]
    # Counted from 1, as an editor or a spreadsheet shows it.
    first_row: int
    # The share of the file that has been read.
    done: float
    # Rows with more cells than the header, which may therefore lie in the wrong columns.
    overfull: Flags | None = None


class Table(ABC):
    format: str
    row_word = "row"
    decimal_comma = False
    frequency_hz: float | None = None
    # As the titles above the header name it.
    station = ""
    # Whether reading a few columns costs a pass over them all.
    parses_whole_rows = False

    def __init__(self, path: Path, columns: Sequence[Column]) -> None:
        if len(columns) > MOST_COLUMNS:
            raise InputError(f"{path}: has {len(columns):,} columns, and the limit is {MOST_COLUMNS:,}.")
        self.path = path
        self.columns = tuple(columns)
        # What the format did or dropped on the way. It is collected after the last block.
        self.notes = Notes()

    @abstractmethod
    def sample(self, column: int) -> list[str]:
        """A column's first cells as text."""

    @abstractmethod
    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        """The cells of these columns. `numbers` come as text where some of their cells are no numbers."""

    def place(self, row: int, column: int) -> str:
        return f"{self.row_word} {row}, column {self.columns[column].name!r}"


class SlicedTable(Table):
    """A format whose rows can be read by position."""

    height: int
    first_row = 1

    @abstractmethod
    def cells(self, columns: Sequence[int], start: int, stop: int) -> dict[int, pl.Series]: ...

    def sample(self, column: int) -> list[str]:
        return as_text(self._first_cells[column]).fill_null("").to_list()

    @cached_property
    def _first_cells(self) -> dict[int, pl.Series]:
        return self.cells(range(len(self.columns)), 0, min(SAMPLE_ROWS, self.height))

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        columns = sorted({*numbers, *others})
        step = max(_BLOCK_CELLS // max(len(columns), 8), 1)
        for start in range(0, self.height, step):
            stop = min(start + step, self.height)
            yield Block(self.cells(columns, start, stop), self.first_row + start, stop / self.height)


class HeldRows(Table):
    """Some rows of another table, in memory."""

    def __init__(self, table: Table, blocks: Sequence[Block]) -> None:
        super().__init__(table.path, table.columns)
        self._table, self._blocks = table, blocks
        self.decimal_comma, self.row_word = table.decimal_comma, table.row_word

    def sample(self, column: int) -> list[str]:
        return self._table.sample(column)

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        return iter(self._blocks)


def as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.String:
        return cells
    if cells.dtype == pl.Time:
        return cells.dt.to_string("%H:%M:%S%.f")
    return (cells.to_physical() if cells.dtype == pl.Duration else cells).cast(pl.String, strict=False)


def to_floats(cells: pl.Series, decimal_comma: bool) -> tuple[Floats, Integers]:
    """The values, NaN where there is none, and the positions of cells that hold digits but no number."""
    if cells.dtype == pl.Float64:
        return cells.to_numpy(), _NONE
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
        return cells.cast(pl.Float64).to_numpy(), _NONE
    text = cells.cast(pl.String, strict=False).str.strip_chars(' \t\r"\u00a0')
    # One column may differ from the rest, as when a spreadsheet left it as text.
    own = uses_decimal_comma(text.drop_nulls().head(_VOTING_CELLS).to_list(), "")
    decimal_comma = decimal_comma if own is None else own
    plain = (
        text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        if decimal_comma
        else text
    )
    numbers = plain.cast(pl.Float64, strict=False)
    if numbers.null_count() == text.null_count():
        return numbers.to_numpy(), _NONE
    odd = (numbers.is_null() & text.is_not_null()).arg_true()
    spellings = text.gather(odd)
    meanings = {cell: _meaning(cell, decimal_comma) for cell in spellings.unique()}
    parsed = pl.Series([meanings[cell] for cell in spellings], dtype=pl.Float64)
    unreadable = odd.filter(parsed.is_null()).to_numpy().astype(np.int64)
    return numbers.scatter(odd, parsed).to_numpy(), unreadable


def _meaning(cell: str, decimal_comma: bool) -> float | None:
    try:
        return parse_number(cell, decimal_comma)
    except ValueError:
        # Historians put words such as "I/O Timeout" in place of a reading.
        return np.nan if is_missing(cell) or not any(map(str.isdigit, cell)) else None
