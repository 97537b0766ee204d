"""Faults located on meshed three-phase networks with OpenDSS's constants, line by line and jointly.

python -m benchmarks.real_network [NETWORKS] [LINES]
"""

import sys
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from benchmarks.opendss_lines import CASES, draw_fault, opendss_constants
from benchmarks.real_lines import AXES, blame
from benchmarks.timing import check
from pmucal_gpu import Result, Settings, calibrate
from pmucal_gpu.diagnosis.status import finest
from pmucal_gpu.model.channels import CHANNEL_BY_NAME
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.network.types import LeftOut, NetworkLine
from pmucal_gpu.simulate.day import Truth
from pmucal_gpu.simulate.network import NetworkBranch, draw_network, record_network
from pmucal_gpu.simulate.nights import Fault, night_of

FAULTY_SHARE = 0.25
# Instruments mostly fail one phase at a time.
FAULT_KINDS = {"abc_vt": 0.4, "abc_ct": 0.4, "abc_instrument": 0.1, "abc_clock": 0.1}
_UNSEEN = "CT ratio, no bus complete"
_LOCATED, _ACCUSED = "fault located, %", "sound instrument accused, %"
# The estimate does not depend on the scan.
_SETTINGS = Settings(grid=3)


@dataclass(frozen=True, eq=False)
class Trial:
    branch: NetworkBranch
    truth: Truth
    alone: Result
    joint: Result


def network_line(branch: NetworkBranch, result: Result) -> NetworkLine:
    start, end = branch.buses["s"], branch.buses["r"]
    return NetworkLine(
        name=branch.name,
        from_bus=start.name,
        to_bus=end.name,
        result=result,
        from_complete=start.complete,
        to_complete=end.complete,
    )


def calibrated(lines: int, seed: int, phases: int | None) -> tuple[list[Trial], tuple[LeftOut, ...]]:
    """One network on some day of the year, and what its joint calibration left out."""
    network, rng = draw_network(lines, seed, phases, opendss_constants), np.random.default_rng(seed)
    faults = {}
    for branch in network:
        if branch.three_phase and rng.random() < FAULTY_SHARE:
            case = CASES[rng.choice(list(FAULT_KINDS), p=list(FAULT_KINDS.values()))]
            faults[branch.name] = [Fault(*fault) for fault in draw_fault(case, rng).items()]
    night = night_of(int(rng.integers(365)), seed=seed)
    alone = [
        (branch, truth, calibrate(recording, branch.reference, _SETTINGS))
        for branch, recording, truth in record_network(network, night, faults, seed)
    ]
    outcome = calibrate_network([network_line(branch, result) for branch, _, result in alone])
    return [Trial(*each, outcome.results[each[0].name]) for each in alone], outcome.summary.left_out


def kind_of(branch: NetworkBranch, truth: Truth) -> str:
    channel, *others = (CHANNEL_BY_NAME[name] for name in truth.faults)
    kind = (
        "clock"
        if others
        else f"{'VT' if channel.is_voltage else 'CT'} {'angle' if channel.is_angle else 'ratio'}"
    )
    unseen = kind == "CT ratio" and not any(bus.complete for bus in branch.buses.values())
    return _UNSEEN if unseen else kind


def figures(result: Result, truth: Truth) -> dict[str, float]:
    estimate, found = result.estimate, {}
    for axis, name in AXES.items():
        interval = estimate.line[name]
        found[f"{axis} holds, %"] = 100.0 * (interval.low <= getattr(truth.line, name) <= interval.high)
    holds = [bias.low <= truth.bias[name] <= bias.high for name, bias in finest(estimate).bias.items()]
    found["biases hold, %"] = 100 * np.mean(holds)
    if not truth.faults:
        found["sound lines called healthy, %"] = 100.0 * (result.status == "healthy")
    return found | blame(estimate, truth)


def study(name: str, networks: int, lines: int, phases: int | None) -> bool:
    by_kind, by_figure, left_out = defaultdict(list), defaultdict(list), Counter()
    for seed in range(networks):
        trials, unused = calibrated(lines, seed, phases)
        left_out.update(each.code for each in unused)
        for trial in trials:
            alone, joint = figures(trial.alone, trial.truth), figures(trial.joint, trial.truth)
            for figure in alone:
                by_figure[figure].append((alone[figure], joint[figure]))
            if trial.truth.faults:
                by_kind[kind_of(trial.branch, trial.truth)].append((alone[_LOCATED], joint[_LOCATED]))
    by_kind = dict(sorted(by_kind.items()))
    seen = [outcome for kind, outcomes in by_kind.items() if kind != _UNSEEN for outcome in outcomes]
    print(f"\n{name}, {networks} networks of {lines} lines; left out: {dict(left_out) or 'nothing'}")
    for kind, outcomes in (by_kind | {"all": by_figure.pop(_LOCATED), f"all but '{_UNSEEN}'": seen}).items():
        alone, joint = np.mean(outcomes, axis=0)
        print(
            f"       {kind}: of {len(outcomes)} faults, {alone:.0f}% located alone and {joint:.0f}% jointly"
        )
    means = {figure: np.mean(outcomes, axis=0) for figure, outcomes in by_figure.items()}
    for figure, (alone, joint) in means.items():
        print(f"       {figure}: {alone:.1f} alone and {joint:.1f} jointly")
    jointly = {figure: joint for figure, (_, joint) in means.items()}
    false_findings = sum(count for code, count in left_out.items() if code != "model_mismatch")
    return all(
        [
            check(f"{name}: {_LOCATED}", np.mean([joint for _, joint in seen]), at_least=90),
            check(f"{name}: {_ACCUSED}", jointly.pop(_ACCUSED), at_most=2),
            *(check(f"{name}: {figure}", value, at_least=90) for figure, value in jointly.items()),
            check(f"{name}: ties and balances wrongly left out", false_findings, at_most=0),
        ]
    )


def main(networks: str = "3", lines: str = "48") -> bool:
    studies = {"three phases": 3, "a quarter in positive sequence": None}
    met = [study(name, int(networks), int(lines), phases) for name, phases in studies.items()]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
