"""From lines and their bus labels to the constraints that the data bears out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from pmucal_gpu.common.progress import Progress
from pmucal_gpu.network import wording
from pmucal_gpu.network.currents import balance_currents
from pmucal_gpu.network.labels import Relabelled, relabelled, with_phases_matched
from pmucal_gpu.network.members import Constraint, End, Member
from pmucal_gpu.network.types import LeftOut, NetworkLine
from pmucal_gpu.network.voltages import erring_alike, tie_voltages
from pmucal_gpu.network.wording import Unbalanced

MOST_LINES_AT_A_BUS = 48


@dataclass
class Connections:
    members: list[Member] = field(default_factory=list)
    shared: list[tuple[End, End]] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    relabelled: list[Relabelled] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)


def connect(lines: Sequence[NetworkLine], progress: Progress) -> Connections:
    found = Connections()
    ends_at: dict[str, list[End]] = defaultdict(list)
    complete = {line.from_bus for line in lines if line.from_complete}
    complete |= {line.to_bus for line in lines if line.to_complete}
    lacking: dict[str, str] = {}
    for line in lines:
        member = _admit(line)
        if isinstance(member, LeftOut):
            found.left_out.append(member)
            lacking.update(dict.fromkeys((line.from_bus, line.to_bus), line.name))
        else:
            found.members.append(member)
            for side, bus in member.buses.items():
                ends_at[bus].append(End(member, side))

    tied = {}
    for done, (bus, ends) in enumerate(ends_at.items()):
        progress("Comparing lines at each bus", done, len(ends_at))
        if len(ends) > MOST_LINES_AT_A_BUS:
            found.left_out.append(wording.crowded_bus(bus, len(ends), MOST_LINES_AT_A_BUS))
            continue
        ends[:] = with_phases_matched(ends)
        tied[bus] = tie_voltages(ends)
        if bus in complete:
            balance = _balance(ends, bus in lacking)
            if isinstance(balance, Unbalanced):
                found.left_out.append(wording.unbalanced_bus(bus, balance, lacking.get(bus, "")))
            else:
                found.constraints.append(balance)

    excused = erring_alike(tied.values())
    for bus, first_try in tied.items():
        voltages = tie_voltages(ends_at[bus], excused) if first_try.offsets else first_try
        found.shared += voltages.shared
        found.constraints += voltages.ties
        found.relabelled += [each for group in voltages.groups for each in relabelled(group)]
        found.left_out += voltages.left_out
    return found


def _admit(line: NetworkLine) -> Member | LeftOut:
    result = line.result
    if result.status in ("failed", "model_mismatch"):
        return wording.unfit_line(line, result.status)
    if not result.details.summary or not result.estimate:
        return wording.unfit_line(line, "no_estimate")
    if any(finding.code == "few_frames" for finding in result.findings):
        return wording.unfit_line(line, "few_frames")
    if not line.from_bus or not line.to_bus or line.from_bus == line.to_bus:
        return wording.unfit_line(line, "wrong_bus")
    return Member(line, result.details.summary, result.estimate)


def _balance(ends: Sequence[End], lacks_a_line: bool) -> Constraint | Unbalanced:
    if lacks_a_line:
        return Unbalanced.LINE_LEFT_OUT
    return balance_currents(ends) if len(ends) > 1 else Unbalanced.ONE_LINE
