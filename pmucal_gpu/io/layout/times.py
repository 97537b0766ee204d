"""Which of a table's columns give a terminal's time: UTC before the wall clock."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.io.formats.table import Table
from pmucal_gpu.io.layout.terminals import Terminal
from pmucal_gpu.io.names import TIME, split_words, time_role
from pmucal_gpu.io.status import quoted

# The kinds of clock, best first.
_UTC, _ABSOLUTE, _UNMARKED, _LOCAL, _ARRIVAL = range(5)
_CLOCK_WORDS = {
    _ARRIVAL: r"received|arrival|arrived|logged|created|inserted|exported|server",
    _LOCAL: r"local\w*|lt|wall\w*|[a-z]{1,2}[sd]t|cet|eet|mes?z|utc[+-]0?[1-9].*"
    r"|eastern|central|mountain|pacific|africa|america|asia|australia|europe",
    _UTC: r"(utc|gmt)(time|date|ts)\w*|\w*(utc|gmt)|zulu|z",
    _ABSOLUTE: r"pmu",
}
_STAMP = re.compile(r"\d:\d\d:\d\d|^1\d{18}$")
_ZONED = re.compile(r":\d\d(?:[.,]\d+)? ?(?:Z|UTC|[+-]\d\d:?(?:\d\d)?)$|^[16]\d{9,18}(?:[.,]\d*)?$")


class TimeColumns:
    def __init__(self, table: Table, phasor_columns: Sequence[int]) -> None:
        self._table, self._phasor_columns = table, sorted(phasor_columns)
        self._roles = {at: role for at in range(len(table.columns)) if (role := self._role(at))}
        if {*self._roles.values()} <= {"fraction"}:
            unnamed = (at for at in range(min(len(table.columns), 4)) if self._holds(_STAMP, at))
            self._roles |= dict.fromkeys(list(unnamed)[:1], "stamp")

    def timed(self, terminal: Terminal, position: int) -> Terminal:
        """The terminal, whose columns start at `position`, with its time columns."""
        rivals = self._near(position, "stamp", "time") or self._near(position, "date")
        if not rivals:
            raise InputError(
                f"{self._table.path}: has no time column. Call it time or Timestamp, or name it with --map."
            )
        dates, fractions = self._near(position, "date"), self._near(position, "fraction")
        main = self._best(rivals, position, bool(dates), bool(fractions))
        cells = self._table.sample(main)
        time = [main]
        if dates and main not in dates and re.match(r"(1899\S+ )?\d\d?[:.]\d\d[:.]", self._first(main)):
            time.insert(0, min(dates, key=lambda at: (self._clock(at) != self._clock(main), at > position)))
        if fractions and not any(re.search(r"[.,]0*[1-9]", cell[-10:]) for cell in cells):
            time.append(fractions[0])
        names = [self._table.columns[at].name for at in (main, *rivals)]
        findings = []
        # A format that states its time columns has one for each stream.
        others = [] if self._table.columns[main].signal else [name for name in names if name != names[0]]
        if others := list(dict.fromkeys(others)):
            message = f"Time was read from {names[0]!r}, not from {quoted(others)}. --map sets it."
            findings.append(Finding("time_choice", message, "note"))
        clocks = [self._clock(at) for at in (main, *rivals)]
        utc = clocks[0] == _UTC or (clocks[0] < _LOCAL and _LOCAL in clocks)
        return replace(
            terminal,
            time=tuple(time),
            clock="utc" if utc else "local" if clocks[0] == _LOCAL else "",
            findings=(*terminal.findings, *findings),
        )

    def _role(self, at: int) -> str:
        column = self._table.columns[at]
        if column.signal:
            return "stamp" if column.signal.quantity == TIME else ""
        if role := time_role(column.name) or ("time" if column.notes[:1] in (("T",), ("t",)) else ""):
            return role
        timely = self._named_clock(at) != _UNMARKED or "time" in column.name.lower()
        return "stamp" if timely and self._holds(_STAMP, at) else ""

    def _near(self, position: int, *roles: str) -> list[int]:
        """Ends side by side may each have their own, so others' are left out. The nearest comes first."""
        found = [at for at, role in self._roles.items() if role in roles]
        own = max((at for at in found if at < position), default=min(found, default=0))
        places = bisect_left(self._phasor_columns, own), len(self._phasor_columns)
        found = [at for at in found if bisect_left(self._phasor_columns, at) in places]
        return sorted(found, key=lambda at: (at > position, abs(at - position)))

    def _best(self, rivals: Sequence[int], position: int, has_date: bool, has_fraction: bool) -> int:
        if len(rivals) == 1:
            return rivals[0]
        steps = {at: len({*self._table.sample(at)} - {""}) for at in rivals}

        def rank(at: int) -> tuple[bool, int, bool, bool]:
            clock = self._clock(at)
            # Whole seconds can be spread out again, but an hour that the wall clock repeats cannot.
            coarse = 2 * steps[at] < max(steps.values()) and not has_fraction
            lacking = not steps[at] or (coarse and all(self._clock(other) < _LOCAL for other in rivals))
            return lacking, clock, (self._roles[at] == "time") != has_date, at > position

        return min(rivals, key=rank)

    def _clock(self, at: int) -> int:
        named = self._named_clock(at)
        return _ABSOLUTE if named == _UNMARKED and self._holds(_ZONED, at) else named

    def _named_clock(self, at: int) -> int:
        column = self._table.columns[at]
        heading = " ".join([column.name, *column.notes[:2]])[:200]
        names = [word[0].lower() for word in split_words(heading)] + re.findall(r"utc\S+", heading.lower())
        found = (clock for clock, said in _CLOCK_WORDS.items() if any(re.fullmatch(said, n) for n in names))
        return next(found, _UNMARKED)

    def _holds(self, pattern: re.Pattern[str], at: int) -> bool:
        return any(map(pattern.search, self._table.sample(at)))

    def _first(self, at: int) -> str:
        return next(filter(None, self._table.sample(at)), "")
