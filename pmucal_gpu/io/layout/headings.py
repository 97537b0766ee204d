"""The terminals that a header describes, whichever of its rows does the describing."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from pmucal_gpu.io.formats.table import Column
from pmucal_gpu.io.layout.terminals import Assembly, Terminal, assemble, end_name
from pmucal_gpu.io.names import STATUS, Signal, fits, signal_of, unit_of, untagged, words

# A column's first values.
Sampler = Callable[[int], list[float]]

_TYPE_CODE = re.compile(r"[VI][PABC1]?[MA]|F|STAT(US)?", re.IGNORECASE)
_STATUS = re.compile(
    r"(?:(.*) )??(?:pmu ?)?(?:status ?(?:word|flags?)?|stat|flags?|sf)(?: (s|r|send\w*|rec\w*))?"
)
_FREQUENCY = re.compile(r"(.* )?(f|fq|freq|frequency)( hz)?")


def find_terminals(columns: Sequence[Column], sample: Sampler) -> Assembly:
    """Each way to read the header is tried, and the one that explains the most columns is kept."""
    best: tuple[tuple[int, ...], Assembly] | None = None
    for texts in _readings(columns):
        signals = _signals(texts, columns, sample)
        headings = [_heading(column, text) for column, text in zip(columns, texts, strict=True)]
        found = assemble(signals, headings, lambda column: any(sample(column)))
        used = {column for terminal in found.terminals for column in terminal.columns}
        repeats = sum("#" in terminal.name for terminal in found.terminals)
        score = (len(used), -repeats, sum(bool(signals[column].phase) for column in used), len(signals))
        if best is None or score > best[0]:
            owners = _status_owners(columns, texts)
            best = score, replace(found, terminals=tuple(_with_status(t, owners) for t in found.terminals))
    assert best
    return best[1]


def nominal_frequency(columns: Sequence[Column], sample: Sampler) -> float | None:
    for at, column in enumerate(columns):
        if any(_FREQUENCY.fullmatch(" ".join(words(text))) for text in (column.name, *column.notes)):
            for value in sample(at):
                if nominal := next((hz for hz in (50.0, 60.0) if abs(value - hz) < 2), None):
                    return nominal
    return None


def has_type_row(columns: Sequence[Column]) -> bool:
    """Whether this is the header of WECC JSIS and ISO New England."""
    return sum(any(map(_TYPE_CODE.fullmatch, column.notes)) for column in columns) >= 4


def stated_unit(column: Column, signal: Signal) -> str:
    units = (signal.unit, *map(unit_of, column.notes))
    return next((unit for unit in units if fits(unit, signal.quantity, signal.part)), "")


def _readings(columns: Sequence[Column]) -> Iterator[list[str]]:
    yield [column.name for column in columns]
    for row in range(min(max((len(column.notes) for column in columns), default=0), 4)):
        notes = [column.notes[row] if row < len(column.notes) else "" for column in columns]
        if not all(unit_of(note) or not note for note in notes):
            yield [f"{_stem(column.name, note)} {note}" for column, note in zip(columns, notes, strict=True)]
            yield notes
    if any(column.group for column in columns):
        yield [f"{column.group} {column.name}" for column in columns]


def _stem(name: str, note: str) -> str:
    """A name without what its note says again. A whole description stands by itself."""
    named, noted = signal_of(name), signal_of(note)
    if noted.quantity and noted.stem:
        return ""
    return named.stem if (named.quantity, named.part) == (noted.quantity, noted.part) else untagged(name)


def _heading(column: Column, text: str) -> str:
    return (
        text
        if _TYPE_CODE.fullmatch(text.rpartition(" ")[2]) and text.startswith(column.name)
        else column.name
    )


def _signals(texts: Sequence[str], columns: Sequence[Column], sample: Sampler) -> dict[int, Signal]:
    final_a_is_amps = not any(words(text)[-1:] == ("b",) for text in texts)
    signals = {}
    for at, (text, column) in enumerate(zip(texts, columns, strict=True)):
        if column.signal:
            if column.signal.part:
                signals[at] = column.signal
            continue
        name, _, code = text.rpartition(" ")
        # After a type code the name is taken whole, whatever words it holds.
        typed = code in column.notes and _TYPE_CODE.fullmatch(code)
        signal = replace(signal_of(code), stem=name) if typed else signal_of(text, final_a_is_amps)
        if signal.quantity:
            signals[at] = replace(signal, unit=stated_unit(column, signal))
    return _bare_phases(signals, sample)


def _bare_phases(signals: dict[int, Signal], sample: Sampler) -> dict[int, Signal]:
    """Names that end in A, B and C are three stations, unless their voltages lie 120° apart."""
    split = {
        at: re.fullmatch(r"(?i)(?:(.*?)[\W_]+)?([abc])", s.stem) for at, s in signals.items() if not s.phase
    }
    lettered = {at: (match[1] or "", match[2].lower()) for at, match in split.items() if match}
    angles: dict[tuple[str, str], dict[str, int]] = defaultdict(dict)
    for at, (stem, letter) in lettered.items():
        if signals[at].part == "ang":
            angles[stem, signals[at].quantity][letter] = at
    phased = {
        key for key, found in angles.items() if len(found) == 3 and _balanced(*map(sample, found.values()))
    }
    return signals | {
        at: replace(signals[at], stem=stem, phase=letter)
        for at, (stem, letter) in lettered.items()
        if (stem, signals[at].quantity) in phased
    }


def _balanced(*angles: list[float]) -> bool:
    frames = list(zip(*angles, strict=False))
    for size in (math.radians(1), 1.0):
        cosines = [
            math.cos(size * (a - b)) + math.cos(size * (b - c)) + math.cos(size * (c - a))
            for a, b, c in frames
        ]
        if 2 * sum(total < -1.4 for total in cosines) > len(frames):
            return True
    return False


def _status_owners(columns: Sequence[Column], texts: Sequence[str]) -> dict[int, set[tuple[str, ...]]]:
    """For each status column, the names of the station that it speaks for. No name stands for all."""
    owners: dict[int, set[tuple[str, ...]]] = defaultdict(set)
    for at, column in enumerate(columns):
        if column.signal:
            if column.signal.quantity == STATUS:
                owners[at].add(words(column.signal.station))
            continue
        grouped = texts[at] == f"{column.group} {column.name}"
        for text in (texts[at],) if grouped else (texts[at], untagged(column.name)):
            if match := _STATUS.fullmatch(" ".join(words(text))):
                owners[at].add(words(end_name(match[1] or match[2] or "")))
    return owners


def _with_status(terminal: Terminal, owners: dict[int, set[tuple[str, ...]]]) -> Terminal:
    names = [
        words(terminal.name),
        words(terminal.voltage.name),
        words(untagged(terminal.current.headings[0])),
    ]
    lengths = {
        column: max(matched)
        for column, stations in owners.items()
        if (
            matched := [
                len(station) for station in stations for name in names if name[: len(station)] == station
            ]
        )
    }
    longest = max(lengths.values(), default=0)
    return replace(
        terminal, status=tuple(column for column, length in lengths.items() if length in (0, longest))
    )
