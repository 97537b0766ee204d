"""Which recording is which line's. Names propose, the readings must agree, and a tie is never broken."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

from pmucal_gpu.checks.inspection import first_frames
from pmucal_gpu.checks.matching import FirstFrames, matches
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.io.files import expand
from pmucal_gpu.options.source import Source
from pmucal_gpu.planning.case import Branch, Bus, Case
from pmucal_gpu.planning.mentions import Gazetteer, Reading, words_of
from pmucal_gpu.planning.tables import some

# A model's X is seldom wrong by more than the cube is wide, and biases add a little.
_X_RATIO = 1.35
_KV_RATIO = 1.15
_MOST_PAIRS_TRIED = 400


@dataclass(frozen=True, eq=False)
class _End:
    """One terminal of one file, which holds `siblings` of them."""

    path: Path
    name: str
    position: int
    siblings: int
    frames: FirstFrames
    reading: Reading
    # Whether it has no telling name of its own, so that the file's name speaks for it.
    by_file: bool

    def __str__(self) -> str:
        return str(self.path) if self.siblings == 1 or self.is_plain else f"{self.name} in {self.path}"

    @property
    def is_plain(self) -> bool:
        """The sending or the receiving end of a file that is all about one line."""
        return self.by_file and self.siblings == 2


@dataclass(frozen=True)
class Found:
    sending: _End
    receiving: _End
    # Whether the sending end is at the branch's second bus.
    is_turned: bool = False

    def cells(self, folder: Path) -> dict[str, str]:
        """The manifest's cells, with paths that start from its folder."""
        cells = {"file": _relative(self.sending.path, folder)}
        if self.receiving.path != self.sending.path:
            cells["file_r"] = _relative(self.receiving.path, folder)
        ends = {"sending": self.sending, "receiving": self.receiving}
        return cells | {side: end.name for side, end in ends.items() if end.siblings > 1 and not end.is_plain}


def match_recordings(
    case: Case, lines: Sequence[Branch], names: Sequence[str], ignored: Sequence[Path], progress: Progress
) -> tuple[dict[str, Found], list[str]]:
    """The recordings by their line's name, and a sentence on each file or terminal that is left over."""
    if not names:
        return {}, []
    ends, unreadable = _read_ends(case, names, ignored, progress)
    matcher = _Matcher(case, ends)
    # Lines outside the kV range are not listed, but may have the better claim to a recording.
    claims = {branch.name: matcher.claims(branch) for branch in case.lines}
    claimants: dict[_End, set[str]] = defaultdict(set)
    for name, pairs in claims.items():
        for pair in pairs:
            claimants[pair.sending].add(name)
            claimants[pair.receiving].add(name)
    found, listed = {}, {branch.name for branch in lines}
    for name, pairs in claims.items():
        involved = [end for pair in pairs for end in (pair.sending, pair.receiving)]
        if len(rivals := {rival for end in involved for rival in claimants[end]}) > 1:
            matcher.object(involved, f"fits more than one line: {some(sorted(rivals))}")
        elif len(pairs) > 1:
            matcher.object(involved, f"is one of several recordings that fit {name}")
        elif name not in listed:
            matcher.object(involved, f"fits {name}, which is outside the kV range")
        elif pairs:
            found[name] = pairs[0]
    used = {end for pair in found.values() for end in (pair.sending, pair.receiving)}
    left = (f"{end}: {matcher.objection(end)}." for end in ends if end not in used)
    return found, [*unreadable, *dict.fromkeys(left)]


def _read_ends(
    case: Case, names: Sequence[str], ignored: Sequence[Path], progress: Progress
) -> tuple[list[_End], list[str]]:
    gazetteer = Gazetteer({bus for branch in case.branches for bus in branch.ends})
    files = {path.resolve(): path for name in names for path in expand(name)}
    paths = [path for resolved, path in files.items() if resolved not in map(Path.resolve, ignored)]
    ends, unreadable = [], []
    for done, path in enumerate(paths):
        progress("Reading recordings", done, len(paths))
        try:
            terminals = [
                (view, frames) for view, frames in first_frames(Source(file=str(path))) if view.current
            ]
        except InputError as error:
            unreadable.append(str(error))
            continue
        if not terminals:
            unreadable.append(f"{path}: shows no voltage with a current. `pmucal inspect` says why.")
        stem = gazetteer.read(re.sub(r"\.[A-Za-z]\w*(\.gz)?$", "", path.name))
        own = [gazetteer.read(view.name) for view, _ in terminals]
        by_file = len(terminals) <= 2 and not any(reading.buses for reading in own)
        # A lone terminal called PMU 1 says less than its file's name does.
        by_file |= len(terminals) == 1 and len(stem.buses) >= len(own[0].buses)
        ends += [
            _End(path, view.name, at, len(terminals), frames, stem if by_file else own[at], by_file)
            for at, (view, frames) in enumerate(terminals)
        ]
    return ends, unreadable


class _Matcher:
    def __init__(self, case: Case, ends: Sequence[_End]) -> None:
        self._objections: dict[_End, str] = {}
        self._named = {words_of(branch.name): branch for branch in case.lines}
        self._circuits = Counter(frozenset(bus.key for bus in branch.ends) for branch in case.branches)
        self._neighbours: dict[str, set[str]] = defaultdict(set)
        for branch in case.branches:
            for bus in branch.ends:
                self._neighbours[bus.key] |= {other.key for other in branch.ends}
        # By a bus's key, or by one word of a name.
        self._ends: dict[str, list[_End]] = defaultdict(list)
        for end in ends:
            for key in {*end.reading.buses, *end.reading.words}:
                self._ends[key].append(end)

    def object(self, ends: Sequence[_End], reason: str) -> None:
        self._objections |= dict.fromkeys(ends, reason)

    def objection(self, end: _End) -> str:
        if end.reading.buses:
            return self._objections.get(end, "no other terminal's name makes a line of the model with it")
        return self._objections.get(end, "its name has no bus or line of the model in it")

    def claims(self, branch: Branch) -> list[Found]:
        """The pairs of terminals on which this line's names and values agree."""
        claims = []
        for pair in list(self._named_pairs(branch))[:_MOST_PAIRS_TRIED]:
            ends = [pair.sending, pair.receiving]
            if objection := self._wrong_circuit(branch, ends) or _disagreement(branch, pair):
                self._objections = dict.fromkeys(ends, objection) | self._objections
            else:
                claims.append(pair)
        return claims

    def _named_pairs(self, branch: Branch) -> Iterator[Found]:
        keys = [bus.key for bus in branch.ends]
        keys += [word for segment in branch.segments for word in words_of(segment.name)[:1]]
        near = list(dict.fromkeys(end for key in keys for end in self._ends.get(key, ())))
        near = [end for end in near if self._named.get(end.reading.words, branch) is branch]
        for first, second in product((end for end in near if end.is_plain), repeat=2):
            if first.path == second.path and first.position < second.position:
                reading = first.reading
                start = (
                    reading.first(branch.ends)
                    if reading.names_both(branch) or reading.is_name_of(branch)
                    else None
                )
                if start or reading.words == words_of(branch.name):
                    yield Found(first, second, is_turned=start == branch.ends[1])
                elif reading.is_name_of(branch):
                    self.object([first, second], f"is named for {branch.name}, but not for its sending end")
        at_buses = [[end for end in near if self._is_at(end, bus, branch)] for bus in branch.ends]
        yield from (Found(sending, receiving) for sending, receiving in product(*at_buses))

    def _is_at(self, end: _End, bus: Bus, branch: Branch) -> bool:
        """Whether its name starts from this bus, and leads to no other line's far end."""
        reading = end.reading
        if end.is_plain or reading.first(branch.ends) != bus:
            return False
        own = reading.buses[bus.key]
        others = [
            run for key in self._neighbours[bus.key] for run in reading.buses.get(key, ()) if run not in own
        ]
        if any(run.start < own[0].start for run in others):
            return False
        return reading.names_both(branch) or not others

    def _wrong_circuit(self, branch: Branch, ends: Sequence[_End]) -> str:
        has_parallel = self._circuits[frozenset(bus.key for bus in branch.ends)] > 1
        for reading in (end.reading for end in ends):
            if reading.is_name_of(branch):
                continue
            stated, circuit = reading.circuit(branch), branch.circuit.casefold()
            if has_parallel and not (stated and circuit):
                between = " and ".join(bus.label for bus in branch.ends)
                return f"parallel circuits join {between}, and the names do not say which this is"
            if stated and stated.lstrip("0") != (circuit.lstrip("0") or "1"):
                return f"its name says circuit {stated}, where the model has {branch.name}"
        return ""


def _disagreement(branch: Branch, pair: Found) -> str:
    assert branch.line
    with np.errstate(all="ignore"):
        shown = matches([pair.sending.frames, pair.receiving.frames])
    if not shown:
        return f"the names suggest {branch.name}, but the first frames are not those of one line's two ends"
    ratios = {_KV_RATIO: shown[0].kv / branch.line.kv, _X_RATIO: shown[0].x_ohm / branch.line.x_ohm}
    # Voltages between phases make 230 kV look like 400 kV, and X as much too high.
    if any(all(1 / most < ratio / scale < most for most, ratio in ratios.items()) for scale in (1, 3**0.5)):
        return ""
    return (
        f"the names suggest {branch.name}, of {branch.line.kv:g} kV and X = {branch.line.x_ohm:.4g} Ω, "
        f"but the readings show {shown[0].kv:g} kV and {shown[0].x_ohm:.4g} Ω"
    )


def _relative(path: Path, folder: Path) -> str:
    try:
        relative = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:
        # It lies on another drive.
        return str(path.absolute())
    # A leading ~ would be a home folder, and a leading = a formula.
    return relative if relative[0].isalnum() or relative[0] == "." else f"./{relative}"
