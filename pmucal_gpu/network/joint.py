"""The joint calibration from start to end."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from pmucal_gpu.estimate.conclusion import OWN_FINDINGS, conclude
from pmucal_gpu.estimate.tabulate import Context
from pmucal_gpu.findings import Finding
from pmucal_gpu.network.buses import Connections, connect
from pmucal_gpu.network.field_checks import rank_field_checks
from pmucal_gpu.network.island import Island, split_into_islands
from pmucal_gpu.network.majority import Deadlock, deadlocks
from pmucal_gpu.network.members import Constraint, Member
from pmucal_gpu.network.propagation import MOST_ROUNDS, Solution, propagate
from pmucal_gpu.network.types import LeftOut, NetworkLine, NetworkOutcome, NetworkSummary
from pmucal_gpu.progress import Progress, no_progress
from pmucal_gpu.result import Result, Verdict
from pmucal_gpu.text import listed

_UNSETTLED = ("ambiguous", "insufficient_data")
_QUANTITY_WORDS = {"v_mag": "voltage magnitudes", "i_mag": "current magnitudes", "angle": "angles"}


def calibrate_network(lines: Sequence[NetworkLine], progress: Progress = no_progress) -> NetworkOutcome:
    """Revise each line's own result by what its neighbours saw."""
    network = connect(lines, progress)
    results = {line.name: line.result for line in lines}
    undecided: list[Deadlock] = []
    used: list[Island] = []
    done = 0
    for island, solution in _solved_islands(network, undecided, progress):
        used.append(island)
        for position, member in enumerate(island.members):
            progress("Revising lines", done := done + 1, len(network.members))
            revised = _revised(member, position, island, solution)
            if isinstance(revised, LeftOut):
                network.left_out.append(revised)
            else:
                results[member.line.name] = revised

    notes = _findings_by_line(lines, network.left_out, undecided)
    for line in lines:
        alone, now = line.result, results[line.name]
        verdict = Verdict(
            status=alone.status, verdict=alone.verdict, advice=alone.advice, estimate=alone.estimate
        )
        results[line.name] = replace(now, findings=(*now.findings, *notes[line.name]), line_by_line=verdict)
    constraints = [constraint for island in used for constraint in island.constraints]
    shared = {_bus_of(pair[0].member, pair[0].side) for island in used for pair in island.shared}
    summary = NetworkSummary(
        islands=len(used) + len(network.members) - done,
        tied_buses=len(shared | {tie.bus for tie in constraints if tie.kind == "voltage"}),
        balanced_buses=sum(constraint.kind == "current" for constraint in constraints),
        settled=tuple(
            line.name
            for line in lines
            if line.result.status in _UNSETTLED and results[line.name].status in ("healthy", "biased")
        ),
        left_out=tuple(network.left_out),
        field_checks=rank_field_checks(lines, results, undecided),
    )
    return NetworkOutcome(results=results, summary=summary)


def _solved_islands(
    network: Connections, undecided: list[Deadlock], progress: Progress
) -> Iterator[tuple[Island, Solution]]:
    """Drop constraints until the rest agree and can outvote the faults, noting each in `network` or `undecided`."""
    islands = split_into_islands(network.members, network.shared, network.constraints)
    while islands:
        island = islands.pop()
        conflicts = island.conflicts()
        # All constraints around one loop are equally to blame, and those of other loops less so.
        bar = max(1.0, 0.7 * conflicts.max(initial=0))
        dropped = [
            constraint for constraint, far in zip(island.constraints, conflicts, strict=True) if far > bar
        ]
        network.left_out += map(_in_conflict, dropped)
        if not dropped:
            rounds = iter(range(1, MOST_ROUNDS + 1))
            solution = propagate(island, lambda: progress("Solving the network", next(rounds), MOST_ROUNDS))  # noqa: B023
            stuck = deadlocks(island, solution.marginals.mean)
            undecided += stuck
            if not stuck:
                yield island, solution
            if not stuck or any(deadlock.quantity != "i_mag" for deadlock in stuck):
                continue
            members = {member for deadlock in stuck for member in deadlock.members}
            dropped = [c for c in island.constraints if c.kind == "current" and c.ends[0].member in members]
        gone = set(dropped)
        islands += split_into_islands(
            island.members, island.shared, [c for c in island.constraints if c not in gone]
        )


def _revised(member: Member, position: int, island: Island, solution: Solution) -> Result | LeftOut:
    alone, estimate = member.line.result, member.estimate
    factor, target = island.likelihood(position, solution.marginals, solution.precision, solution.shift)
    context = Context(
        member.summary.likelihood, alone.reference, estimate.bias_model, estimate.noise, estimate.frequency_hz
    )
    message = (
        f"Calibrated together with {len(island.members) - 1} other lines. "
        f"By itself this line is {alone.status.replace('_', ' ')}."
    )
    known = [f for f in alone.findings if f.level == "note" or f.code not in OWN_FINDINGS]
    found = conclude(
        factor, target, context, island.settings(member), [Finding("network", message, "note"), *known]
    )
    if any(finding.code in ("no_explanation", "implausible_bias") for finding in found.findings):
        message = (
            f"Line {member.line.name} keeps its own result: nothing explains both it and its neighbours."
        )
        return LeftOut(line=member.line.name, bus=None, code="network_conflict", message=message)
    return replace(
        alone,
        status=found.status,
        verdict=found.verdict,
        advice=(*(change.description for change in alone.changes), *found.advice),
        estimate=found.estimate,
        findings=found.findings,
    )


def _in_conflict(constraint: Constraint) -> LeftOut:
    names = listed([end.name for end in constraint.ends])
    what = "balance" if constraint.kind == "current" else "tie"
    message = (
        f"The {what} of {names} at bus {constraint.bus} is not used: it contradicts a loop of lines that it is "
        "part of. A bus on that loop is split or labelled wrongly, or a line there is not a plain line."
    )
    return LeftOut(line=None, bus=constraint.bus, code="loop_conflict", message=message)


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
            f"The {_QUANTITY_WORDS[deadlock.quantity]} of these {len(deadlock.members)} connected lines fall into "
            "two camps of like size, so the network cannot say which is right. One field check settles them all."
        )
        for member in deadlock.members:
            findings[member.line.name].append(Finding("no_majority", message))
    return findings


def _bus_of(member: Member, side: int) -> str:
    return (member.line.from_bus, member.line.to_bus)[side]
