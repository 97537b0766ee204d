"""Every sentence of the network step, each with its code."""

from collections.abc import Sequence
from enum import Enum

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import counted, listed
from pmucal_gpu.model.channels import PHASES
from pmucal_gpu.network.labels import Relabelled
from pmucal_gpu.network.members import Constraint, End
from pmucal_gpu.network.types import LeftOut, NetworkLine

_MEASURE_WORDS = {"v_mag": "voltage magnitudes", "i_mag": "current magnitudes", "angle": "angles"}
_UNFIT_WORDS = {
    "no_estimate": "It has no refined estimate.",
    "few_frames": "It has too few frames.",
    "wrong_bus": "It needs two different buses.",
}


class Unbalanced(Enum):
    """Why a bus's currents are not balanced."""

    ONE_LINE = "only one line is listed there"
    LINE_LEFT_OUT = "line {} is left out"
    NO_OVERLAP = "its lines share too few frames"
    NO_CURRENT = "its lines carry next to no current"
    NOT_ZERO = "its currents do not sum to zero. A branch is not measured, or a bus label is wrong"


def unfit_line(line: NetworkLine, code: str) -> LeftOut:
    """A code that is the line's own status is explained by its verdict."""
    message = f"Line {line.name} is left out. {_UNFIT_WORDS.get(code, line.result.verdict)}"
    return LeftOut(line=line.name, bus=None, code=code, message=message)


def crowded_bus(bus: str, lines: int, most: int) -> LeftOut:
    message = f"Bus {bus} has {lines} lines, and at most {most} are tied at one bus."
    return LeftOut(line=None, bus=bus, code="crowded_bus", message=message)


def unbalanced_bus(bus: str, cause: Unbalanced, line: str = "") -> LeftOut:
    code = "no_overlap" if cause is Unbalanced.NO_OVERLAP else "unbalanced_bus"
    message = f"The balance at bus {bus} is not used: {cause.value.format(line)}."
    return LeftOut(line=None, bus=bus, code=code, message=message)


def no_overlap(end: End) -> LeftOut:
    message = f"Line {end.name} shares too few frames with the other lines at bus {end.bus}."
    return LeftOut(line=end.name, bus=end.bus, code="no_overlap", message=message)


def other_voltage(end: End, others: list[str], *, is_alone: bool) -> LeftOut:
    if is_alone:
        code, cause = "wrong_bus", "A bus label is wrong, the bus is split, or one line's VTs err alike."
    else:
        code, cause = "split_bus", "The bus seems to be split, so each part is tied by itself."
    message = f"Line {end.name} does not see the voltage that {listed(others)} saw at bus {end.bus}. {cause}"
    return LeftOut(line=end.name, bus=end.bus, code=code, message=message)


def loop_conflict(constraint: Constraint) -> LeftOut:
    what, names = "balance" if constraint.quantity == "i" else "tie", _names(constraint.ends)
    message = (
        f"The {what} of {names} at bus {constraint.bus} is not used: it contradicts its loop of lines. "
        "A bus on that loop is split or labelled wrongly, or a line there is not a plain line."
    )
    return LeftOut(line=None, bus=constraint.bus, code="loop_conflict", message=message)


def network_conflict(line: NetworkLine) -> LeftOut:
    message = f"Line {line.name} keeps its own result: nothing explains both it and its neighbours."
    return LeftOut(line=line.name, bus=None, code="network_conflict", message=message)


def calibrated_together(line: NetworkLine, others: int) -> Finding:
    opening = f"Calibrated together with {counted(others, 'other line')}."
    alone = f"By itself this line is {line.result.status.replace('_', ' ')}."
    return Finding.stating("network", opening, alone, "note")


def no_majority(measure: str, lines: int) -> Finding:
    message = (
        f"The {_MEASURE_WORDS[measure]} of these {lines} connected lines fall into two camps of like size, "
        "so the network cannot say which is right. One field check settles them all."
    )
    return Finding("no_majority", message)


def phase_labels(found: Relabelled) -> Finding:
    end, other = found.end, max(found.others, key=lambda other: len(other.phases))
    if end.member.has_phases and other.member.has_phases:
        theirs = dict(zip(end.phases, other.phases, strict=True))
        fact = f"its phases A, B and C are {listed([theirs[phase].upper() for phase in PHASES])} on"
    else:
        fact = f"its voltage is 120° {'ahead of' if (end.roll - other.roll) % 3 == 1 else 'behind'} that of"
    return Finding.stating(
        "phase_labels",
        f"Line {end.name} labels its phases differently at bus {end.bus}: {fact} {_names(found.others)}.",
        "That is no bias. The phases were matched by their voltages, and each line keeps its own labels.",
    )


def _names(ends: Sequence[End]) -> str:
    return listed([end.name for end in ends])
