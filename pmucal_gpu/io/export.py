"""One run of files read into rows of rising time, for the terminals that share its time column."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.io.cells import parse_number
from pmucal_gpu.io.decoding import reading
from pmucal_gpu.io.extraction import Extractor, FlagTally, UnreadableRows, note_dying_phases
from pmucal_gpu.io.files import expand
from pmucal_gpu.io.layout.detect import Layout
from pmucal_gpu.io.layout.headings import has_type_row
from pmucal_gpu.io.layout.terminals import Terminal
from pmucal_gpu.io.names import time_role
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.rows import Rows, Spool
from pmucal_gpu.io.sharing import layout_of
from pmucal_gpu.io.timing.clock import Clock
from pmucal_gpu.io.timing.dates import DAY_NS, Calendar, WrongOrderError, start_in_name
from pmucal_gpu.io.timing.ordering import Sorter, first_of_each_stamp, without_copies
from pmucal_gpu.io.timing.spreading import Spreader
from pmucal_gpu.options.source import DateOrder, Source

# A year at 60 frames a second.
MOST_ROWS = 2_000_000_000
# Rounding makes at least one stamp in six repeat; a stray repeat here and there is a duplicate.
_ROUNDED_SHARE = 0.15
# A file whose seconds count from its name may have lost its first frames, but not this many.
_LATEST_START_S = 600
_LAST_FRAMES = 3

TerminalChooser = Callable[[Layout], Sequence[Terminal]]


class Export:
    """The files that one argument names, and how to read them."""

    def __init__(self, name: str, source: Source, zone: str | None) -> None:
        self.name, self.source, self.zone = name, source, zone
        self.paths = expand(name)

    @cached_property
    def first(self) -> Layout:
        return self._layout(self.paths[0])

    def layouts(self) -> Iterator[Layout]:
        yield self.first
        yield from map(self._layout, self.paths[1:])

    def beginnings(self, terminals: Sequence[Terminal], frames: int) -> Iterator["Export"]:
        """For each terminal, an export of its first frames alone."""
        for layout in self.first.beginnings(terminals, frames):
            short = copy(self)
            short.first, short.paths = layout, self.paths[:1]
            short.counts_from_name, short.month_first = self.counts_from_name, self.month_first
            yield short

    @cached_property
    def month_first(self) -> bool:
        """As under the header of WECC JSIS."""
        return has_type_row(self.first.columns)

    @cached_property
    def counts_from_name(self) -> bool:
        """Whether seconds that start at 0 count from the time in each file's name, as in WECC JSIS."""
        order = self.source.date_order
        if (start := start_in_name(self.paths[0], order)) is None:
            return False
        first = _first_count(self.first)
        if len(self.paths) > 1:
            apart_s = ((start_in_name(self.paths[1], order) or start) - start) / 1e9
            second = _first_count(self._layout(self.paths[1])) if apart_s else math.nan
            # Seconds that run on from file to file grow as much as the names' times do.
            return abs(second - first) < abs(apart_s) / 2 and (second < _LATEST_START_S or not start % DAY_NS)
        # Elsewhere a name may as well hold the time of the export, which matters only where the ends differ.
        names = filter(None, (self.source.file, self.source.file_r))
        starts = {start_in_name(expand(name)[0], order) for name in names}
        return None not in starts and (self.month_first or len(starts) > 1) and first < _LATEST_START_S

    def _layout(self, path: Path) -> Layout:
        return layout_of(self.name, path, self.source)


def _first_count(layout: Layout) -> float:
    """A file's first time, or NaN if that is no number."""
    for at, column in enumerate(layout.table.columns):
        if time_role(column.name) in ("time", "stamp"):
            with suppress(ValueError):
                return parse_number("".join(layout.table.sample(at)[:1]), layout.table.decimal_comma)
    return math.nan


@dataclass(frozen=True, eq=False)
class TerminalRows:
    terminals: Sequence[Terminal]
    spool: Spool
    dated: bool
    # Whether every row is usable.
    flawless: bool
    notes: Notes
    # The step of stamps that were rounded until they repeat, or 0.
    grain_ns: int = 0


def read_terminals(
    export: Export, choose: TerminalChooser, progress: Progress, enough: int | None = None
) -> TerminalRows:
    """With `enough`, stop soon after that many frames."""
    order: DateOrder | None = "mdy" if export.month_first else None
    tally = None if export.source.ignore_status else FlagTally(export.source.status_base)
    # Each new order explains more of the dates than the last, and there are three. Flags may add a pass.
    for _ in range(5):
        try:
            found = _read(export, choose, order, tally, progress, enough)
        except WrongOrderError as better:
            order = better.order
            tally = tally and FlagTally(export.source.status_base)
            continue
        if not tally or tally.settle(export.name, found.notes):
            return found
    raise InputError(
        f"{export.name}: its dates fit no one order of day and month. State it with --date-order."
    )


def _read(
    export: Export,
    choose: TerminalChooser,
    order: DateOrder | None,
    tally: FlagTally | None,
    progress: Progress,
    enough: int | None,
) -> TerminalRows:
    terminals, damage = choose(export.first), UnreadableRows()
    notes = Notes(list(dict.fromkeys(finding for terminal in terminals for finding in terminal.findings)))
    clock = Clock(Calendar(export.source.date_order, order), export.zone, notes, export.counts_from_name)
    width = sum(len(terminal.columns) for terminal in terminals)
    sorter = Sorter(2 if export.first.is_long else width)
    with reading(Path(export.name)):
        sizes = [path.stat().st_size for path in export.paths]
    before, total, seen = 0, sum(sizes), np.zeros(width)
    for layout, size in zip(export.layouts(), sizes, strict=True):
        # Under the same header, what the first file's readings decided holds for all.
        same = layout is export.first or (layout.table.columns, layout.columns) == (
            export.first.table.columns,
            export.first.columns,
        )
        own = terminals if same else _alike(export, terminals, layout, choose(layout))
        for rows, done in Extractor(layout, own, clock, tally).rows(notes, damage):
            _check_length(export.name, (len(sorter.spool) + len(rows)) * total / max(before + done * size, 1))
            sorter.add(rows)
            progress("Reading", before + int(done * size), total)
            seen += (
                np.bincount(rows.values[:, 0].astype(int), minlength=width)[:width]
                if layout.is_long
                else len(rows)
            )
            if enough and seen.min() >= enough:
                break
        notes.extend(layout.table.notes)
        if enough and seen.min() >= enough:
            break
        before += size
    clock.finish(export.month_first)
    if damage.count:
        first = damage.first.removeprefix(f"{export.name}, ")
        notes.add(
            "unreadable_rows",
            f"Rows that could not be read were dropped: {damage.count:,}. The first is {first}.",
            "warning",
        )
    long = Extractor(export.first, terminals, clock, tally) if export.first.is_long else None
    found = _in_order(sorter, terminals, bool(clock.dated), long, notes)
    note_dying_phases(
        found.spool.read(max(len(found.spool) - _LAST_FRAMES, 0), len(found.spool)), terminals, notes
    )
    return found


def _in_order(
    sorter: Sorter, terminals: Sequence[Terminal], dated: bool, long: Extractor | None, notes: Notes
) -> TerminalRows:
    span = sorter.plausible_span() if dated else None
    if sorter.strictly_rising and not span and not long:
        return TerminalRows(terminals, sorter.spool, dated, sorter.flawless, notes)
    rounded = not long and sorter.shared_stamps > _ROUNDED_SHARE * len(sorter.spool)
    spool, spreader = Spool(sum(len(terminal.columns) for terminal in terminals)), None
    flawless, rivals, last_ns = True, 0, -(2**63)
    for rows in sorter.merged():
        rows = long.pivoted(rows, notes) if long else rows
        if span:
            inside = (rows.time_ns >= span[0]) & (rows.time_ns <= span[1])
            notes.drop("bad_time", np.count_nonzero(~inside))
            rows = rows[inside]
        if not len(rows := without_copies(rows, notes)):
            continue
        if rounded:
            spreader = spreader or Spreader.learn(rows.time_ns)
            rows = _rising(spreader.spread(rows), last_ns, notes)
        else:
            rows = first_of_each_stamp(rows, notes)
            rivals += int(np.count_nonzero(rows.crowd))
        spool.append(rows)
        flawless &= not rows.flaw.any()
        last_ns = int(rows.time_ns.max(initial=last_ns))
    _note_order(sorter.steps_back if not long else 0, rivals, spreader, notes)
    return TerminalRows(terminals, spool, dated, flawless, notes, spreader.grain_ns if spreader else 0)


def _rising(rows: Rows, last_ns: int, notes: Notes) -> Rows:
    later = rows.time_ns > np.maximum.accumulate(np.concatenate([[last_ns], rows.time_ns[:-1]]))
    notes.drop("duplicate_time", np.count_nonzero(~later))
    return rows[later]


def _note_order(steps_back: int, rivals: int, spreader: Spreader | None, notes: Notes) -> None:
    if steps_back:
        notes.add(
            "unsorted_time", f"Time runs backwards in places ({steps_back:,}), so the rows were put in order."
        )
    if rivals:
        message = (
            f"Some stamps ({rivals:,}) come more than once with different readings, and only the first was "
            "kept. If that is the hour that daylight saving repeats, --time-zone keeps both. Files that "
            "each count from 0 need their start in their names, as in line_20240131_102000.csv."
        )
        notes.add("repeated_time", message, "warning")
    if spreader:
        message = (
            f"The stamps repeat, because they go in steps of {spreader.grain_ns / 1e9:.4g} s. "
            f"Their frames were spread out at {spreader.rate_hz:.4g} a second, in the file's order."
        )
        notes.add("rounded_time", message)


def _alike(
    export: Export, first: Sequence[Terminal], layout: Layout, own: Sequence[Terminal]
) -> Sequence[Terminal]:
    """The files of a set may order their columns freely, but must hold the same things."""

    def shape(terminal: Terminal) -> object:
        phasors = [(p.phases, p.polar, p.units) for p in (terminal.voltage, terminal.current)]
        return terminal.name.casefold(), terminal.key, phasors

    if layout.is_long != export.first.is_long or list(map(shape, first)) != list(map(shape, own)):
        raise InputError(
            f"{layout.table.path}: its terminals, phases or units differ from those of {export.paths[0]}. "
            "The files of one set must be alike; give each end's files as an argument of its own."
        )
    return own


def _check_length(name: str, expected_rows: float) -> None:
    if expected_rows > MOST_ROWS:
        raise InputError(f"{name}: holds about {expected_rows:,.0f} rows, and the limit is {MOST_ROWS:,}.")
