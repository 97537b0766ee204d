"""Columns that say whether a frame can be trusted, and the terminals that each speaks for."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.io.formats.table import Column
from pmucal_gpu.io.layout.phases import Sampler
from pmucal_gpu.io.layout.terminals import Terminal
from pmucal_gpu.io.names import (
    STATUS,
    TIME_QUALITY,
    end_name,
    signal_of,
    split_words,
    time_role,
    untagged,
    words,
)
from pmucal_gpu.io.status import Flag, flag_named, quoted

# Switchgear has a status too, which says nothing of the readings.
_EQUIPMENT = re.compile(r"(breakers?|cb|brk|bkr|switch|disconnect(or)?|isolator|reclos\w+|trip|tap|52a?)\d*")
# Other things that a PMU sends, and that may well start at 0.
_MEASURED = re.compile(
    r".*(freq|dfd?t|dfreq|rocof|dig|analog|count|index).*|d?f|fq|hz|mw|mvar|ms|id", re.IGNORECASE
)
# A historian's tag is the device, a vendor's code and a letter: V and I for phasors, S for the status word.
_STATUS_TAG = re.compile(r"(.+):(?:[A-Z]{3})?S", re.IGNORECASE)

_ONE_BIT = {0, *(1 << place for place in range(16))}

Words = tuple[str, ...]
# The names that the header gives to a flag's station. With none, it speaks for all.
Owners = dict[Flag, set[Words]]


def find_flags(columns: Sequence[Column], sample: Sampler, switches: Collection[int] = ()) -> Owners:
    """`switches` are the columns of true and false, which look like flags whatever their names."""
    tagged = any(signal_of(column.name).station for column in columns)
    signals = (signal_of(column.name) for column in columns if not flag_named(0, column.name))
    stems = {_spelled(signal.stem) for signal in signals if signal.quantity}
    stations = {stem[:length] for stem in stems for length in range(1, len(stem) + 1)}
    found: Owners = {}
    for at, column in enumerate(columns):
        if column.signal:
            if kind := {STATUS: "word", TIME_QUALITY: "time_quality"}.get(column.signal.quantity):
                found[Flag(at, kind, certain=True)] = {words(column.signal.station)} - {()}
            continue
        named = list(_flags_in(at, column, tagged, stations)) or [(Flag(at, "grade"), "")] * (at in switches)
        if not named and _looks_like_flag(column, sample, at):
            named = [(Flag(at, "unnamed"), " ".join(words(untagged(column.name))[:-1]))]
        # Flags are whole numbers, unlike a frequency error.
        if named and not np.any(np.nan_to_num(sample(at)) % 1):
            owners = {words(end_name(signal_of(owner).stem)) for _, owner in named} - {()}
            if not any(_EQUIPMENT.fullmatch(word) for owner in owners for word in owner[-2:]):
                found[named[0][0]] = owners
    return found


def _looks_like_flag(column: Column, sample: Sampler, at: int) -> bool:
    """Whatever its name, it starts with a few values of at most one bit each."""
    names = [word for text in (column.name, *column.notes[:4]) for word in words(text)]
    if signal_of(column.name).quantity or time_role(column.name) or any(map(_MEASURED.fullmatch, names)):
        return False
    first = sample(at)
    values = {*first[np.isfinite(first)]}
    return 0 < len(values) < 4 and values <= _ONE_BIT and not any(map(_EQUIPMENT.fullmatch, names))


def _flags_in(at: int, column: Column, tagged: bool, stations: set[Words]) -> Iterator[tuple[Flag, str]]:
    name = untagged(column.name)
    tag = _STATUS_TAG.fullmatch(name)
    if tag and (tagged or _spelled(tag[1]) in stations):
        yield Flag(at, "word"), tag[1]
    if (glued := re.fullmatch(r"(.+?)STAT(?:US)?", name, re.IGNORECASE)) and _spelled(glued[1]) in stations:
        yield Flag(at, "word"), glued[1]
    # A station may be called Good Hope or Water Gap.
    spelled = _spelled(name)
    skipped = max((length for length in range(len(spelled)) if spelled[:length] in stations), default=0)
    if own := flag_named(at, name, not signal_of(name).quantity, skipped):
        yield own
    for note in column.notes[:4]:
        if named := flag_named(at, note):
            yield named[0], named[1] or (own[1] if own else name)


def _spelled(name: str) -> Words:
    return tuple(word[0].lower() for word in split_words(name[:300]))


def with_flags(terminals: Sequence[Terminal], flags: Owners, columns: Sequence[Column]) -> list[Terminal]:
    """A flag whose station is not known counts for all, unless others like it have found their terminals."""
    index = _NameIndex(terminals, columns)
    claims: dict[int, dict[Flag, int]] = defaultdict(dict)
    strays, one_line = [], len(terminals) <= 2
    stations = {column.signal.station for column in columns if column.signal and column.signal.part} - {""}
    for flag, owners in flags.items():
        if (signal := columns[flag.column].signal) and signal.station in stations:
            for at in index.by_station[signal.station]:
                claims[at][flag] = 0
            continue
        group = {words(columns[flag.column].group)} - {()}
        matched = index.named(owners) if owners else index.starting_with(group)
        for at, closeness in matched.items():
            claims[at][flag] = closeness
        if not matched and (one_line or flag.kind != "unnamed"):
            strays.append(flag)
    placed = {flag.meaning for own in claims.values() for flag in own}
    shared = [
        flag
        for flag in strays
        if not flags[flag]
        or flag.kind == "unnamed"
        or (one_line and flag.meaning not in placed and _may_be_pmu(flag, flags[flag]))
    ]
    findings: tuple[Finding, ...] = ()
    if unused := [columns[flag.column].name for flag in strays if flag not in shared]:
        message = (
            f"Not used, since no terminal goes by that name: the flags in {quoted(unused)}. "
            "If one belongs to this line, give it as `status` with --map."
        )
        findings = (Finding("unused_flag", message, "warning" if one_line else "note"),)
    return [
        replace(terminal, status=(*_closest(claims[at]), *shared), findings=terminal.findings + findings)
        for at, terminal in enumerate(terminals)
    ]


def _may_be_pmu(flag: Flag, owners: set[Words]) -> bool:
    """Unlike the owner of `cap bank OK`."""
    return flag.kind == "word" or any(
        len(owner) == 1 or re.search("pmu|device|relay", "".join(owner)) for owner in owners
    )


def _closest(claims: Mapping[Flag, int]) -> list[Flag]:
    """The status of OAK does not count for OAK NORTH, if that has its own."""
    return [
        flag
        for flag, closeness in claims.items()
        if closeness in (0, max(c for other, c in claims.items() if other.meaning == flag.meaning))
    ]


class _NameIndex:
    """Terminals by the words of their names, so that a wide export takes no search."""

    def __init__(self, terminals: Sequence[Terminal], columns: Sequence[Column]) -> None:
        self._count = len(terminals)
        self._by_start: dict[Words, set[int]] = defaultdict(set)
        self._by_word: dict[str, set[int]] = defaultdict(set)
        self.by_station: dict[str, set[int]] = defaultdict(set)
        for at, terminal in enumerate(terminals):
            current = columns[terminal.current.columns[0]]
            self.by_station[current.signal.station if current.signal else ""].add(at)
            names = (terminal.name, terminal.voltage.name, terminal.station, untagged(current.name))
            for name in map(words, (*names, current.group)):
                for length in range(1, len(name) + 1):
                    self._by_start[name[:length]].add(at)
            for word in words(" ".join(names[:3])):
                self._by_word[word].add(at)

    def starting_with(self, owners: set[Words]) -> dict[int, int]:
        return {at: len(owner) for owner in sorted(owners, key=len) for at in self._by_start.get(owner, ())}

    def named(self, owners: set[Words]) -> dict[int, int]:
        """Those whose names start so, or else the few whose names share its words."""
        matched = self.starting_with(owners)
        for owner in () if matched else owners:
            known = [self._by_word[word] for word in owner if word in self._by_word]
            common = set.intersection(*sorted(known, key=len)) if known else set()
            if len(known) == len(owner) or len(common) < self._count:
                matched |= dict.fromkeys(common, 0)
        return matched
