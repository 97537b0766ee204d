"""A table's layout: wide, with one frame a row; stacked, with one terminal; or long, with one value."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import parse_number
from pmucal_gpu.io.formats.table import MOST_COLUMNS, Column, Table
from pmucal_gpu.io.layout.headings import find_terminals, has_type_row, nominal_frequency
from pmucal_gpu.io.layout.terminals import Assembly, Terminal
from pmucal_gpu.io.names import time_role, words

_SIGNAL_KEYS = (
    "pointtag",
    "tag",
    "tagname",
    "measurementkey",
    "key",
    "id",
    "pointid",
    "signalid",
    "signal",
    "name",
)
_TERMINAL_KEYS = (
    "termid",
    "terminal",
    "terminalid",
    "pmu",
    "pmuid",
    "pmuname",
    "idcode",
    "station",
    "device",
    "end",
)


@dataclass(frozen=True, eq=False)
class Layout:
    table: Table
    # What terminals count their columns in: the table's own, or the signals of a long table.
    columns: tuple[Column, ...]
    # The column that names each row's signal in a long table, or its terminal in a stacked one.
    key_column: int | None = None
    # Set for a long table only.
    value_column: int | None = None

    @property
    def is_long(self) -> bool:
        return self.value_column is not None

    @cached_property
    def assembly(self) -> Assembly:
        return find_terminals(self.columns, self.sample)

    @cached_property
    def keys(self) -> list[str]:
        """The terminals of a stacked table. Finding them takes a pass over the file."""
        assert self.key_column is not None
        return [key for key, *_ in _distinct(self.table, [self.key_column])]

    @property
    def frequency_hz(self) -> float | None:
        return self.table.frequency_hz or nominal_frequency(self.columns, self.sample)

    @property
    def month_first(self) -> bool:
        return has_type_row(self.columns)

    def sample(self, column: int) -> list[float]:
        values = []
        for cell in [] if self.is_long else self.table.sample(column)[:16]:
            with suppress(ValueError):
                values.append(parse_number(cell, self.table.decimal_comma))
        return [value for value in values if math.isfinite(value)]

    def terminals(self) -> list[Terminal]:
        found = list(self.assembly.terminals)
        if self.key_column is not None and not self.is_long and found:
            return [replace(found[0], name=key, key=key) for key in self.keys] or found
        return found

    def timed(self, terminal: Terminal) -> Terminal:
        """The terminal with its time columns: of several alike, those that stand last before it."""
        if terminal.time:
            return terminal
        before = len(self.table.columns) if self.is_long else min(terminal.columns)
        roles = {
            role: max((at for at in found if at < before), default=found[0])
            for role, found in self._time_columns.items()
        }
        main = next((roles[role] for role in ("stamp", "time", "date") if role in roles), None)
        if main is None:
            raise InputError(
                f"{self.table.path}: has no time column. Call it time or Timestamp, or name it with --map."
            )
        if "date" in roles and "time" in roles:
            main = roles["time"]
        first = next(filter(None, self.table.sample(main)), "")
        date = (
            [roles["date"]]
            if roles.get("date", main) != main and re.match(r"(1899\S+ )?\d\d?[:.]\d\d[:.]", first)
            else []
        )
        whole = "fraction" in roles and not any(
            re.search(r"[.,]0*[1-9]", c[-10:]) for c in self.table.sample(main)
        )
        return replace(terminal, time=(*date, main, *([roles["fraction"]] if whole else [])))

    @cached_property
    def _time_columns(self) -> dict[str, list[int]]:
        roles: dict[str, list[int]] = {}
        for at, column in enumerate(self.table.columns):
            if role := time_role(column.name) or ("time" if column.notes[:1] in (("T",), ("t",)) else ""):
                roles.setdefault(role, []).append(at)
        if not roles.keys() - {"fraction"}:
            for at in range(min(len(self.table.columns), 4)):
                if any(re.search(r"\d:\d\d:\d\d|^1\d{18}$", cell) for cell in self.table.sample(at)):
                    return roles | {"stamp": [at]}
        return roles


def detect_layout(table: Table) -> Layout:
    names = {"".join(words(column.name)): at for at, column in reversed(list(enumerate(table.columns)))}
    keys = [names[name] for name in _SIGNAL_KEYS if name in names]
    if keys and "value" in names:
        signals = tuple(Column(name, tuple(others)) for name, *others in _distinct(table, keys))
        return Layout(table, signals, keys[0], names["value"])
    wide = Layout(table, table.columns)
    key = next((names[name] for name in _TERMINAL_KEYS if name in names), None)
    return replace(wide, key_column=key) if key is not None and len(wide.assembly.terminals) == 1 else wide


def key_cells(cells: pl.Series) -> pl.Series:
    """A spreadsheet may write the key 12 as 12.0."""
    return cells.cast(pl.String).str.strip_chars(' \t\r"').str.strip_suffix(".0").str.strip_suffix(",0")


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
