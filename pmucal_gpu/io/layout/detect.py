"""A table's layout: wide, with one frame a row; stacked, with one terminal; or long, with one value."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import parse_number
from pmucal_gpu.io.formats.table import MOST_COLUMNS, SAMPLE_ROWS, Block, Column, HeldRows, Table, as_text
from pmucal_gpu.io.layout.headings import find_terminals, nominal_frequency
from pmucal_gpu.io.layout.terminals import FoundTerminals, Terminal
from pmucal_gpu.io.layout.times import TimeColumns
from pmucal_gpu.io.names import words

_PLAIN_NUMBER = re.compile(r"-?[0-9]+\.[0-9]+")
# The headings of a column that names each row's signal, or its terminal, best first.
_SIGNAL_KEYS = "pointtag tag tagname measurementkey key id pointid signalid signal name"
_TERMINAL_KEYS = "termid terminal terminalid pmu pmuid pmuname idcode station device end"


@dataclass(frozen=True, eq=False)
class Layout:
    table: Table
    # What terminals count their columns in: the table's own, or the signals of a long table.
    columns: tuple[Column, ...]
    # The column that names each row's signal in a long table, or its terminal in a stacked one.
    key_column: int | None = None
    # Set for a long table only.
    value_column: int | None = None
    _samples: dict[int, Floats] = field(default_factory=dict, init=False)

    @property
    def is_long(self) -> bool:
        return self.value_column is not None

    @cached_property
    def found(self) -> FoundTerminals:
        firsts = ([] if self.is_long else self.table.sample(at)[:1] for at in range(len(self.columns)))
        switches = {at for at, first in enumerate(firsts) if "".join(first).lower() in ("true", "false")}
        return find_terminals(self.columns, self.sample, switches)

    @cached_property
    def keys(self) -> list[str]:
        """The terminals of a stacked table. Finding them takes a pass over the file."""
        assert self.key_column is not None
        return [key for key, *_ in _distinct(self.table, [self.key_column])]

    @cached_property
    def frequency_hz(self) -> float | None:
        return self.table.frequency_hz or nominal_frequency(self.columns, self.sample)

    def sample(self, column: int) -> Floats:
        """A column's first values, NaN where there is none."""
        if column not in self._samples:
            name = self.columns[column].name
            cells = self._signal_samples.get(name, []) if self.is_long else self.table.sample(column)
            self._samples[column] = values = np.full(SAMPLE_ROWS, np.nan)
            for at, cell in enumerate(cells[:SAMPLE_ROWS]):
                with suppress(ValueError):
                    plain = not self.table.decimal_comma and _PLAIN_NUMBER.fullmatch(cell)
                    values[at] = float(cell) if plain else parse_number(cell, self.table.decimal_comma)
        return self._samples[column]

    def terminals(self) -> list[Terminal]:
        found = list(self.found.terminals)
        if self.key_column is not None and not self.is_long and found:
            return [replace(found[0], name=key, key=key, station="") for key in self.keys] or found
        return found

    def timed(self, terminal: Terminal) -> Terminal:
        """The terminal with its time columns, and with the station that its rows or the titles name."""
        station = terminal.key or self.table.station
        if self.key_column is not None and not self.is_long and not station:
            station = next(filter(None, self.table.sample(self.key_column)), "")
        # A PMU's number is no name, and one title does not name several terminals.
        if re.search(r"[^\W\d]", station) and len(self.found.terminals) <= 1:
            terminal = replace(terminal, station=station)
        if terminal.time:
            return terminal
        return self._times.timed(terminal, len(self.table.columns) if self.is_long else min(terminal.columns))

    def beginnings(self, terminals: Sequence[Terminal], frames: int) -> Iterator["Layout"]:
        """For each of many terminals, its first frames in memory. The file is parsed once for all."""
        others = {column for terminal in terminals for column in terminal.time}
        numbers = {column for terminal in terminals for column in terminal.columns}
        if self.value_column is None:
            others |= {flag.column for terminal in terminals for flag in terminal.status}
        else:
            numbers = {self.value_column}
        if self.key_column is not None:
            others.add(self.key_column)
        blocks = self.table.blocks(sorted(numbers), sorted(others))
        if self.key_column is None:
            yield from [replace(self, table=HeldRows(self.table, list(_first_rows(blocks, frames))))] * len(
                terminals
            )
            return
        rows = _first_rows_by_key(blocks, self.key_column, frames)
        for terminal in terminals:
            columns = (*terminal.columns, *(flag.column for flag in terminal.status))
            keys = [self.columns[column].name for column in columns] if self.is_long else [terminal.key]
            own = pl.concat([rows[key] for key in keys]).drop("key")
            block = Block({int(cells.name): cells for cells in own}, 1, 1.0)
            yield replace(self, table=HeldRows(self.table, [block]))

    @cached_property
    def _times(self) -> TimeColumns:
        terminals = () if self.is_long else self.found.terminals
        return TimeColumns(self.table, [column for terminal in terminals for column in terminal.columns])

    @cached_property
    def _signal_samples(self) -> dict[str, list[str]]:
        assert self.key_column is not None
        assert self.value_column is not None
        found: dict[str, list[str]] = {}
        for block in self.table.blocks([], [self.key_column, self.value_column]):
            keys, values = key_cells(block.cells[self.key_column]), as_text(block.cells[self.value_column])
            cells = pl.DataFrame({"key": keys, "value": values.fill_null("")})
            found = dict(cells.group_by("key").agg(pl.col("value").head(SAMPLE_ROWS)).rows()) | found
            if all(column.name in found for column in self.columns):
                break
        return found


def detect_layout(table: Table) -> Layout:
    names = {"".join(words(column.name)): at for at, column in reversed(list(enumerate(table.columns)))}
    keys = [names[name] for name in _SIGNAL_KEYS.split() if name in names]
    if keys and "value" in names:
        signals = tuple(Column(name, tuple(others)) for name, *others in _distinct(table, keys))
        return Layout(table, signals, keys[0], names["value"])
    wide = Layout(table, table.columns)
    key = next((names[name] for name in _TERMINAL_KEYS.split() if name in names), None)
    return replace(wide, key_column=key) if key is not None and len(wide.found.terminals) == 1 else wide


def key_cells(cells: pl.Series) -> pl.Series:
    """A spreadsheet may write the key 12 as 12.0."""
    return cells.cast(pl.String).str.strip_chars(' \t\r"').str.strip_suffix(".0").str.strip_suffix(",0")


def _first_rows(blocks: Iterator[Block], count: int) -> Iterator[Block]:
    for block in blocks:
        cells = {column: own.head(count) for column, own in block.cells.items()}
        yield replace(block, cells=cells, overfull=None if block.overfull is None else block.overfull[:count])
        if (count := count - max(map(len, cells.values()))) <= 0:
            return


def _first_rows_by_key(blocks: Iterator[Block], key_column: int, count: int) -> dict[object, pl.DataFrame]:
    """Their columns are named by position, beside "key"."""
    kept: list[pl.DataFrame] = []
    for block in blocks:
        cells = {str(column): own for column, own in block.cells.items()}
        rows = pl.concat(
            [*kept, pl.DataFrame(cells | {"key": key_cells(block.cells[key_column])})], how="vertical_relaxed"
        )
        kept = [rows.filter(pl.int_range(pl.len()).over("key") < count)]
    return {key: own for rows in kept for (key,), own in rows.partition_by("key", as_dict=True).items()}


def _distinct(table: Table, columns: Sequence[int]) -> list[tuple[str, ...]]:
    found: dict[str, tuple[str, ...]] = {}
    for block in table.blocks([], columns):
        cells = pl.DataFrame({str(column): block.cells[column] for column in columns})
        rows = pl.DataFrame([key_cells(cell) for cell in cells.unique(maintain_order=True)]).fill_null("")
        found |= {row[0]: row for row in rows.head(MOST_COLUMNS + 1).rows()}
        if len(found) > MOST_COLUMNS:
            name = table.columns[columns[0]].name
            raise InputError(
                f"{table.path}: {name!r} holds more than {MOST_COLUMNS:,} names, which is the limit."
            )
    return [row for key, row in found.items() if key not in ("", table.columns[columns[0]].name)]
