"""The joint calibration from start to end."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.diagnosis.conclusion import revised as weighed_again
from pmucal_gpu.network.buses import connect
from pmucal_gpu.network.field_checks import rank_field_checks
from pmucal_gpu.network.island import Island
from pmucal_gpu.network.majority import Deadlock
from pmucal_gpu.network.members import Member
from pmucal_gpu.network.propagation import Solution
from pmucal_gpu.network.solving import solve
from pmucal_gpu.network.types import LeftOut, NetworkLine, NetworkOutcome, NetworkSummary
from pmucal_gpu.result import Result, Verdict

_UNSETTLED = ("ambiguous", "insufficient_data")
_QUANTITY_WORDS = {"v_mag": "voltage magnitudes", "i_mag": "current magnitudes", "angle": "angles"}


def calibrate_network(lines: Sequence[NetworkLine], progress: Progress = no_progress) -> NetworkOutcome:
    """Revise each line's own result by what its neighbours saw."""
    network = connect(lines, progress)
    results = {line.name: line.result for line in lines}
    solved = solve(network, progress)
    left_out = network.left_out + solved.left_out
    done = 0
    for island, solution in solved.islands:
        for position, member in enumerate(island.members):
            progress("Revising lines", done := done + 1, len(network.members))
            revised = _revised(member, position, island, solution)
            if isinstance(revised, LeftOut):
                left_out.append(revised)
            else:
                results[member.line.name] = revised

    notes = _findings_by_line(lines, left_out, solved.deadlocks)
    for line in lines:
        alone, now = line.result, results[line.name]
        verdict = Verdict(
            status=alone.status, verdict=alone.verdict, advice=alone.advice, estimate=alone.estimate
        )
        results[line.name] = replace(now, findings=(*now.findings, *notes[line.name]), line_by_line=verdict)
    used = [island for island, _ in solved.islands]
    constraints = [constraint for island in used for constraint in island.constraints]
    shared = {end.bus for island in used for end, _ in island.shared}
    summary = NetworkSummary(
        islands=len(used) + len(network.members) - done,
        tied_buses=len(shared | {tie.bus for tie in constraints if tie.kind == "voltage"}),
        balanced_buses=sum(constraint.kind == "current" for constraint in constraints),
        settled=tuple(
            line.name
            for line in lines
            if line.result.status in _UNSETTLED and results[line.name].status in ("healthy", "biased")
        ),
        left_out=tuple(left_out),
        field_checks=rank_field_checks(lines, results, solved.deadlocks),
    )
    return NetworkOutcome(results=results, summary=summary)


def _revised(member: Member, position: int, island: Island, solution: Solution) -> Result | LeftOut:
    alone = member.line.result
    factor, target = island.likelihood(position, solution.marginals, solution.precision, solution.shift)
    message = (
        f"Calibrated together with {len(island.members) - 1} other lines. "
        f"By itself this line is {alone.status.replace('_', ' ')}."
    )
    likelihood = replace(member.summary.likelihood, factor=factor, target=target)
    found = weighed_again(alone, likelihood, [Finding("network", message, "note")], island.settings(member))
    if any(finding.code in ("no_explanation", "implausible_bias") for finding in found.findings):
        message = (
            f"Line {member.line.name} keeps its own result: nothing explains both it and its neighbours."
        )
        return LeftOut(line=member.line.name, bus=None, code="network_conflict", message=message)
    return found


def _findings_by_line(
    lines: Sequence[NetworkLine], left_out: Sequence[LeftOut], undecided: Sequence[Deadlock]
) -> dict[str, list[Finding]]:
    at_bus = defaultdict(list)
    for line in lines:
        for bus in {line.from_bus, line.to_bus}:
            at_bus[bus].append(line.name)
    findings = defaultdict(list)
    for item in left_out:
        # A line that is left out whole already says why.
        if item.bus is not None or item.code in ("network_conflict", "wrong_bus"):
            for name in at_bus[item.bus or ""] if item.line is None else [item.line]:
                findings[name].append(Finding(item.code, item.message))
    for deadlock in undecided:
        message = (
            f"The {_QUANTITY_WORDS[deadlock.quantity]} of these {len(deadlock.members)} connected lines fall "
            "into two camps of like size, so the network cannot say which is right. "
            "One field check settles them all."
        )
        for member in deadlock.members:
            findings[member.line.name].append(Finding("no_majority", message))
    return findings
