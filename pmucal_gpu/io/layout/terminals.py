"""Columns gathered into phasors, and phasors into terminals."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

from pmucal_gpu.io.names import Signal, words
from pmucal_gpu.model.channels import PHASES

ENDS = ("sending", "receiving")
_END_NAMES = dict.fromkeys(("s", "send", "sending", "sending end", "from"), ENDS[0]) | dict.fromkeys(
    ("r", "rec", "recv", "receive", "receiving", "receiving end", "to"), ENDS[1]
)
SINGLE_PHASES = (("a",), ("b",), ("c",))
# In order of preference. A PMU's own positive sequence is read along with its phases.
_FORMS = (("p", *PHASES), ("p",), PHASES, ("ab", "bc", "ca"), ("",), *SINGLE_PHASES)
_PART_WORDS = {"mag": "magnitude", "ang": "angle", "re": "real part", "im": "imaginary part"}
_PARTNERS = {"mag": "ang", "ang": "mag", "re": "im", "im": "re"}


@dataclass(frozen=True)
class Phasor:
    """Two columns for each phase: magnitude and angle, or real and imaginary part."""

    name: str
    phases: tuple[str, ...]
    polar: bool
    columns: tuple[int, ...]
    # For each column; empty where the file does not say.
    units: tuple[str, ...]
    headings: tuple[str, ...]


@dataclass(frozen=True)
class Terminal:
    """One current, and the voltage that goes with it."""

    name: str
    voltage: Phasor
    current: Phasor
    status: tuple[int, ...] = ()
    time: tuple[int, ...] = ()
    # Where terminals take turns in the same columns: the value that marks this one's rows.
    key: str | None = None

    @property
    def columns(self) -> tuple[int, ...]:
        return self.voltage.columns + self.current.columns


@dataclass(frozen=True)
class Assembly:
    terminals: tuple[Terminal, ...]
    # Why a name that looks like a terminal is none.
    problems: dict[str, str]


def end_name(stem: str) -> str:
    return _END_NAMES.get(" ".join(words(stem)), stem)


def assemble(
    signals: Mapping[int, Signal], headings: Sequence[str], has_data: Callable[[int], bool]
) -> Assembly:
    groups: dict[tuple[str, str], dict[tuple[str, str], int]] = defaultdict(dict)
    signals = _numbered(_phases_settled(signals))
    for column, signal in signals.items():
        groups[signal.stem, signal.quantity][signal.phase, signal.part] = column
    phasors: dict[str, dict[str, Phasor]] = {"v": {}, "i": {}}
    problems: dict[str, str] = {}
    for (stem, quantity), parts in groups.items():
        form = _best_form(parts, has_data)
        lone = [(part, c) for (phase, part), c in parts.items() if (phase, _PARTNERS[part]) not in parts]
        # One phase does not stand in for three of which a column has been lost.
        if form and not (lone and form[0] in SINGLE_PHASES):
            phases, polar, columns = form
            units, names = zip(*((signals[c].unit, headings[c]) for c in columns), strict=True)
            phasors[quantity][stem] = Phasor(stem, phases, polar, columns, units, names)
        elif lone:
            part, column = lone[0]
            twice = stem.endswith(" #2")
            cause = (
                "appears twice" if twice else f"has no {_PART_WORDS[_PARTNERS[part]]} column to go with it"
            )
            problems[stem.removesuffix(" #2")] = f"the column {headings[column]!r} {cause}"
    terminals = []
    for name, current in phasors["i"].items():
        voltages = _voltages_for(name, phasors["v"], len(phasors["i"]))
        if len(voltages) == 1 and name not in problems:
            terminals.append(Terminal(name, voltages[0], current))
        else:
            rivals = " or ".join(repr(voltage.headings[0]) for voltage in voltages[:4])
            cause = f"may go with the voltage {rivals}" if rivals else "has no voltage to go with it"
            problems.setdefault(name, f"the current {current.headings[0]!r} {cause}")
    for name in phasors["v"].keys() - {terminal.voltage.name for terminal in terminals}:
        problems.setdefault(
            name, f"the voltage {phasors['v'][name].headings[0]!r} has no current to go with it"
        )
    return Assembly(tuple(terminals), problems)


def _phases_settled(signals: Mapping[int, Signal]) -> dict[int, Signal]:
    """R is a phase beside Y or T, and the receiving end beside S. 1 is a phase beside 3, else a sequence."""
    letters: dict[tuple[str, ...], set[str]] = defaultdict(set)
    spelling: dict[tuple[str, ...], str] = {}
    for signal in signals.values():
        letters[words(signal.stem)].add(signal.phase)
        spelling.setdefault(words(signal.stem), signal.stem)
    settled = {}
    for column, signal in signals.items():
        seen, stem, phase = letters[words(signal.stem)], spelling[words(signal.stem)], signal.phase
        order = next((order for order in ("ryb", "rst", "123") if order[1 + (order != "ryb")] in seen), "")
        if phase and phase in order:
            phase = "abc"[order.index(phase)]
        elif phase in ("s", "r") and ("s" in seen or not stem):
            stem, phase = f"{stem} {_END_NAMES[phase]}".strip(), ""
        settled[column] = replace(signal, stem=end_name(stem), phase={"1": "p", "r": "a"}.get(phase, phase))
    return settled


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
    parts: Mapping[tuple[str, str], int], has_data: Callable[[int], bool]
) -> tuple[tuple[str, ...], bool, tuple[int, ...]] | None:
    forms = [
        (phases, pair[0] == "mag", tuple(parts[phase, part] for phase in phases for part in pair))
        for phases in _FORMS
        for pair in (("mag", "ang"), ("re", "im"))
        if all((phase, part) in parts for phase in phases for part in pair)
    ]
    if len(forms) > 1:
        return next((form for form in forms if all(map(has_data, form[2][::2]))), forms[0])
    return forms[0] if forms else None


def _voltages_for(current: str, voltages: Mapping[str, Phasor], currents: int) -> list[Phasor]:
    """The voltage of the same name, or else those whose names are most like the current's."""
    if current in voltages:
        return [voltages[current]]
    if current in ENDS:
        return []
    if len(voltages) == 1 and (currents == 1 or "" in voltages):
        return list(voltages.values())
    own = words(current)

    def likeness(name: str) -> tuple[int, int]:
        other = words(name)
        start = sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], zip(own, other, strict=False)))
        return start, len(set(own) & set(other))

    scores = {name: likeness(name) for name in voltages}
    best = max(scores.values(), default=(0, 0))
    return [voltages[name] for name, score in scores.items() if score == best and best > (0, 0)]
