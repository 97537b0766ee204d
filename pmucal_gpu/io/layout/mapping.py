"""Map files: TOML that gives a table's columns the names of the plain layout."""

import difflib
import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import without_code_fence
from pmucal_gpu.io.decoding import read_text
from pmucal_gpu.io.formats.table import Column
from pmucal_gpu.io.layout.detect import Layout
from pmucal_gpu.io.layout.flags import find_flags, with_flags
from pmucal_gpu.io.layout.headings import stated_unit
from pmucal_gpu.io.layout.terminals import Terminal, assemble
from pmucal_gpu.io.names import ENDS, end_name, signal_of, untagged, words
from pmucal_gpu.io.status import Flag

MAP_FORMAT = 1
_LARGEST_BYTES = 1 << 20
# The keys that name quality flags, and the kind of each.
_FLAG_KEYS = {"status": "word", "drop_if": "bad", "keep_if": "good"}
_END_KEYS = ("terminal", "time", *_FLAG_KEYS)


@dataclass(frozen=True)
class EndMap:
    """What a map says of one end."""

    path: Path
    end: str
    entries: dict[str, Any]

    @classmethod
    def read_both(cls, path: Path, encoding: str | None) -> tuple[Self, Self]:
        ends: dict[str, dict[str, Any]] = {end: {} for end in ENDS}
        for key, value in _document(path, encoding).items():
            if end_name(key) in ENDS:
                entries = value if isinstance(value, dict) else {"terminal": value}
                ends[end_name(key)] |= {_key(name): entry for name, entry in entries.items()}
            elif _key(key) in ("time", *_FLAG_KEYS):
                for entries in ends.values():
                    entries.setdefault(_key(key), value)
            elif plain := re.fullmatch(r"([vi])([sr])(_.+)", _key(key)):
                ends[end_name(plain[2])][plain[1] + plain[3]] = value
            elif (_key(key), str(value).removesuffix(".0")) != ("format", str(MAP_FORMAT)):
                raise InputError(
                    f"{path}: {key!r} is not understood. A map of format {MAP_FORMAT} holds time, status, "
                    "[sending] and [receiving]; `pmucal inspect` prints one to start from."
                )
        return cls(path, ENDS[0], ends[ENDS[0]]), cls(path, ENDS[1], ends[ENDS[1]])

    @property
    def terminal_name(self) -> str | None:
        return str(self.entries["terminal"]) if "terminal" in self.entries else None

    def own_terminal(self, layout: Layout) -> Terminal | None:
        """The terminal made of the columns that the map names, if it names any."""
        signals = {}
        for key in [key for key in self.entries if key not in _END_KEYS]:
            signal = signal_of(key)
            if not signal.quantity or signal.stem:
                raise self._refusal(
                    key, "is not understood. Use v_mag, v_ang, i_mag, i_ang, status or terminal"
                )
            found = self._columns(key, layout.columns, layout)
            if len(found) not in (1, 3):
                raise self._refusal(key, "takes one column, or a list of the three phases")
            for column, phase in zip(found, "abc" if len(found) == 3 else [signal.phase], strict=True):
                if column in signals:
                    raise self._refusal(key, f"names {layout.columns[column].name!r} a second time")
                heading = layout.columns[column]
                unit = stated_unit(
                    replace(heading, notes=(signal_of(heading.name).unit, *heading.notes)), signal
                )
                signals[column] = replace(signal, stem=self.end, phase=phase, unit=unit)
        if not signals:
            return None
        found_in = assemble(signals, [column.name for column in layout.columns], layout.sample)
        if not found_in.terminals:
            problem = next(iter(found_in.problems.values()), "there is no positive sequence or phase")
            raise InputError(f"{self.path}: in [{self.end}], {problem}.")
        # The flags and the station that the header gives to these columns' terminal still count.
        own = found_in.terminals[0]
        known = (t for t in layout.found.terminals if {*t.current.columns} & {*own.current.columns})
        if like := next(known, None):
            return replace(own, status=like.status, station=like.station)
        flags = find_flags(layout.columns, layout.sample)
        return with_flags([own], {f: o for f, o in flags.items() if f.column not in signals}, layout.columns)[
            0
        ]

    def completed(self, terminal: Terminal, layout: Layout) -> Terminal:
        stated = [
            Flag(column, kind, certain=kind != "word")
            for key, kind in _FLAG_KEYS.items()
            if key in self.entries
            for column in self._columns(key, layout.columns, layout)
        ]
        # `status` replaces all that the header gave, so that an empty list turns them off.
        kept = () if "status" in self.entries else terminal.status
        columns = {flag.column for flag in stated}
        terminal = replace(terminal, status=(*(f for f in kept if f.column not in columns), *stated))
        if "time" in self.entries:
            terminal = replace(terminal, time=self._columns("time", layout.table.columns, layout))
            if len(terminal.time) > 3:
                raise self._refusal("time", "takes at most a date, a time and a fraction of a second")
        return terminal

    def _columns(self, key: str, columns: Sequence[Column], layout: Layout) -> tuple[int, ...]:
        value = self.entries[key]
        return tuple(
            self._column(key, one, columns, layout) for one in (value if isinstance(value, list) else [value])
        )

    def _column(self, key: str, value: object, columns: Sequence[Column], layout: Layout) -> int:
        if isinstance(value, bool) or not isinstance(value, str | int):
            raise self._refusal(key, "takes a column's name in quotes, or its number")
        signals = layout.is_long and columns is layout.columns
        if isinstance(value, int) and not signals:
            if not 1 <= value <= len(columns):
                raise self._refusal(key, f"is column {value}, and {layout.table.path} has {len(columns)}")
            return value - 1
        for matches in _matches(str(value).strip(), columns):
            if len(matches) == 1:
                return matches[0]
            if matches:
                numbers = ", ".join(str(at + 1) for at in matches[:8])
                raise self._refusal(key, f"= {value!r} fits the columns {numbers}. Give the number of one")
        close = difflib.get_close_matches(str(value)[:200], [column.name[:200] for column in columns], 1)
        hint = f". The closest is {close[0]!r}" if close else ""
        raise self._refusal(key, f"= {value!r} is not in {layout.table.path}{hint}")

    def _refusal(self, key: str, cause: str) -> InputError:
        return InputError(f"{self.path}: in [{self.end}], {key} {cause}.")


def _matches(name: str, columns: Sequence[Column]) -> list[list[int]]:
    """The columns that have this very name, then those that it stands for."""

    def spellings(column: Column) -> set[tuple[str, ...]]:
        number = re.match(r"\[(.*?)\]|\w+:(\d+)$", column.name)
        texts = [column.name, untagged(column.name), f"{column.group} {column.name}", *column.notes]
        texts += [f"{column.name} {note}" for note in column.notes] + list(
            number.groups("") if number else ()
        )
        return set(map(words, texts)) - {()}

    return [
        [at for at, column in enumerate(columns) if column.name == name],
        [at for at, column in enumerate(columns) if words(name) in spellings(column)],
    ]


def _key(name: str) -> str:
    return "_".join(words(name))


def _document(path: Path, encoding: str | None) -> dict[str, Any]:
    text = without_code_fence(read_text(path, _LARGEST_BYTES, encoding).replace("\r", ""))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        line = re.search(r"at line (\d+)", str(error))
    # Word processors and web pages curl the quotes and harden the spaces.
    try:
        return tomllib.loads(text.translate(str.maketrans("“”„‘’\u00a0", '"""\'\' ')))
    except (ValueError, RecursionError):
        raise InputError(
            f"{path}{f', line {line[1]}' if line else ''}: is not valid TOML. Each line is a [section] or "
            'key = "value", and no key comes twice.'
        ) from None
