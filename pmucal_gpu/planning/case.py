"""What a network model says of its branches and buses, whatever its format."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Self

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.text import LINE_UNITS
from pmucal_gpu.model.line import BASE_MVA, Line

# PSS/E's own threshold for a branch of no impedance, in per unit on 100 MVA.
_JUMPER_PU = 1e-4
_LONGEST_NAME = 120


class Reason(StrEnum):
    """Why a branch is not in the manifest."""

    TRANSFORMER = "transformer"
    SWITCH = "switching device"
    OUT_OF_SERVICE = "out of service"
    UNKNOWN_BUS = "a bus is not in the model"
    ONE_BUS = "both ends at one bus"
    NO_KV = "the model gives no base kV for a bus"
    NO_BOUNDARY_SET = "its BaseVoltage is missing, as when the boundary set (EQ_BD) is"
    DIFFERENT_KV = "ends at different kV"
    SERIES_COMPENSATOR = "series capacitor or compensator"
    TIE = "tie or reactor, with no R and B or next to no X"
    EQUIVALENT = "equivalent, or negative R or B"
    NO_IMPEDANCE = "no R and X given"
    OUT_OF_RANGE = "values that no line has"
    REPEATED = "listed more than once"
    PART = "part of a line, ending at a border or a tap"
    FILTERED = "outside the kV range"


@dataclass(frozen=True, slots=True)
class Bus:
    """`key` is its number or mRID. `label` is unique, and `names` are what a recording may call it."""

    key: str
    label: str
    kv: float = 0.0
    names: tuple[str, ...] = ()
    in_service: bool = True
    known: bool = True


@dataclass(frozen=True, slots=True)
class Cell:
    """Where a number stands in the model's text, and how many Ω or µS one unit of it is."""

    start: int
    end: int
    unit: float
    # What must come first, where the record ends before this field.
    separator: str = ""


@dataclass(frozen=True, slots=True)
class Segment:
    """One of the CGMES objects that a line is made of."""

    mrid: str
    name: str
    values: dict[str, float]


@dataclass(frozen=True, kw_only=True, slots=True)
class Branch:
    """It has either a `line` or a `reason`."""

    name: str
    ends: tuple[Bus, ...]
    line: Line | None = None
    reason: Reason | None = None
    # The model's own ID of the circuit, where the format has one.
    circuit: str = ""
    has_conductance: bool = False
    cells: dict[str, Cell] = field(default_factory=dict)
    segments: tuple[Segment, ...] = ()

    @property
    def names(self) -> set[str]:
        """Its name, and the one that it had if its record has since been turned round."""
        if self.segments:
            return {self.name}
        return {self.name, numbered_name(self.ends[::-1], self.name.rpartition(" ckt ")[2])}

    def left_out(self, reason: Reason) -> Self:
        return replace(self, line=None, reason=reason)


@dataclass(frozen=True, kw_only=True)
class Case:
    path: Path
    format: str
    branches: tuple[Branch, ...]
    # The keys of the buses with a load, machine, shunt or converter, in service or not.
    occupied: frozenset[str]
    # Why `occupied` may lack some.
    doubt: str = ""

    @property
    def lines(self) -> list[Branch]:
        return [branch for branch in self.branches if branch.line]

    def left_out(self) -> dict[Reason, list[str]]:
        names = defaultdict(list)
        for branch in self.branches:
            if branch.reason:
                names[branch.reason].append(branch.name)
        return {reason: names[reason] for reason in Reason if reason in names}

    def between(self, min_kv: float, max_kv: float) -> Self:
        branches = (
            branch.left_out(Reason.FILTERED)
            if branch.line and not min_kv <= branch.line.kv <= max_kv
            else branch
            for branch in self.branches
        )
        return replace(self, branches=tuple(branches))

    def complete_buses(self) -> set[str]:
        """The keys of the buses at which listed lines meet, and nothing else."""
        if self.doubt:
            return set()
        lines = Counter(bus.key for branch in self.lines for bus in branch.ends)
        others = {bus.key for branch in self.branches if not branch.line for bus in branch.ends}
        # A line that ends in nothing feeds something that the model leaves out.
        return {key for key, count in lines.items() if count > 1} - others - self.occupied


def without_repeats(branches: list[Branch]) -> list[Branch]:
    """Of two records for one circuit, PSS/E lets the last stand, and other programs keep both."""
    counts = Counter(name for branch in branches for name in branch.names)
    return [branch.left_out(Reason.REPEATED) if counts[branch.name] > 1 else branch for branch in branches]


def tagged(kind: str, name: str, tag: str) -> str:
    """A name with the tag that makes it unique, in a form that no spreadsheet takes for a formula."""
    name = tidy(name)
    return f"{name} ({tag})" if name[:1].isalnum() else f"{kind} {name} ({tag})".replace("  ", " ")


def tidy(name: str) -> str:
    # Bytes that were not UTF-8 are most likely Western letters.
    name = re.sub(
        "[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 255]).decode("cp1252", "replace"), name
    )
    return " ".join("".join(mark if mark.isprintable() else " " for mark in name[:_LONGEST_NAME]).split())


def numbered_bus(number: int, name: str, kv: float, in_service: bool) -> Bus:
    key, name = str(number), tidy(name)
    if name in ("", key):
        return Bus(key, key, kv, (key,), in_service)
    return Bus(key, tagged("bus", name, key), kv, (key, name), in_service)


def unknown_bus(number: int) -> Bus:
    return Bus(str(number), str(number), known=False)


def numbered_name(ends: Iterable[Bus], circuit: str) -> str:
    """A spreadsheet would take the usual 1-2-1 for a date."""
    return f"{' - '.join(bus.label for bus in ends)} ckt {circuit}"


def per_unit_branch(
    branch: Branch, base_mva: float, values: dict[str, float], shunts: tuple[float, float] = (0.0, 0.0)
) -> Branch:
    """Complete a branch from `values`, cells and the susceptance at each end, all in per unit."""
    first, second = branch.ends
    if not branch.reason and first.known and second.known and min(first.kv, second.kv) <= 0:
        return branch.left_out(Reason.NO_KV)
    ohm = first.kv * first.kv / base_mva
    units = dict(zip(LINE_UNITS, (ohm, ohm, 1e6 / ohm if ohm else 0.0), strict=True))
    cells = {name: replace(cell, unit=cell.unit * units[name]) for name, cell in branch.cells.items()}
    physical = {name: values[name] * unit for name, unit in units.items()}
    physical |= {"reactor_s_mvar": -shunts[0] * base_mva, "reactor_r_mvar": -shunts[1] * base_mva}
    return judged(replace(branch, cells=cells), first.kv, physical, kv_tolerance=1e-3)


def judged(branch: Branch, kv: float, values: dict[str, float], kv_tolerance: float) -> Branch:
    """The branch with its line, or with the reason why it is none."""
    first, second = branch.ends
    r_ohm, x_ohm, b_us = (values[name] for name in LINE_UNITS)
    faults = {
        Reason.UNKNOWN_BUS: not (first.known and second.known),
        Reason.OUT_OF_SERVICE: not (first.in_service and second.in_service),
        Reason.ONE_BUS: first.key == second.key,
        Reason.NO_KV: kv <= 0,
        Reason.DIFFERENT_KV: any(bus.kv and abs(bus.kv - kv) > kv_tolerance * kv for bus in branch.ends),
        Reason.SERIES_COMPENSATOR: x_ohm < 0,
        Reason.EQUIVALENT: r_ohm < 0 or b_us < 0,
        Reason.TIE: not x_ohm or (not b_us and (not r_ohm or x_ohm <= _JUMPER_PU * kv * kv / BASE_MVA)),
    }
    if reason := branch.reason or next((reason for reason, found in faults.items() if found), None):
        return branch.left_out(reason)
    try:
        return replace(branch, line=Line(kv=kv, **values))
    except InputError:
        return branch.left_out(Reason.OUT_OF_RANGE)
