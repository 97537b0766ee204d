"""Faults located on meshed three-phase networks with OpenDSS's constants, line by line and jointly.

python -m benchmarks.real_network [NETWORKS] [LINES]
"""

import sys
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from benchmarks.opendss_lines import CASES, draw_fault, opendss_constants
from benchmarks.real_lines import blame
from benchmarks.timing import check
from pmucal_gpu import Result, calibrate
from pmucal_gpu.model.channels import CHANNEL_BY_NAME
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.simulate.day import Truth
from pmucal_gpu.simulate.network import NetworkBranch, draw_network, record_network
from pmucal_gpu.simulate.nights import Fault, night_of

FAULTY_SHARE = 0.25
# Instruments mostly fail one phase at a time.
FAULT_KINDS = {"abc_vt": 0.4, "abc_ct": 0.4, "abc_instrument": 0.1, "abc_clock": 0.1}
_UNSEEN = "CT ratio, no bus complete"
_LOCATED, _ACCUSED = "fault located, %", "sound instrument accused, %"


def calibrated(
    lines: int, seed: int, phases: int | None
) -> Iterator[tuple[NetworkBranch, Truth, Result, Result]]:
    """Each line of one network, with its result alone and its result in the network."""
    network, rng = draw_network(lines, seed, phases, opendss_constants), np.random.default_rng(seed)
    faults = {}
    for branch in network:
        if branch.three_phase and rng.random() < FAULTY_SHARE:
            case = CASES[rng.choice(list(FAULT_KINDS), p=list(FAULT_KINDS.values()))]
            faults[branch.name] = [Fault(*fault) for fault in draw_fault(case, rng).items()]
    known, members = [], []
    for branch, recording, truth in record_network(
        network, night_of(int(rng.integers(365)), seed=seed), faults, seed
    ):
        start, end = branch.buses["s"], branch.buses["r"]
        known.append((branch, truth))
        members.append(
            NetworkLine(
                name=branch.name,
                from_bus=start.name,
                to_bus=end.name,
                result=calibrate(recording, branch.reference),
                from_complete=start.complete,
                to_complete=end.complete,
            )
        )
    joint = calibrate_network(members).results
    for (branch, truth), member in zip(known, members, strict=True):
        yield branch, truth, member.result, joint[branch.name]


def kind_of(branch: NetworkBranch, truth: Truth) -> str:
    channel, *others = (CHANNEL_BY_NAME[name] for name in truth.faults)
    kind = (
        "clock"
        if others
        else f"{'VT' if channel.is_voltage else 'CT'} {'angle' if channel.is_angle else 'ratio'}"
    )
    unseen = kind == "CT ratio" and not any(bus.complete for bus in branch.buses.values())
    return _UNSEEN if unseen else kind


def study(name: str, networks: int, lines: int, phases: int | None) -> bool:
    located, accused = defaultdict(list), []
    for seed in range(networks):
        for branch, truth, *results in calibrated(lines, seed, phases):
            alone, joint = (blame(result.estimate, truth) for result in results)
            accused.append(joint[_ACCUSED])
            if truth.faults:
                located[kind_of(branch, truth)].append((alone[_LOCATED], joint[_LOCATED]))
    print(f"\n{name}, {networks} networks of {lines} lines")
    for kind, outcomes in sorted(located.items()):
        alone, joint = np.mean(outcomes, axis=0)
        print(
            f"       {kind}: of {len(outcomes)} faults, {alone:.0f}% located alone and {joint:.0f}% jointly"
        )
    jointly = [joint for kind, outcomes in located.items() if kind != _UNSEEN for _, joint in outcomes]
    return all(
        [
            check(f"{name}: {_LOCATED}", np.mean(jointly), at_least=90),
            check(f"{name}: {_ACCUSED}", np.mean(accused), at_most=2),
        ]
    )


def main(networks: str = "5", lines: str = "48") -> bool:
    studies = {"three phases": 3, "a quarter in positive sequence": None}
    met = [study(name, int(networks), int(lines), phases) for name, phases in studies.items()]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
