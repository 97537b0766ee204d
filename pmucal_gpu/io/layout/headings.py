"""The terminals that a header describes, whichever of its rows does the describing."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.io.formats.table import Column
from pmucal_gpu.io.layout.flags import find_flags, with_flags
from pmucal_gpu.io.layout.phases import Sampler
from pmucal_gpu.io.layout.terminals import FoundTerminals, assemble
from pmucal_gpu.io.names import STATUS, Signal, fits, signal_of, split_words, unit_of, untagged, words

_TYPE_CODE = re.compile(r"[VI][PABC1]?[MA]|F|STAT(US)?", re.IGNORECASE)
_SPELLED_TYPE = re.compile(r"[\W_]*(?:[VI][PABC1]?)?[\W_](?:mag|magnitude|ang|angle)$", re.IGNORECASE)
_FREQUENCY = re.compile(r"(.* )?(f|fq|freq|frequency)( hz)?")
# Statistics that can stand for a window's readings, best first, and those that cannot.
_TYPICAL = ("", "mean", "avg", "average", "median", "value", "last", "first")
_EXTREMES = ("min", "minimum", "max", "maximum", "range")
_STATISTICS = (*_TYPICAL, *_EXTREMES, "count", "sum", "variance", "std", "stddev", "stdev", "sd", "sigma")


def find_terminals(columns: Sequence[Column], sample: Sampler, switches: Collection[int]) -> FoundTerminals:
    """Each way to read the header is tried, and the one that explains the most columns is kept."""
    plain, unfit, chosen = _without_statistics(columns)
    # A flag that was set at any time in a window shows in its extremes.
    counts = {at for at in unfit if _statistic_of(columns[at])[1] not in _EXTREMES}
    flags = {f: own for f, own in find_flags(plain, sample, switches).items() if f.column not in counts}
    skipped = unfit | {flag.column for flag in flags}
    pmus = {c.signal.station for c in columns if c.signal and c.signal.quantity == STATUS}
    pmus &= {c.signal.station for c in columns if c.signal and c.signal.part}
    best: tuple[tuple[int, ...], FoundTerminals] | None = None
    for texts in _readings(plain):
        signals = _signals(texts, plain, skipped)
        headings = [_heading(column, text) for column, text in zip(columns, texts, strict=True)]
        found = assemble(signals, headings, sample, pmus)
        used = {column for terminal in found.terminals for column in terminal.columns}
        repeats = sum("#" in terminal.name for terminal in found.terminals)
        score = (len(used), -repeats, sum(bool(signals[column].phase) for column in used), len(signals))
        if best is None or score > best[0]:
            best = score, found
    assert best
    terminals = []
    for terminal in with_flags(best[1].terminals, flags, columns):
        said = dict.fromkeys(chosen[column] for column in terminal.columns if column in chosen)
        terminals.append(replace(terminal, findings=(*terminal.findings, *said)))
    return replace(best[1], terminals=tuple(terminals))


def _without_statistics(columns: Sequence[Column]) -> tuple[list[Column], set[int], dict[int, Finding]]:
    """Headings without words such as mean, the columns that hold other statistics, and what was chosen."""
    split = [_statistic_of(column) for column in columns]
    rivals: dict[Column, set[str]] = defaultdict(set)
    for bare, statistic in split:
        rivals[bare].add(statistic)
    # A station may be called Max, but not every station.
    everywhere = all(statistic for bare, statistic in split if signal_of(bare.name).quantity)
    everywhere &= any(signal_of(bare.name).quantity for bare, _ in split)
    plain, unfit, chosen = list(columns), set(), {}
    for at, (bare, statistic) in enumerate(split):
        if statistic and (everywhere or len(rivals[bare]) > 1):
            plain[at] = bare
            if statistic not in _TYPICAL or statistic != min(rivals[bare], key=_STATISTICS.index):
                unfit.add(at)
            elif statistic != "value":
                message = f"The file holds statistics of each signal, and the {statistic} was read."
                chosen[at] = Finding("statistic_choice", message, "note")
    return plain, unfit, chosen


def _statistic_of(column: Column) -> tuple[Column, str]:
    for at, note in enumerate(column.notes):
        if note and note.lower() in _STATISTICS:
            return replace(column, notes=column.notes[:at] + column.notes[at + 1 :]), note.lower()
    name = re.sub(r"(?i)\bstd\W*dev", "stddev", column.name[:300])
    for word in reversed(split_words(name)):
        if word[0].lower() in _STATISTICS:
            before, after = name[: word.start()], name[word.end() :]
            if not before and (wrapped := re.fullmatch(r"\((.*)\)", after)):
                after = wrapped[1]
            bare = f"{before.rstrip(' _:.-/([')} {after.lstrip(' _:.-/)]')}".strip()
            return replace(column, name=bare), word[0].lower()
    return column, ""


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
        if not all(unit_of(note) or not note or c.signal for c, note in zip(columns, notes, strict=True)):
            yield [f"{_stem(column.name, note)} {note}" for column, note in zip(columns, notes, strict=True)]
            yield notes
    if any(column.group for column in columns):
        yield [f"{column.group} {column.name}" for column in columns]


def _stem(name: str, note: str) -> str:
    """A name without what its note says again. A whole description stands by itself."""
    named, noted = signal_of(name), signal_of(note)
    if noted.quantity and noted.stem:
        return ""
    if not named.quantity and _TYPE_CODE.fullmatch(note):
        return _SPELLED_TYPE.sub("", untagged(name))
    return named.stem if (named.quantity, named.part) == (noted.quantity, noted.part) else untagged(name)


def _heading(column: Column, text: str) -> str:
    return (
        text
        if _TYPE_CODE.fullmatch(text.rpartition(" ")[2]) and text.startswith(column.name)
        else column.name
    )


def _signals(texts: Sequence[str], columns: Sequence[Column], skipped: Collection[int]) -> dict[int, Signal]:
    spelled = {words(text) for text in texts}
    final_a_is_amps = not any(own[-1:] == ("b",) and (*own[:-1], "a") in spelled for own in spelled)
    signals = {}
    for at, (text, column) in enumerate(zip(texts, columns, strict=True)):
        name, _, code = text.rpartition(" ")
        # After a type code the name is taken whole, whatever words it holds.
        coded = code in column.notes and _TYPE_CODE.fullmatch(code)
        signal = column.signal or (
            replace(signal_of(code), stem=name) if coded else signal_of(text, final_a_is_amps)
        )
        if signal.part and at not in skipped:
            signals[at] = replace(signal, unit=stated_unit(column, signal))
    return signals
