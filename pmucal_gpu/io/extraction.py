"""A block of a table's cells turned into rows of the chosen terminals' readings."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, islice

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import parse_number
from pmucal_gpu.io.formats.table import Block, to_floats
from pmucal_gpu.io.layout.detect import Layout, key_cells
from pmucal_gpu.io.layout.terminals import Terminal
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.rows import FLAWS, MISSING, UNREADABLE, Codes, Rows
from pmucal_gpu.io.status import Flag, Interpretation, interpret
from pmucal_gpu.io.timing.clock import Clock
from pmucal_gpu.io.timing.ordering import stamp_groups

_STAND_INS = (-9999, -32768)
_LARGEST = 1e12
# A column with more different values is no flag.
_MOST_FLAG_VALUES = 2000
_SUMMARY = r"(?i)^\s*(total|sum|average|mean|min|max)"


@dataclass
class UnreadableRows:
    """Rows that could not be read. A few are dropped; more mean that the file was misunderstood."""

    count: int = 0
    rows: int = 0
    first: str = ""

    def record(self, count: int, first: str) -> None:
        self.count += count
        self.first = self.first or first

    def check(self) -> None:
        if self.count > max(5, self.rows // 100) or 2 * self.count > self.rows:
            raise InputError(
                f"{self.first}. {self.count:,} of the first {self.rows:,} rows have such a fault."
            )


class FlagTally:
    """Flags' values over a run of files. A late value may change what the early ones meant."""

    def __init__(self, base: str | None) -> None:
        self._base = base
        self._counts: dict[tuple[str, Flag], Counter[str]] = defaultdict(Counter)
        self._meanings: dict[tuple[str, Flag], Interpretation] = {}
        # Whether rows have been judged by a meaning that no longer holds.
        self._revised = False
        self._final = False

    def flaws(self, flag: Flag, name: str, cells: pl.Series, counted: Flags, decimal_comma: bool) -> Codes:
        key = name, replace(flag, column=0)
        cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
        # Nearly all cells of a flag are the same, and only the others need a closer look.
        usual = cells[len(cells) // 2 :][:1]
        odd = np.flatnonzero(cells.ne_missing(usual).to_numpy())
        others = cells[odd[counted[odd]]].rename("cell")
        tally = others.value_counts().head(_MOST_FLAG_VALUES).rows() if len(others) else []
        if usual_count := int(np.count_nonzero(counted)) - len(others):
            tally.append((usual.item(), usual_count))
        spelled = {cell: _flag_text(cell, decimal_comma) for cell, _ in tally}
        counts = self._counts[key]
        if not self._final and len(counts) < _MOST_FLAG_VALUES:
            seen, before = list(counts), self._meanings.get(key, Interpretation()).reasons
            for cell, count in tally:
                counts[spelled[cell]] += count
            self._meanings[key] = interpret(flag, name, counts, self._base)
            self._revised |= any(before.get(cell) != self._meanings[key].reasons.get(cell) for cell in seen)
            if len(counts) >= _MOST_FLAG_VALUES:
                self._meanings[key], self._revised = Interpretation(), True
                message = f"The column {name!r} has too many different values for a flag, and was not used."
                if flag.kind != "unnamed":
                    self._meanings[key].say("unused_flag", message, "warning")
        reasons = self._meanings[key].reasons
        codes = {cell: FLAWS.index(reasons[text]) for cell, text in spelled.items() if text in reasons}
        flaw = np.full(len(cells), codes.get(usual.item(), 0) if usual_count else 0, np.int32)
        if codes and len(odd):
            flaw[odd] = cells[odd].replace_strict(codes, default=0, return_dtype=pl.Int32).to_numpy()
        return flaw

    def settle(self, export: str, notes: Notes) -> bool:
        """After the last row. False if the rows must be read again, now that all values are known."""
        for meaning in self._meanings.values():
            if meaning.refusal:
                raise InputError(f"{export}: {meaning.refusal}.")
            notes.extend(Notes(meaning.findings))
        sound, self._revised, self._final = not self._revised, False, True
        return sound


def _flag_text(cell: object, decimal_comma: bool) -> str:
    """A spreadsheet may write 8192 as 8192.0, 8,192 or 8.192E+03."""
    text = "" if cell is None else str(cell).strip(" \t\r\"'").lower()
    if re.fullmatch(r"-?\d{1,12}([.,]\d+){1,2}(e\+?\d\d?)?|[1-9]\d?\W\d{3}([.,]0+)?", text):
        with suppress(ValueError):
            return f"{parse_number(text, decimal_comma):.12g}"
    return text[:80]


class Extractor:
    """Reads one file. A long table's rows come as (which column, value), which `pivoted` lines up."""

    def __init__(
        self, layout: Layout, terminals: Sequence[Terminal], clock: Clock, tally: FlagTally | None
    ) -> None:
        self._layout, self._table, self._terminals, self._clock = layout, layout.table, terminals, clock
        self._columns = [column for terminal in terminals for column in terminal.columns]
        self._tally = tally
        self._flags = list(dict.fromkeys(flag for terminal in terminals for flag in terminal.status if tally))
        self._status = [flag.column for flag in self._flags]
        self._key = terminals[0].key

    def rows(self, notes: Notes, damage: UnreadableRows) -> Iterator[tuple[Rows, float]]:
        """Each block's rows that have a time, and the share of the file that is done."""
        layout, time = self._layout, self._terminals[0].time
        numbers = self._clock.open(self._table, time, self._terminals[0].clock)
        others = [column for column in time if column not in numbers]
        others += [] if layout.key_column is None else [layout.key_column]
        if layout.value_column is not None:
            numbers = [*numbers, layout.value_column]
        else:
            # Flags stay text, since 0800 and 1E00 may be hexadecimal.
            numbers, others = [*numbers, *self._columns], others + self._status
        for block in self._table.blocks(numbers, others):
            yield self._block_rows(block, notes, damage), block.done

    def _block_rows(self, block: Block, notes: Notes, damage: UnreadableRows) -> Rows:
        time_ns, timed = self._clock.read(block)
        columns = self._columns if self._layout.value_column is None else [self._layout.value_column]
        read = [to_floats(block.cells[column], self._table.decimal_comma) for column in columns]
        values = np.stack([numbers for numbers, _ in read])
        own: Flags = np.ones(len(timed), bool)
        if self._layout.is_long:
            slots = self._slots(block)
            own, flaw = slots >= 0, np.zeros(len(timed), np.int32)
        else:
            flaw = value_flaws(values, self._terminals)
            if self._layout.key_column is not None:
                own = self._own_rows(key_cells(block.cells[self._layout.key_column]), timed)
            flaw = self._flagged(flaw, [block.cells[column] for column in self._status], own & timed)
        kept = own & timed
        self._mark_damage(
            block, [(c, at) for c, (_, at) in zip(columns, read, strict=True)], kept, flaw, damage
        )
        if not timed.all():
            self._drop_untimed(block, own & ~timed & np.isfinite(values).any(axis=0), notes, damage)
        damage.rows += int(np.count_nonzero(own))
        damage.check()
        values = np.stack([slots, values[0]]) if self._layout.is_long else values
        rows = Rows(time_ns, values.T, flaw, np.zeros_like(flaw))
        return rows if kept.all() else rows[kept]

    def _flagged(self, flaw: Codes, cells: Sequence[pl.Series], counted: Flags) -> Codes:
        for flag, own in zip(self._flags, cells, strict=True):
            assert self._tally
            name = self._layout.columns[flag.column].name
            comma = self._table.decimal_comma and own.dtype == pl.String
            flaw = np.where(flaw > 0, flaw, self._tally.flaws(flag, name, own, counted, comma))
        return flaw

    def pivoted(self, rows: Rows, notes: Notes) -> Rows:
        """A long table's rows, in order of time, with each stamp's values side by side."""
        starts, sizes = stamp_groups(rows.time_ns)
        width, signals = len(self._columns), len(self._columns) + len(self._flags)
        frame, slot = np.repeat(np.arange(len(starts)), sizes), rows.values[:, 0].astype(np.int64)
        _, first = np.unique(frame * signals + slot, return_index=True)
        values = np.full((signals, len(starts)), np.nan)
        values[slot[first], frame[first]] = rows.values[first, 1]
        flaw = np.maximum(
            value_flaws(values[:width], self._terminals), np.maximum.reduceat(rows.flaw, starts)
        )
        flaw = self._flagged(flaw, [pl.Series(own) for own in values[width:]], np.ones(len(starts), bool))
        copies = (sizes - 1) // np.bincount(frame[first])
        notes.drop("duplicate_time", copies.sum())
        rivals = np.bincount(frame, np.abs(rows.values[:, 1] - values[slot, frame]) > 0) > 0
        return Rows(rows.time_ns[starts], values[:width].T, flaw, ((copies + 1) * rivals).astype(np.int32))

    def _slots(self, block: Block) -> Integers:
        assert self._layout.key_column is not None
        names = [self._layout.columns[column].name for column in self._columns + self._status]
        keys = key_cells(block.cells[self._layout.key_column])
        slots = {name: at for at, name in enumerate(names)}
        return keys.replace_strict(slots, default=-1, return_dtype=pl.Int64).fill_null(-1).to_numpy()

    def _own_rows(self, keys: pl.Series, timed: Flags) -> Flags:
        if self._terminals[0].key is not None:
            return (keys == self._key).fill_null(False).to_numpy()
        found = {*keys.filter(timed).drop_nulls().unique(), self._key or ""} - {""}
        if len(found) > 1:
            raise InputError(
                f"{self._table.path}: holds rows of several terminals ({', '.join(sorted(found)[:8])}). "
                "Choose with --sending and --receiving."
            )
        self._key = next(iter(found), None)
        return np.ones(len(keys), bool)

    def _mark_damage(
        self,
        block: Block,
        unreadable: Sequence[tuple[int, Integers]],
        kept: Flags,
        flaw: Codes,
        damage: UnreadableRows,
    ) -> None:
        overfull = [] if block.overfull is None else [(-1, np.flatnonzero(block.overfull))]
        for column, rows in [*overfull, *unreadable]:
            if len(rows := rows[kept[rows] & (flaw[rows] != UNREADABLE)]):
                flaw[rows] = UNREADABLE
                row = int(rows[0])
                if column < 0:
                    cause = f"line {block.first_row + row}: has more cells than the header"
                else:
                    cell = str(block.cells[column][row])[:40]
                    cause = f"{self._table.place(block.first_row + row, column)}: {cell!r} is not a number"
                damage.record(len(rows), f"{self._table.path}, {cause}")

    def _drop_untimed(self, block: Block, untimed: Flags, notes: Notes, damage: UnreadableRows) -> None:
        time = self._terminals[0].time
        rows = np.flatnonzero(untimed)
        cells = [
            block.cells[column].gather(rows).cast(pl.String, strict=False).fill_null("") for column in time
        ]
        text = cells[0] + " " + cells[1] if len(cells) > 1 else cells[0]
        frames = ~text.str.contains(_SUMMARY).to_numpy()
        notes.drop("bad_time", np.count_nonzero(frames))
        # A blank stamp, or one from the year 1, is a gap. One that cannot be understood may be a spelling.
        garbled = np.flatnonzero(
            frames & text.str.contains(r"\d").to_numpy() & ~text.str.contains("0001|1899|-9999|#").to_numpy()
        )
        if len(garbled) and block.cells[time[0]].dtype == pl.String:
            place = self._table.place(block.first_row + int(rows[garbled[0]]), time[0])
            hint = f" in the order {self._clock.calendar.order}" if self._clock.calendar.order else ""
            damage.record(
                len(garbled),
                f"{self._table.path}, {place}: {text[int(garbled[0])][:60]!r} is not a time{hint}",
            )


def note_dying_phases(last: Rows, terminals: Sequence[Terminal], notes: Notes) -> None:
    """A phase that reads zero to the end, beside live ones, is a fault that must not pass for a gap."""
    if not len(last) or (last.flaw != MISSING).any():
        return
    pairs = iter(last.values.T.reshape(-1, 2, len(last)))
    for phasor in (phasor for terminal in terminals for phasor in (terminal.voltage, terminal.current)):
        sizes = [
            np.abs(pair[0]) if phasor.polar else np.hypot(*pair) for pair in islice(pairs, len(phasor.phases))
        ]
        if any((size > 0).all() for size in sizes):
            for heading in compress(phasor.headings[::2], (not size.any() for size in sizes)):
                message = (
                    f"{heading!r} reads zero in the last frames, though the other phases do not, as with a "
                    "blown fuse or a shorting link. Those frames were dropped."
                )
                notes.add("dead_phase", message, "warning")


def value_flaws(values: Floats, terminals: Sequence[Terminal]) -> Codes:
    """`values` has a row for each of the terminals' columns."""
    missing = np.zeros(values.shape[1], bool)
    pairs = iter(values.reshape(len(values) // 2, 2, values.shape[1]))
    for terminal in terminals:
        for phasor in (terminal.voltage, terminal.current):
            for _ in phasor.phases:
                first, second = next(pairs)
                if not phasor.polar:
                    missing |= (first == 0) & (second == 0)
                for part, low in ((first, 0 if phasor.polar else -9999), (second, -9999)):
                    # The bounds clear a sound column in one quick look.
                    if len(part) and not low < part.min() <= part.max() < _LARGEST:
                        missing |= ~(np.abs(part) < _LARGEST) | np.isin(part, _STAND_INS)
                        missing |= (first == 0) & (
                            (second == 0) | (phasor.polar and phasor is terminal.voltage)
                        )
                        missing |= (first < 0) & phasor.polar
    return missing.astype(np.int32) * MISSING
