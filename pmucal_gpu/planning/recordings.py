"""Which recording is which line's. Names propose, the readings must agree, and a tie is never broken."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from pmucal_gpu.checks.inspection import first_frames
from pmucal_gpu.checks.matching import FirstFrames, matches
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.io.files import expand
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.source import Source
from pmucal_gpu.planning.case import Branch, Bus, Case
from pmucal_gpu.planning.mentions import Gazetteer, Reading, words_of
from pmucal_gpu.planning.tables import some

# A model's X is seldom wrong by more than the cube is wide, and biases add a little.
_X_RATIO = 1.35
_KV_RATIO = 1.15
_MOST_PAIRS_TRIED = 400
_ROLES = ("sending", "receiving")


@dataclass(frozen=True, eq=False)
class _End:
    """One terminal of one file. `name` is empty where the file needs none to find it."""

    path: Path
    name: str
    frames: FirstFrames
    reading: Reading
    # "sending" or "receiving", where that is all that tells it from its partner, and `reading` is the file's.
    role: str = ""
    # Whether its partner in that role lies in another file.
    is_alone: bool = False

    def __str__(self) -> str:
        return f"{self.name} in {self.path}" if self.name else str(self.path)


@dataclass(frozen=True)
class Found:
    sending: _End
    receiving: _End
    # Whether the sending end is at the branch's second bus.
    is_turned: bool = False

    def spelled_out(self, branch: Branch) -> int:
        """How many of its two ends are named for the line, and not just for their station."""
        readings = (self.sending.reading, self.receiving.reading)
        return sum(reading.names_both(branch) or reading.is_name_of(branch) for reading in readings)

    def cells(self, folder: Path) -> dict[str, str]:
        """The manifest's cells, with paths that start from its folder."""
        cells = {"file": _relative(self.sending.path, folder)}
        if self.receiving.path != self.sending.path:
            cells["file_r"] = _relative(self.receiving.path, folder)
        return cells | {"sending": self.sending.name, "receiving": self.receiving.name}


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
        ends += _named_ends(gazetteer, path, [(view.name, frames) for view, frames in terminals])
    return ends, unreadable


def _named_ends(gazetteer: Gazetteer, path: Path, terminals: list[tuple[str, FirstFrames]]) -> list[_End]:
    """The file's name speaks for terminals that have no telling name of their own."""
    stem = re.sub(r"\.[A-Za-z]\w*(\.gz)?$", "", path.name)
    of_file = gazetteer.read(stem)
    if sorted(name for name, _ in terminals) == sorted(_ROLES):
        return [_End(path, "", frames, of_file, role) for role, frames in terminals]
    if len(terminals) == 1:
        ((name, frames),) = terminals
        if gazetteer.read(name).has_place_name:
            return [_End(path, "", frames, gazetteer.read(f"{name} {stem}"))]
        if suffix := re.fullmatch(r"(.*)[\W_](?:(s|send|sending)|r|recv|receiving)", stem, re.IGNORECASE):
            role = "sending" if suffix[2] else "receiving"
            return [_End(path, "", frames, gazetteer.read(suffix[1]), role, is_alone=True)]
        return [_End(path, "", frames, of_file if of_file.buses else gazetteer.read(name))]
    ends = [_End(path, name, frames, gazetteer.read(name)) for name, frames in terminals]
    if len(ends) == 2 and len(of_file.buses) > 1:
        # PMU 1 and PMU 2 are not buses 1 and 2, if their file is named for another line.
        return [
            end if end.reading.buses.keys() & of_file.buses else replace(end, reading=Reading((), {}))
            for end in ends
        ]
    return ends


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
        claims, pairs = [], list(self._named_pairs(branch))
        for pair in pairs:
            ends = [pair.sending, pair.receiving]
            crowded = f"is one of too many named like {branch.name}" if len(pairs) > _MOST_PAIRS_TRIED else ""
            if objection := crowded or self._wrong_circuit(branch, ends) or _disagreement(branch, pair):
                self._objections = dict.fromkeys(ends, objection) | self._objections
            else:
                claims.append(pair)
        # A name that spells the line out counts for more than one that only gives the station.
        best = max((pair.spelled_out(branch) for pair in claims), default=0)
        return [pair for pair in claims if pair.spelled_out(branch) == best]

    def _named_pairs(self, branch: Branch) -> Iterator[Found]:
        keys = [bus.key for bus in branch.ends]
        keys += [word for segment in branch.segments for word in words_of(segment.name)[:1]]
        near = list(dict.fromkeys(end for key in keys for end in self._ends.get(key, ())))
        near = [end for end in near if self._named.get(end.reading.words, branch) is branch]
        for first, second in product(*([end for end in near if end.role == role] for role in _ROLES)):
            reading = first.reading
            if reading != second.reading or (
                first.path != second.path and not (first.is_alone and second.is_alone)
            ):
                continue
            is_named = reading.is_name_of(branch)
            start = reading.first(branch.ends) if is_named or reading.names_both(branch) else None
            if start or reading.words == words_of(branch.name):
                yield Found(first, second, is_turned=start == branch.ends[1])
            elif is_named:
                self.object([first, second], f"is named for {branch.name}, but not for its sending end")
        at_buses = [[end for end in near if self._is_at(end, bus, branch)] for bus in branch.ends]
        yield from (Found(sending, receiving) for sending, receiving in product(*at_buses))

    def _is_at(self, end: _End, bus: Bus, branch: Branch) -> bool:
        """Whether its name starts from this bus, and leads to no other line's far end."""
        reading = end.reading
        if end.role or reading.first(branch.ends) != bus:
            return False
        own = reading.buses[bus.key]
        if any(runs[0].start < own[0].start for runs in reading.buses.values()):
            return False
        others = (run for key in self._neighbours[bus.key] for run in reading.buses.get(key, ()))
        return reading.names_both(branch) or all(run in own for run in others)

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
        # The model's reactors may be switched out, and may draw more than the line's charging when in.
        shown = matches([pair.sending.frames, pair.receiving.frames]) or matches(
            _less_reactors(branch.line, pair)
        )
    # Where just two lines meet, the other one's terminal reads the same current reversed.
    if not shown or (pair.spelled_out(branch) < 2 and _power(pair.sending) * _power(pair.receiving) > 0):
        return f"the names suggest {branch.name}, but the first frames are not those of one line's two ends"
    ratios = {_KV_RATIO: shown[0].kv / branch.line.kv, _X_RATIO: shown[0].x_ohm / branch.line.x_ohm}
    # Voltages between phases make 230 kV look like 400 kV, and X as much too high.
    if any(all(1 / most < ratio / scale < most for most, ratio in ratios.items()) for scale in (1, 3**0.5)):
        return ""
    return (
        f"the names suggest {branch.name}, of {branch.line.kv:g} kV and X = {branch.line.x_ohm:.4g} Ω, "
        f"but the readings show {shown[0].kv:g} kV and {shown[0].x_ohm:.4g} Ω"
    )


def _less_reactors(line: Line, pair: Found) -> list[FirstFrames]:
    ends = (pair.receiving, pair.sending) if pair.is_turned else (pair.sending, pair.receiving)
    return [
        replace(end.frames, current=end.frames.current + 1j * mvar / line.kv**2 * end.frames.voltage)
        for end, mvar in zip(ends, (line.reactor_s_mvar, line.reactor_r_mvar), strict=True)
    ]


def _power(end: _End) -> float:
    return float(np.median((end.frames.voltage * end.frames.current.conj()).real))


def _relative(path: Path, folder: Path) -> str:
    try:
        relative = Path(os.path.relpath(path.parent.resolve() / path.name, folder.resolve())).as_posix()
    except ValueError:
        # It lies on another drive.
        return str(path.absolute())
    # A leading ~ would be a home folder, and a leading = a formula.
    return relative if relative[0].isalnum() or relative[0] == "." else f"./{relative}"
