"""Columns gathered into phasors, and phasors into terminals."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.io.layout.phases import PARTNERS, Sampler, settle_phases
from pmucal_gpu.io.names import ENDS, SEPARATORS, Signal, shared_start, words
from pmucal_gpu.io.status import Flag
from pmucal_gpu.model.channels import PHASES

_BETWEEN_PHASES = ("ab", "bc", "ca")
_PART_WORDS = {"mag": "magnitude", "ang": "angle", "re": "real part", "im": "imaginary part"}
_REPEAT = re.compile(r" #\d+$")


@dataclass(frozen=True)
class Phasor:
    """Two columns for each phase: magnitude and angle, or real and imaginary part."""

    name: str
    # Those that hold readings: "p" for the positive sequence first, or "" where it has no label.
    phases: tuple[str, ...]
    polar: bool
    columns: tuple[int, ...]
    # For each column; empty where the file does not say.
    units: tuple[str, ...]
    headings: tuple[str, ...]
    # Phases that were left out because they read zero.
    dead_phases: tuple[str, ...] = ()


@dataclass(frozen=True)
class Terminal:
    """One current, and the voltage that goes with it."""

    name: str
    voltage: Phasor
    current: Phasor
    status: tuple[Flag, ...] = ()
    time: tuple[int, ...] = ()
    # Where terminals take turns in the same columns: the value that marks this one's rows.
    key: str | None = None
    # Empty where the file does not say.
    station: str = ""
    # "utc" or "local", where the header says what the time columns keep.
    clock: str = ""
    # What was chosen among candidates.
    findings: tuple[Finding, ...] = ()

    @property
    def columns(self) -> tuple[int, ...]:
        return self.voltage.columns + self.current.columns


@dataclass(frozen=True)
class FoundTerminals:
    terminals: tuple[Terminal, ...]
    # Why a name that looks like a terminal is none.
    problems: dict[str, str]
    # Set where the file holds no current at all.
    lone_voltages: tuple[Phasor, ...] = ()


def assemble(
    signals: Mapping[int, Signal], headings: Sequence[str], sample: Sampler, pmus: Collection[str] = ()
) -> FoundTerminals:
    """A current of one of the stations in `pmus` takes no other station's voltage."""
    signals, choices = settle_phases(signals, headings, sample)
    voltages, currents, problems = _phasors(_numbered(signals), headings, sample)
    by_station: dict[str, dict[str, Phasor]] = defaultdict(dict)
    for name, voltage in voltages.items():
        by_station[signals[voltage.columns[0]].station][name] = voltage
    finders = {station: _voltage_finder(by_station[station], alone=True) for station in pmus if station}
    anywhere = _voltage_finder(voltages, alone=len(currents) == 1)
    # Voltages that repeat a name, with no current of their own, are rivals of the first.
    spares = Counter(
        _REPEAT.sub("", name) for name in voltages if _REPEAT.search(name) and name not in currents
    )
    terminals = []
    for name, current in currents.items():
        station = signals[current.columns[0]].station
        found = finders.get(station, anywhere)(name)
        if len(found) == 1 and spares[found[0].name] > 1:
            found += [
                voltages[other] for at in range(2, 5) if (other := f"{found[0].name} #{at}") in voltages
            ]
        if len(found) == 1 and name not in problems:
            findings = [choices[c] for c in found[0].columns + current.columns if c in choices]
            if spares[found[0].name]:
                message = f"Of two voltages with one name, {found[0].headings[0]!r} was taken. --map sets it."
                findings.append(Finding("voltage_choice", message))
            station = station or shared_start([found[0].name, name]) or name
            terminals.append(
                Terminal(name, found[0], current, station=station, findings=tuple(dict.fromkeys(findings)))
            )
        else:
            rivals = " or ".join(repr(voltage.headings[0]) for voltage in found[:4])
            cause = f"may go with the voltage {rivals}" if rivals else "has no voltage to go with it"
            problems.setdefault(name, f"the current {current.headings[0]!r} {cause}")
    used = {terminal.voltage.name for terminal in terminals}
    for name, voltage in voltages.items():
        if name not in used:
            problems.setdefault(name, f"the voltage {voltage.headings[0]!r} has no current to go with it")
    stations = _told_apart([_REPEAT.sub("", terminal.station) for terminal in terminals])
    named = tuple(replace(t, station=station) for t, station in zip(terminals, stations, strict=True))
    lone = () if any(signal.quantity == "i" for signal in signals.values()) else tuple(voltages.values())
    return FoundTerminals(named, problems, lone)


def _phasors(
    signals: Mapping[int, Signal], headings: Sequence[str], sample: Sampler
) -> tuple[dict[str, Phasor], dict[str, Phasor], dict[str, str]]:
    """The voltages, the currents, and why other names give neither."""
    groups: dict[tuple[str, str], dict[tuple[str, str], int]] = defaultdict(dict)
    for column, signal in signals.items():
        groups[signal.stem, signal.quantity][signal.phase, signal.part] = column
    phasors: dict[str, dict[str, Phasor]] = {"v": {}, "i": {}}
    problems = {}
    for (stem, quantity), parts in groups.items():
        lone = [(part, c) for (phase, part), c in parts.items() if (phase, PARTNERS[part]) not in parts]
        phases, pair, dead = _best_form(parts, sample)
        # Fewer phases do not stand in for three of which a column has been lost.
        if phases and not (lone and {*phases} < {*PHASES}):
            columns = tuple(parts[phase, part] for phase in phases for part in pair)
            units, names = zip(*((signals[c].unit, headings[c]) for c in columns), strict=True)
            phasors[quantity][stem] = Phasor(stem, phases, pair[0] == "mag", columns, units, names, dead)
        elif lone:
            part, column = lone[0]
            missing = f"has no {_PART_WORDS[PARTNERS[part]]} column to go with it"
            cause = "appears twice" if stem.endswith(" #2") else missing
            problems[stem.removesuffix(" #2")] = f"the column {headings[column]!r} {cause}"
    return phasors["v"], phasors["i"], problems


def _numbered(signals: Mapping[int, Signal]) -> dict[int, Signal]:
    """A heading that repeats starts another terminal of the same name."""
    seen: Counter[tuple[str, ...]] = Counter()
    numbered = {}
    for column, signal in signals.items():
        key = signal.stem, signal.quantity, signal.phase, signal.part
        seen[key] += 1
        numbered[column] = replace(signal, stem=f"{signal.stem} #{seen[key]}") if seen[key] > 1 else signal
    return numbered


def _best_form(
    parts: Mapping[tuple[str, str], int], sample: Sampler
) -> tuple[tuple[str, ...], tuple[str, str], tuple[str, ...]]:
    """The phases to read, the two parts of each, and the phases that are dead."""
    forms = []
    for pair in (("mag", "ang"), ("re", "im")):
        there = [phase for phase, part in parts if part == pair[0] and (phase, pair[1]) in parts]
        if there and len(parts) == 2:
            return _preferred(there), pair, ()
        values = {phase: sample(parts[phase, pair[0]]) for phase in there}
        # -9999 and -32768 stand for no value.
        values = {
            phase: own[np.isfinite(own) & ~np.isin(own, (-9999, -32768))] for phase, own in values.items()
        }
        live = _preferred([phase for phase in there if values[phase].any()])
        dead = tuple(p for p in PHASES if live and p in there and len(values[p]) and not values[p].any())
        forms.append(((bool(live), len(live or _preferred(there))), live or _preferred(there), pair, dead))
    return max(forms, key=lambda form: form[0])[1:]


def _preferred(labels: Sequence[str]) -> tuple[str, ...]:
    """A PMU's own positive sequence is read along with its phases."""
    phases = tuple(phase for phase in PHASES if phase in labels)
    if "p" in labels:
        return ("p", *phases) if len(phases) > 1 else ("p",)
    whole = (form for form in (PHASES, _BETWEEN_PHASES, ("",)) if {*form} <= {*labels})
    return next(whole, phases)


def _voltage_finder(voltages: Mapping[str, Phasor], alone: bool) -> Callable[[str], list[Phasor]]:
    """Gives the voltage of a current's own name, or else those whose names are most like it."""
    by_start: dict[tuple[str, ...], list[str]] = defaultdict(list)
    by_word: dict[str, list[str]] = defaultdict(list)
    own_words = {name: {*words(name)} for name in voltages}
    for name in voltages:
        for length in range(1, len(words(name)) + 1):
            by_start[words(name)[:length]].append(name)
        for word in own_words[name]:
            by_word[word].append(name)

    def voltages_for(current: str) -> list[Phasor]:
        if current in voltages:
            return [voltages[current]]
        if current in ENDS:
            return []
        if len(voltages) == 1 and (alone or "" in voltages):
            return list(voltages.values())
        own = words(current)
        starts = (by_start[own[:length]] for length in range(len(own), 0, -1) if own[:length] in by_start)
        names = next(starts, None) or [name for word in own for name in by_word.get(word, ())]
        shared = {name: len(own_words[name].intersection(own)) for name in names}
        most = max(shared.values(), default=0)
        return [voltages[name] for name, count in shared.items() if count == most]

    return voltages_for


def _told_apart(stations: Sequence[str]) -> list[str]:
    """Without the owner that starts all names and the line that ends them, if a name is left of each."""
    names = ["" if station in ENDS else station for station in stations]
    if len({*names}) < 2:
        return names
    for way in (1, -1):
        shared = len(shared_start([name[::way] for name in names]))
        rest = [name[::way][shared:][::way].strip(SEPARATORS) for name in names]
        if all(re.match(r"[^\W\d_]{3}", name) for name in rest):
            names = rest
    return names
