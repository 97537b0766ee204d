"""Which phasors are phases and which are sequences: by their labels, and by the data where those mislead."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.io.names import Signal, end_name, shared_start, words
from pmucal_gpu.io.status import quoted
from pmucal_gpu.model.channels import PHASES

# A column's first values, NaN where there is none.
Sampler = Callable[[int], Floats]

PARTNERS = {"mag": "ang", "ang": "mag", "re": "im", "im": "re"}
# The labels of phases A, B and C, each set under those that tell it from ends, sequences and other sets.
_PHASE_LABELS = {"xyz": "xyz", "uv": "uvw", "rw": "rwb", "y": "ryb", "t": "rst", "3": "123", "48": "048"}
_NAME_ENDINGS = [
    labels.split()
    for labels in ("a b c", "r y b", "r s t", "u v w", "l1 l2 l3", "red yellow blue", "red white blue")
]
_LAST_WORD = re.compile(r"(?:(.*?)[\W_]+)?([^\W_]+)")
# The zero and negative sequence of a live system are smaller than this share of the positive.
_RESIDUAL = 0.2


@dataclass(eq=False)
class _Pair:
    """The two columns of one phasor, and what they are taken to be so far."""

    columns: tuple[int, int]
    signals: tuple[Signal, Signal]
    sample: Sampler
    stem: str
    phase: str
    by_data: bool = False

    @property
    def quantity(self) -> str:
        return self.signals[0].quantity

    @cached_property
    def _parts(self) -> Floats:
        parts = np.array([self.sample(column) for column in self.columns])
        return np.where(np.abs(parts) < 1e12, parts, np.nan)

    @cached_property
    def size(self) -> float:
        first, second = self._parts
        sizes = first if self.signals[0].part == "mag" else np.hypot(first, second)
        return _usual(sizes[sizes > 0]) * (1e3 if self.signals[0].unit.startswith("k") else 1)

    @cached_property
    def may_be_radians(self) -> bool:
        return self.signals[1].unit != "deg" and not np.any(np.abs(self._parts[1]) > 6.3)

    def direction(self, radians: bool) -> Complexes:
        first, second = self._parts
        angle = second if radians or self.signals[1].unit == "rad" else np.radians(second)
        angle = angle if self.signals[0].part == "mag" else np.arctan2(second, first)
        return np.where(first != 0, np.exp(1j * angle), np.nan)


def settle_phases(
    signals: Mapping[int, Signal], headings: Sequence[str], sample: Sampler
) -> tuple[dict[int, Signal], dict[int, Finding]]:
    """Signals whose phases are a, b, c and p, and for each column that the data decided, what it decided."""
    signals = _by_labels(signals)
    pairs = _pairs(signals, sample)
    _by_name_endings(pairs)
    _by_spacing(pairs)
    _by_size(pairs)
    settled = dict(signals)
    findings: dict[int, Finding] = {}
    decided: dict[tuple[str, str], list[_Pair]] = defaultdict(list)
    for pair in pairs:
        settled |= {c: replace(signals[c], stem=end_name(pair.stem), phase=pair.phase) for c in pair.columns}
        if pair.by_data:
            decided[pair.stem, pair.quantity].append(pair)
    for family in decided.values():
        phases = [headings[pair.columns[0]] for pair in family if pair.phase in PHASES]
        positive = [headings[pair.columns[0]] for pair in family if pair.phase == "p"]
        said = [f"{quoted(phases, 6)} as phases A, B and C"] * bool(phases)
        said += [f"{quoted(positive)} as the positive sequence"] * bool(positive)
        message = (
            f"The labels do not tell phases from sequences, so the readings decided: {'; '.join(said)}. "
            "--map sets it."
        )
        findings |= {pair.columns[0]: Finding("phase_choice", message, "note") for pair in family}
    return settled, findings


def _by_labels(signals: Mapping[int, Signal]) -> dict[int, Signal]:
    """R is a phase beside Y or T, and the receiving end beside S. 1 is a phase beside 3, else a sequence."""
    labels: dict[tuple[str, ...], set[str]] = defaultdict(set)
    spelling: dict[tuple[str, ...], str] = {}
    for signal in signals.values():
        labels[words(signal.stem)].add(signal.phase)
        spelling.setdefault(words(signal.stem), signal.stem)
    settled = {}
    for column, signal in signals.items():
        seen, stem, phase = labels[words(signal.stem)], spelling[words(signal.stem)], signal.phase
        order = next(([*order] for marks, order in _PHASE_LABELS.items() if {*marks} <= seen), [])
        if phase in order:
            phase = PHASES[order.index(phase)]
        elif phase in ("s", "r") and ("s" in seen or not stem):
            stem, phase = f"{stem} {end_name(phase)}".strip(), ""
        phase = {"1": "p", "2": "n", "0": "z", "r": "a"}.get(phase, phase)
        settled[column] = replace(signal, stem=end_name(stem), phase=phase, numbered=signal.phase.isdigit())
    return settled


def _pairs(signals: Mapping[int, Signal], sample: Sampler) -> list[_Pair]:
    """In the file's order. Of headings that repeat, the first magnitude goes with the first angle."""
    found: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for column, signal in signals.items():
        found[signal.stem, signal.quantity, signal.phase, signal.part].append(column)
    pairs = [
        _Pair((first, second), (signals[first], signals[second]), sample, stem, phase)
        for (stem, quantity, phase, part), columns in found.items()
        if part in ("mag", "re")
        for first, second in zip(
            columns, found.get((stem, quantity, phase, PARTNERS[part]), ()), strict=False
        )
    ]
    return sorted(pairs, key=lambda pair: pair.columns)


def _by_name_endings(pairs: Sequence[_Pair]) -> None:
    """Names that end in A, B and C are three stations, unless two of their phasors lie 120° apart."""
    families: dict[str, list[tuple[str, _Pair]]] = defaultdict(list)
    for pair in pairs:
        if not pair.phase and (name := _LAST_WORD.fullmatch(pair.signals[0].stem)):
            families[name[1] or ""].append(({"sending": "s", "receiving": "r"}.get(name[2], name[2]), pair))
    for stem, family in families.items():
        labels = max(_NAME_ENDINGS, key=lambda labels: len({*labels} & {end.lower() for end, _ in family}))
        own = [(labels.index(end.lower()), pair) for end, pair in family if end.lower() in labels]
        voltages = [pair for _, pair in own if pair.quantity == "v"][:3]
        currents = [pair for _, pair in own if pair.quantity == "i"][:3]
        radians = len(voltages) > 1 and all(pair.may_be_radians for _, pair in own)
        apart = any(_apart(a, b, radians) for a, b in combinations(voltages, 2))
        if apart or _balanced(voltages) or (not voltages and _balanced(currents)):
            for place, pair in own:
                pair.stem, pair.phase = stem, PHASES[place]


def _by_spacing(pairs: Sequence[_Pair]) -> None:
    """Three neighbours of one size that lie 120° apart are phases, whatever they are called."""
    phased = {(pair.stem, pair.quantity) for pair in pairs if pair.phase == "a"}
    runs: dict[tuple[str, str], list[_Pair]] = defaultdict(list)
    for pair in pairs:
        if pair.phase in ("", "p", "n", "z") and (pair.stem, pair.quantity) not in phased:
            runs[pair.quantity, pair.signals[0].station].append(pair)
    for (quantity, station), run in sorted(runs.items(), reverse=True):
        # Three lines' currents may lie 120° apart by chance, so their names must agree or the voltages lead.
        led = quantity == "v" or any(pair.by_data for pair in runs.get(("v", station), ()))
        for at in range(len(run) - 2):
            three = run[at : at + 3]
            stem = shared_start([pair.stem for pair in three])
            named = all(pair.stem == stem for pair in three)
            if any(pair.by_data for pair in three) or not (named or led):
                continue
            if _balanced(three, uneven=named and led and quantity == "i"):
                if "".join(sorted(pair.stem[-1:].lower() for pair in three)) in ("abc", "123"):
                    three.sort(key=lambda pair: pair.stem[-1].lower())
                for pair, phase in zip(three, PHASES, strict=True):
                    pair.stem, pair.phase, pair.by_data = stem, phase, True
        for at, first in enumerate(run):
            if first.by_data and first.phase == "a":
                _adopt_sequences(run[at : at + 3], [*run[at + 3 : at + 6], *run[max(at - 3, 0) : at][::-1]])


def _adopt_sequences(phases: Sequence[_Pair], neighbours: Sequence[_Pair]) -> None:
    """Beside three phases, a phasor of their size and in line with phase A is their positive sequence."""
    first, size = phases[0], sum(pair.size for pair in phases) / 3
    for pair in neighbours:
        named = pair.stem == first.stem
        # Under a name of its own it may be another bus's voltage, so it must match closely.
        akin = pair.quantity == "v" and first.stem and first.stem == shared_start([pair.stem, first.stem])
        if pair.by_data or not (named or akin):
            continue
        in_line = _cosine(pair, first, all(own.may_be_radians for own in (pair, *phases))) > 0.98
        if in_line and abs(pair.size / size - 1) < (0.2 if named else 0.001):
            pair.stem, pair.phase, pair.by_data = first.stem, "p", True
        elif named and pair.size < _RESIDUAL * size:
            pair.phase = "n"


def _by_size(pairs: Sequence[_Pair]) -> None:
    """Among sequences, the positive is much the largest. So V1 beside a tiny V2 and V3 is no phase."""
    families: dict[tuple[str, str], list[_Pair]] = defaultdict(list)
    for pair in pairs:
        if pair.phase in ("", "p", "n", "z") or (pair.signals[0].numbered and not pair.by_data):
            families[pair.stem, pair.quantity].append(pair)
    sequenced = set()
    for (stem, quantity), family in sorted(families.items(), key=lambda item: item[0][1] == "i"):
        # A current may be small in its own right, so it is doubted only where its voltage was.
        if len(family) < 2 or (quantity == "i" and stem not in sequenced):
            continue
        largest = max(pair.size for pair in family)
        large = [pair for pair in family if not 0 < pair.size < _RESIDUAL * largest]
        if len(large) == 1 and [pair for pair in family if pair.phase in ("", "p")] != large:
            sequenced.add(stem)
            for pair in family:
                pair.phase, pair.by_data = ("p", True) if pair in large else ("n", False)


def _balanced(three: Sequence[_Pair], uneven: bool = False) -> bool:
    """`uneven` allows for the currents of a light load."""
    if len(three) != 3 or not _alike(three, 3 if uneven else 1.5):
        return False
    units = (False, True) if all(pair.may_be_radians for pair in three) else (False,)
    return any(all(_apart(a, b, radians, uneven) for a, b in combinations(three, 2)) for radians in units)


def _alike(pairs: Sequence[_Pair], ratio: float) -> bool:
    return 0 < max(pair.size for pair in pairs) < ratio * min(pair.size for pair in pairs)


def _apart(first: _Pair, second: _Pair, radians: bool, uneven: bool = False) -> bool:
    """Whether two phasors lie about 120° apart."""
    return abs(_cosine(first, second, radians) + 0.5) < (0.45 if uneven else 0.25)


def _cosine(first: _Pair, second: _Pair, radians: bool) -> float:
    return _usual((first.direction(radians) * second.direction(radians).conj()).real)


def _usual(values: Floats) -> float:
    """The median, or 0 of nothing."""
    values = np.sort(values[np.isfinite(values)])
    return float(values[len(values) // 2]) if len(values) else 0.0
