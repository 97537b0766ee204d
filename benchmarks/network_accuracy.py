"""Accuracy of the joint calibration on the IEEE 39-bus and 118-bus systems.

python -m benchmarks.network_accuracy [ROUNDS]
"""

import sys
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.accuracy import trials, white
from benchmarks.baselines import trusting_sending_end
from benchmarks.power_flows import Branch, Planted, solved_branches
from benchmarks.scoring import Score, found_parameters, line_errors_pct
from benchmarks.timing import check
from pmucal_gpu import Recording, Result, Settings, calibrate
from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.channels import PHASORS, trusted_channels
from pmucal_gpu.model.line import parameter_bases
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.simulate.plain import record

DISTANCES = ((0, 1), (2, 3), (4, 6), (7, 9), (10, 99))
_TRUSTED = ("vs", "is")
_OTHER_WAY = [PHASORS.index(name) for name in ("vr", "vs", "ir", "is")]


@dataclass(frozen=True, eq=False)
class Trial:
    branch: Branch
    recording: Recording
    planted: Planted
    alone: Result


def one_round(branches: list[Branch], seed: int) -> list[Trial]:
    made = zip(branches, trials(branches, white, [seed]), strict=True)
    return [
        Trial(branch, data, truth, calibrate(data, truth.scenario.reference))
        for branch, (data, truth) in made
    ]


def jointly(network: list[Trial], *, balances: bool) -> list[Result]:
    lines = [
        NetworkLine(
            name=trial.branch.name,
            from_bus=str(trial.branch.buses[0]),
            to_bus=str(trial.branch.buses[1]),
            result=trial.alone,
            from_complete=balances and trial.branch.complete[0],
            to_complete=balances and trial.branch.complete[1],
        )
        for trial in network
    ]
    results = calibrate_network(lines).results
    return [results[line.name] for line in lines]


def study_39_buses(rounds: int) -> list[bool]:
    scores = {name: Score() for name in ("line by line", "voltage ties", "ties and balances")}
    for seed in range(rounds):
        network = one_round(solved_branches("case39"), seed)
        found = (
            [trial.alone for trial in network],
            jointly(network, balances=False),
            jointly(network, balances=True),
        )
        for score, results in zip(scores.values(), found, strict=True):
            for trial, result in zip(network, results, strict=True):
                score.add(result, trial.planted)
    met = []
    for name, score in scores.items():
        print(f"\nIEEE 39, {name}: {score}")
        if name != "line by line":
            met += score.check_targets(name, (3, 0.3, 0.1), located_pct=80)
    return met


def with_trusted_end(trial: Trial) -> Trial:
    """The same line with exact instruments at its sending end."""
    exact, scenario = trusted_channels(_TRUSTED), trial.planted.scenario
    bias = {name: 0.0 if name in exact else size for name, size in scenario.bias.items()}
    planted = Planted(replace(scenario, bias=bias), trial.planted.faulty - exact)
    true = trial.branch.true_pu
    recording = record(planted.scenario, np.arange(true.shape[1]) / 30, true, np.random.default_rng(0))
    alone = calibrate(recording, planted.scenario.reference, Settings(trust=_TRUSTED))
    return Trial(trial.branch, recording, planted, alone)


def spread_from_first_line(network: list[Trial]) -> dict[int, tuple[int, Complexes, Floats]]:
    """For each line that is reached: its distance in lines, its four correction factors, and R, X and B.

    Each line passes its far VT's factor to the next. With no bus balance, each near CT is taken as right.
    """
    phasors = [trial.recording.store.per_unit(trial.branch.line) for trial in network]
    at_bus = defaultdict(list)
    for position, trial in enumerate(network):
        for side, bus in enumerate(trial.branch.buses):
            at_bus[bus].append((position, side))
    found = {}
    queue = deque([(0, 0, 1 + 0j, 0)])
    while queue:
        position, side, v_factor, distance = queue.popleft()
        if position in found:
            continue
        order = _OTHER_WAY if side else slice(None)
        fit = trusting_sending_end(phasors[position][order], v_factor)
        factors, branch = fit.factors[order], network[position].branch
        found[position] = distance, factors, fit.parameters_pu * parameter_bases(branch.line)
        for end, bus in enumerate(branch.buses):
            for other, other_side in at_bus[bus]:
                ratio = np.mean(phasors[position][end] * factors[end] / phasors[other][other_side])
                queue.append((other, other_side, ratio, distance + 1))
    return found


def errors_pct(trial: Trial, factors: Complexes, parameters: Floats) -> Floats:
    """Of the VTs' and the CTs' complex correction factors, and of X and B."""
    off = dict(zip(PHASORS, 100 * np.abs(factors / _factors(trial.planted.scenario.bias) - 1), strict=True))
    _, x, b = line_errors_pct(parameters, trial.branch.line)
    return np.array([(off["vs"] + off["vr"]) / 2, (off["is"] + off["ir"]) / 2, x, b])


def result_errors_pct(trial: Trial, result: Result) -> Floats:
    bias = {name: found.value for name, found in result.estimate.bias.items()}
    return errors_pct(trial, _factors(bias), found_parameters(result))


def _factors(bias: Mapping[str, float]) -> Complexes:
    return np.array([(1 + bias[f"{name}_mag"]) * np.exp(1j * bias[f"{name}_ang"]) for name in PHASORS])


def study_118_buses(rounds: int) -> list[bool]:
    errors: dict[str, list[Floats]] = defaultdict(list)
    by_distance: dict[str, list[tuple[int, Floats]]] = defaultdict(list)
    for seed in range(rounds):
        network = one_round(solved_branches("case118"), seed)
        for trial, joint in zip(network, jointly(network, balances=False), strict=True):
            errors["line by line"].append(result_errors_pct(trial, trial.alone))
            errors["joint"].append(result_errors_pct(trial, joint))
        network[0] = with_trusted_end(network[0])
        trusting = jointly(network, balances=False)
        for position, (distance, factors, parameters) in spread_from_first_line(network).items():
            trial = network[position]
            for name, error in (
                ("joint, one end trusted", result_errors_pct(trial, trusting[position])),
                ("spreading from that end", errors_pct(trial, factors, parameters)),
            ):
                errors[name].append(error)
                by_distance[name].append((distance, error))

    print("\nIEEE 118: mean error in % of VT factors / CT factors / X / B")
    for name, own in errors.items():
        print(f"  {name:24} {_means(own)} over {len(own) // rounds} lines")
    for near, far in DISTANCES:
        parts = (
            f"{name}: {_means([error for distance, error in own if near <= distance <= far])}"
            for name, own in by_distance.items()
        )
        print(f"  {near} to {far} lines away: {'; '.join(parts)}")
    means = zip(("VT factors", "CT factors", "X", "B"), np.nanmean(errors["joint"], axis=0), strict=True)
    return [check(f"IEEE 118, joint: mean error of {name}, %", mean, at_most=1) for name, mean in means]


def _means(errors: list[Floats]) -> str:
    return " / ".join(f"{mean:.3f}" for mean in np.nanmean(errors, axis=0))


def main(rounds: str = "15") -> bool:
    return all(study_39_buses(int(rounds)) + study_118_buses(max(int(rounds) // 5, 1)))


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
