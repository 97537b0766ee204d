"""The joint calibration from start to end."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.diagnosis.conclusion import revised
from pmucal_gpu.network import wording
from pmucal_gpu.network.buses import Connections, connect
from pmucal_gpu.network.field_checks import rank_field_checks
from pmucal_gpu.network.island import Island, Solution
from pmucal_gpu.network.members import Member
from pmucal_gpu.network.solving import Solved, solve
from pmucal_gpu.network.types import LeftOut, NetworkLine, NetworkOutcome, NetworkSummary
from pmucal_gpu.result import Result, Verdict

_UNSETTLED = ("ambiguous", "insufficient_data")
_SETTLED = ("healthy", "biased")
_UNEXPLAINED = ("no_explanation", "implausible_bias")


def calibrate_network(lines: Sequence[NetworkLine], progress: Progress = no_progress) -> NetworkOutcome:
    """Revise each line's own result by what its neighbours saw."""
    network = connect(lines, progress)
    solved = solve(network, progress)
    left_out = network.left_out + solved.left_out
    results = {line.name: line.result for line in lines}
    joined = [(member, island, solution) for island, solution in solved.islands for member in island.members]
    for done, (member, island, solution) in enumerate(joined, 1):
        progress("Revising lines", done, len(network.members))
        result = _revised(member, island, solution)
        if any(finding.code in _UNEXPLAINED for finding in result.findings):
            left_out.append(wording.network_conflict(member.line))
        else:
            results[member.line.name] = result

    findings = _findings_by_line(lines, left_out, network, solved)
    for line in lines:
        alone, now = line.result, results[line.name]
        verdict = Verdict(
            status=alone.status, verdict=alone.verdict, advice=alone.advice, estimate=alone.estimate
        )
        results[line.name] = replace(
            now, findings=(*now.findings, *findings[line.name]), line_by_line=verdict
        )
    islands = [island for island, _ in solved.islands]
    constraints = [constraint for island in islands for constraint in island.constraints]
    shared = {end.bus for island in islands for end, _ in island.shared}
    summary = NetworkSummary(
        islands=len(islands) + len(network.members) - len(joined),
        tied_buses=len(shared | {tie.bus for tie in constraints if tie.quantity == "v"}),
        balanced_buses=sum(constraint.quantity == "i" for constraint in constraints),
        settled=tuple(
            line.name
            for line in lines
            if line.result.status in _UNSETTLED and results[line.name].status in _SETTLED
        ),
        left_out=tuple(left_out),
        field_checks=rank_field_checks(lines, results, solved.deadlocks),
    )
    return NetworkOutcome(results=results, summary=summary)


def _revised(member: Member, island: Island, solution: Solution) -> Result:
    """Its details hold the revised likelihood, so that further knowledge can be added to it."""
    alone, likelihood = member.line.result, island.likelihood(member, solution)
    note = wording.calibrated_together(member.line, len(island.members) - 1)
    details = replace(alone.details, summary=replace(member.summary, likelihood=likelihood))
    return replace(revised(alone, likelihood, [note], island.settings(member)), details=details)


def _findings_by_line(
    lines: Sequence[NetworkLine], left_out: Sequence[LeftOut], network: Connections, solved: Solved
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
    for each in network.relabelled:
        findings[each.end.name].append(wording.phase_labels(each))
    for deadlock in solved.deadlocks:
        for member in deadlock.members:
            findings[member.line.name].append(wording.no_majority(deadlock.measure, len(deadlock.members)))
    return findings
