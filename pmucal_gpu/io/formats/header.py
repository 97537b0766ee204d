"""The header of a text file or a sheet, told from the titles above it and the data below."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import Row, is_missing
from pmucal_gpu.io.formats.table import Column
from pmucal_gpu.io.names import time_role

HEAD_ROWS = 300
_VALUE = re.compile(r"['(]?[+−-]?[.,]?\d[\d.,'’ \u00a0\u202f]*(e[+-]?\d+)?[)-]?|.*\d:\d\d\b.*", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,9}\1\d{1,4}.*|\d{8}[T_ -]\d{6}.*")
_STATION = re.compile(
    r"[#% ]*(?:terminal|(?:sub)?station|pmu)(?: name)? ?[:= ] ?([^:=]{1,60})", re.IGNORECASE
)


@dataclass(frozen=True)
class Header:
    columns: tuple[Column, ...]
    # The rows after the header, of those that were looked at.
    data: Sequence[Row]
    station: str = ""

    @property
    def has_time(self) -> bool:
        return any(time_role(column.name) for column in self.columns)

    def sample(self, column: int, rows: int) -> list[str]:
        return [_cell(row, column) for row in self.data[:rows]]


def find_header(path: Path, rows: Sequence[Row]) -> Header:
    if not rows:
        raise InputError(f"{path}: is empty.")
    tail = sorted(map(_filled, rows[-9:]))
    wide = max(0.5 * tail[len(tail) * 2 // 3], 2)
    top = next((at for at, row in enumerate(rows) if _is_heading(row, wide)), None)
    if top is None or (top > 20 and all(map(_is_data, rows[top - 20 : top]))):
        return _unnamed(path, rows, wide)
    start = next((at for at in range(top + 1, len(rows)) if _is_data(rows[at])), None)
    if start is None:
        raise InputError(f"{path}: has no rows of numbers below the header on line {rows[top].line}.")
    while start - 1 > top and _is_gap(rows[start - 1]):
        start -= 1
    titles = (_STATION.fullmatch(" ".join(filter(None, row.cells))) for row in rows[:top])
    station = next((title[1] for title in titles if title), "")
    return Header(_columns(rows[:start], top), rows[start:], station)


def _is_heading(row: Row, wide: float) -> bool:
    """Wide, and not a line of export details such as `Rate,30`."""
    if _filled(row) < wide or _is_gap(row) or _is_detail(row):
        return False
    values = sum(map(_is_value, row.cells))
    return 4 * values < _filled(row) or (_filled(row) > 4 and _names_time(row))


def _is_detail(row: Row) -> bool:
    """A line such as `Start time: 10:20`, which spaces split into many cells."""
    return _filled(row) <= 8 and sum(cell.endswith(":") for cell in row.cells[:-1]) == 1


def _or_left(left: str, cell: str) -> str:
    return cell or left


def _columns(rows: Sequence[Row], top: int) -> tuple[Column, ...]:
    fullest = max(map(_filled, rows[top:]))
    full = [at for at in range(top, len(rows)) if _filled(rows[at]) >= 0.6 * fullest]
    at = next((at for at in full if _names_time(rows[at])), full[0])
    below = [row for row in rows[at + 1 :] if _filled(row) > 1]
    width = max(len(row.cells) for row in (rows[at], *below))
    # A merged cell leaves its text in the first of its columns.
    titled = at and any(rows[at - 1].cells[1:]) and not _is_detail(rows[at - 1])
    above = [_cell(rows[at - 1], i) if titled else "" for i in range(width)]
    groups = list(accumulate(above, _or_left))
    return tuple(
        Column(
            _cell(rows[at], i).lstrip("#% ") or f"column {i + 1}",
            tuple(_cell(row, i) for row in below),
            groups[i],
        )
        for i in range(width)
    )


def _unnamed(path: Path, rows: Sequence[Row], wide: float) -> Header:
    start = next((at for at, row in enumerate(rows) if _filled(row) >= wide and _is_data(row)), None)
    if start is None:
        raise InputError(f"{path}: holds no table of numbers in its first {HEAD_ROWS} rows.")
    width = max(len(row.cells) for row in rows[start:])
    return Header(tuple(Column(f"column {i + 1}") for i in range(width)), rows[start:])


def _is_data(row: Row) -> bool:
    values = sum(map(_is_value, row.cells))
    return values >= 2 and 3 * values >= sum(not is_missing(cell) for cell in row.cells)


def _is_gap(row: Row) -> bool:
    """A frame whose readings are all missing."""
    return any(map(_is_value, row.cells)) and all(_is_value(cell) or is_missing(cell) for cell in row.cells)


def _is_value(cell: str) -> bool:
    return len(cell) < 64 and bool(_VALUE.fullmatch(cell) or _DATE.fullmatch(cell))


def _names_time(row: Row) -> bool:
    return any(map(time_role, row.cells))


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""
