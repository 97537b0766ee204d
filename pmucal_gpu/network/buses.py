"""From lines and their bus labels to the constraints that the data bears out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from pmucal_gpu.common.progress import Progress
from pmucal_gpu.network.currents import balance_currents, unbalanced
from pmucal_gpu.network.members import Constraint, End, Member
from pmucal_gpu.network.types import LeftOut, NetworkLine
from pmucal_gpu.network.voltages import erring_alike, tie_voltages

MOST_LINES_AT_A_BUS = 48


@dataclass
class Connections:
    members: list[Member] = field(default_factory=list)
    shared: list[tuple[End, End]] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)


def connect(lines: Sequence[NetworkLine], progress: Progress) -> Connections:
    found = Connections()
    ends_at: dict[str, list[End]] = defaultdict(list)
    complete: set[str] = set()
    lacking: dict[str, str] = {}
    for line in lines:
        complete.update(bus for bus, whole in _declarations(line) if whole)
        member = _admit(line)
        if isinstance(member, LeftOut):
            found.left_out.append(member)
            lacking.update(dict.fromkeys((line.from_bus, line.to_bus), line.name))
        else:
            found.members.append(member)
            ends_at[line.from_bus].append(End(member, 0))
            ends_at[line.to_bus].append(End(member, 1))

    tied = {}
    for done, (bus, ends) in enumerate(ends_at.items()):
        progress("Comparing lines at each bus", done, len(ends_at))
        if len(ends) > MOST_LINES_AT_A_BUS:
            message = (
                f"Bus {bus} has {len(ends)} lines, and at most {MOST_LINES_AT_A_BUS} are tied at one bus."
            )
            found.left_out.append(LeftOut(line=None, bus=bus, code="crowded_bus", message=message))
            continue
        tied[bus] = tie_voltages(bus, ends)
        if bus in complete:
            balance = _balance(bus, ends, lacking.get(bus))
            if isinstance(balance, LeftOut):
                found.left_out.append(balance)
            else:
                found.constraints.append(balance)

    excused = erring_alike(tied.values())
    for bus, first_try in tied.items():
        voltages = tie_voltages(bus, ends_at[bus], excused) if first_try.offsets else first_try
        found.shared += voltages.shared
        found.constraints += voltages.ties
        found.left_out += voltages.left_out
    return found


def _declarations(line: NetworkLine) -> tuple[tuple[str, bool], ...]:
    return (line.from_bus, line.from_complete), (line.to_bus, line.to_complete)


def _admit(line: NetworkLine) -> Member | LeftOut:
    result = line.result
    if result.status in ("failed", "model_mismatch"):
        code, cause = str(result.status), result.verdict
    elif not result.details.summary or not result.estimate:
        code, cause = "no_estimate", "It has no refined estimate."
    elif any(finding.code == "few_frames" for finding in result.findings):
        code, cause = "few_frames", "It has too few frames."
    elif not line.from_bus or not line.to_bus or line.from_bus == line.to_bus:
        code, cause = "wrong_bus", "It needs two different buses."
    else:
        return Member(line, result.details.summary, result.estimate)
    return LeftOut(line=line.name, bus=None, code=code, message=f"Line {line.name} is left out. {cause}")


def _balance(bus: str, ends: Sequence[End], lacking: str | None) -> Constraint | LeftOut:
    if lacking is not None:
        return unbalanced(bus, "unbalanced_bus", f"line {lacking} is left out")
    if len(ends) < 2:
        return unbalanced(bus, "unbalanced_bus", "only one line is listed there")
    return balance_currents(bus, ends)
