"""Time columns to nanoseconds in 64-bit integers, for one run of files."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Flags, Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.formats.table import Block, Table, as_text, to_floats
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.timing.counts import LATEST_NS, Count, count_of, fraction_ns
from pmucal_gpu.io.timing.dates import DAY_NS, HOUR_NS, ORDER_WORDS, Calendar, start_in_name
from pmucal_gpu.io.timing.hours import by_hour
from pmucal_gpu.io.timing.zones import Zone

_WRITTEN_OUT = re.compile(r"\d:\d|\d[-/. ]\w+[-/. ]\d+[ T_]|^(19|20)\d{6}[T_ -]?\d{6}([.,]\d+)?Z?$")
# In one block of rows. A column with more is no column of times.
_MOST_HOURS = 100_000
_FEWEST_BY_HOUR = 512
_PARTS = re.compile(r"([^:]*):([0-9]+):([0-9]+[.,]?[0-9]*|[.,][0-9]+)(?![0-9.,])(.*)", re.DOTALL).match
_NO_PARTS = "", "0", "0", ""
_NO_HOUR = r"(^| )(\d\d?:\d\d[.,]\d+)$"
# Rarer spellings, brought to hours:minutes:seconds.
_RESPELLINGS = (
    (r"(\d:\d\d:\d\d):(\d+)", "${1}.${2}"),
    (r"^(\d{4}-?\d\d-?\d\d)[T_ -]?(\d\d)(\d\d)(\d\d)", "${1} ${2}:${3}:${4}"),
    (r"^([^:]*\d[ T_]+\d\d?)[.-](\d\d)[.-](\d\d[^:]*)$", "${1}:${2}:${3}"),
    (_NO_HOUR, "${1}0:${2}"),
    (r"(?i)^([^:]*\d:\d\d)( ?[ap]m|z)?$", "${1}:00${2}"),
    (r"^([^:]*\d)$", "${1} 0:00:00"),
)


class Clock:
    def __init__(self, calendar: Calendar, zone: str | None, notes: Notes, counts_from_name: bool) -> None:
        self.calendar, self._notes, self._counts_from_name = calendar, notes, counts_from_name
        self._zone = Zone(zone) if zone else None
        self.dated: bool | None = None
        # A time of day starts again at midnight, and minutes alone every hour.
        self._cycle_ns = DAY_NS
        self._last_ns: int | None = None
        self._count: Count | None = None

    def open(self, table: Table, columns: Sequence[int], kept_in: str) -> list[int]:
        """Start on a file. Gives those of its time columns that a double can hold."""
        self._table, self._count = table, None
        self._note_clock(table.columns[columns[0]].name, kept_in)
        written = [column for column in columns if any(map(_WRITTEN_OUT.search, table.sample(column)[:8]))]
        self._written = bool(written)
        main = columns.index(written[-1]) if written else 0
        self._main, self._fraction = list(columns[: main + 1]), list(columns[main + 1 :])
        cells = table.sample(columns[0])[:8]
        short = any(cells) and all(re.fullmatch(r"[-+]?\d{0,15}([.,]\d*)?([eE].*)?", cell) for cell in cells)
        return self._fraction + (self._main if short and not written else [])

    def read(self, block: Block) -> tuple[Integers, Flags]:
        """Each row's time, and whether it has one."""
        cells = [block.cells[column] for column in self._main]
        if len(cells) == 1 and isinstance(cells[0].dtype, pl.Datetime | pl.Duration):
            time_ns, known = self._from_typed(cells[0])
        elif self._written or (self._count is None and _is_written(cells[0])):
            time_ns, known = self._from_text(_joined(cells))
        else:
            time_ns, known = self._from_count(cells[0])
        for column in self._fraction:
            values = to_floats(block.cells[column], self._table.decimal_comma)[0]
            fraction = fraction_ns(values, self._table.columns[column].name)
            known = known & np.isfinite(fraction)
            time_ns = time_ns + np.rint(np.nan_to_num(fraction)).astype(np.int64)
        return time_ns, known

    def finish(self, order_is_known: bool) -> None:
        if self.calendar.guessed and self.calendar.example and self.calendar.order and not order_is_known:
            message = (
                f"Dates such as {self.calendar.example} were read {ORDER_WORDS[self.calendar.order]}, "
                "though the file does not show which comes first. The estimate is the same either way; "
                "--date-order sets it."
            )
            self._notes.add("date_order", message, "warning")

    def _note_clock(self, name: str, kept_in: str) -> None:
        if kept_in == "utc" and self._zone:
            self._zone = None
            self._notes.add("time_choice", f"{name!r} is in UTC already, so --time-zone was not applied.")
        self._unplaced = name if kept_in == "local" and not self._zone else ""

    def _settle(self, dated: bool) -> None:
        if self.dated not in (None, dated):
            raise InputError(
                f"{self._table.path}: some of these files give dates and some do not. Read them apart."
            )
        self.dated = dated

    def _from_typed(self, cells: pl.Series) -> tuple[Integers, Flags]:
        assert isinstance(cells.dtype, pl.Datetime | pl.Duration)
        size = {"ns": 1, "us": 10**3, "ms": 10**6}[cells.dtype.time_unit]
        counts = cells.to_physical().fill_null(LATEST_NS).to_numpy()
        known = (counts > -LATEST_NS // 4 // size) & (counts < LATEST_NS // size)
        self._settle(isinstance(cells.dtype, pl.Datetime))
        naive = isinstance(cells.dtype, pl.Datetime) and not cells.dtype.time_zone
        return self._in_utc(
            (counts if known.all() else np.where(known, counts, 0)) * size, known & naive
        ), known

    def _from_count(self, cells: pl.Series) -> tuple[Integers, Flags]:
        count = self._count or self._find_count(cells)
        time_ns, known = count.nanoseconds(cells, self._table.decimal_comma)
        start_ns = None
        if self._counts_from_name and count.epoch is None:
            start_ns = start_in_name(self._table.path, self.calendar.stated)
        if known.any():
            self._count = count
            self._settle(count.epoch is not None or start_ns is not None)
        if start_ns is not None:
            self._notes.add("time_from_name", "Each file's seconds were counted from the time in its name.")
            return time_ns + self._in_utc(np.array([start_ns]), np.ones(1, bool))[0], known
        return self._in_utc(time_ns, known & (count.unit_ns == DAY_NS)), known

    def _find_count(self, cells: pl.Series) -> Count:
        column = self._table.columns[self._main[0]]
        count = count_of(
            to_floats(cells, self._table.decimal_comma)[0], " ".join([column.name, *column.notes[:2]])
        )
        if count.described:
            self._notes.add("time_format", f"Times were read as {count.described}.")
        return count

    def _from_text(self, text: pl.Series) -> tuple[Integers, Flags]:
        time_ns, known, dated, zoned = self._parsed(text)
        if not known.all():
            again = np.flatnonzero(~known)
            respelled = text.gather(again).str.strip_chars(' \t\r"')
            if respelled.str.contains(_NO_HOUR).any():
                self._cycle_ns = HOUR_NS
                message = (
                    "The stamps hold minutes and seconds but no hour, as after a spreadsheet has saved them."
                )
                self._notes.add("time_format", message, "warning")
            for pattern, replacement in _RESPELLINGS:
                respelled = respelled.str.replace(pattern, replacement)
            time_ns[again], known[again], dated[again], zoned[again] = self._parsed(respelled)
        self.calendar.check_order()
        if known.any():
            self._settle(bool(2 * np.count_nonzero(dated & known) >= np.count_nonzero(known)))
            known &= dated == self.dated
            if not self.dated:
                time_ns[known] = self._unwound(time_ns[known])
        return self._in_utc(time_ns, known & ~zoned), known

    def _parsed(self, text: pl.Series) -> tuple[Integers, Flags, Flags, Flags]:
        """Each stamp's time, whether it has one, whether it has a date, and whether it has a zone."""
        if len(text) < _FEWEST_BY_HOUR:
            time_ns, *flags = self._each_parsed(text.to_list())
            known, dated, zoned = (flag == 1 for flag in flags)
            return time_ns, known, dated, zoned
        leaders, leader, since_ns = by_hour(text)
        time_ns, *flags = self._each_parsed(text[leaders].to_list())
        known, dated, zoned = (
            np.full(len(text), flag[0] == 1) if flag.min() == flag.max() else flag[leader] == 1
            for flag in flags
        )
        return time_ns[leader] + since_ns, known, dated, zoned

    def _each_parsed(self, stamps: Sequence[str | None]) -> Integers:
        """All but the minutes and seconds changes once an hour, so it is looked up."""
        hours: dict[tuple[str, str], tuple[int, bool, bool] | None] = {}
        found = []
        for stamp in stamps:
            head, minutes, seconds, suffix = parts.groups() if (parts := _PARTS(stamp or "")) else _NO_PARTS
            if (head, suffix) not in hours and len(hours) < _MOST_HOURS:
                hours[head, suffix] = self.calendar.hour_start(head, suffix)
            hour, minute, second = hours.get((head, suffix)), float(minutes), float(seconds.replace(",", "."))
            if hour and minute < 60 and second < 61:
                found.append((hour[0] + round((60 * minute + second) * 1e9), True, hour[1], hour[2]))
            else:
                found.append((0, False, False, False))
        return np.array(found, np.int64).reshape(-1, 4).T.copy()

    def _unwound(self, time_ns: Integers) -> Integers:
        steps = np.diff(time_ns, prepend=time_ns[0] if self._last_ns is None else self._last_ns)
        unwound = time_ns - self._cycle_ns * np.cumsum(np.rint(steps / self._cycle_ns).astype(np.int64))
        self._last_ns = int(unwound[-1])
        return unwound

    def _in_utc(self, time_ns: Integers, local: Flags) -> Integers:
        if self._zone:
            time_ns[local] = self._zone.to_utc(time_ns[local])
        elif self._unplaced and local.any():
            message = f"{self._unplaced!r} is local time, and was taken for UTC. --time-zone places it."
            self._notes.add("local_time", message, "warning")
        return time_ns


def _is_written(cells: pl.Series) -> bool:
    return cells.dtype == pl.String and any(map(_WRITTEN_OUT.search, cells.drop_nulls().tail(4)))


def _joined(cells: Sequence[pl.Series]) -> pl.Series:
    """A spreadsheet gives a date the time of midnight, and a time the date of its own day zero."""
    text = as_text(cells[-1])
    if any(stamp and stamp.startswith("1899-") for stamp in text[:8].to_list()):
        text = text.str.replace(r"^1899-\S+ ", "")
    if len(cells) == 1:
        return text
    day = as_text(cells[0])
    return (
        (day.str.replace(r"[ T]0?0:00[:.0]*$", "") if day.head(8).str.contains(":").any() else day)
        + " "
        + text
    )
