"""Accuracy of the refined estimate on the IEEE 39-bus lines, beside three baselines.

python -m benchmarks.accuracy [ROUNDS] [MANIFEST]

MANIFEST lists noise-free recordings with their exact R, X and B, on which intervals are checked as well.
"""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from benchmarks.baselines import direct_formula, trusting_sending_end
from benchmarks.power_flows import Branch, Planted, plant, solved_branches
from benchmarks.scoring import PARAMETERS, Score, line_errors_pct, rxb
from benchmarks.timing import check
from pmucal_gpu import Recording, Settings, calibrate
from pmucal_gpu.checks import read_recording
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.fleet.manifest import read_manifest
from pmucal_gpu.model.channels import AXES, CHANNELS
from pmucal_gpu.model.line import parameter_bases, parameters_pu
from pmucal_gpu.simulate.plain import record

# Takes phasors in per unit to the same with noise.
Noise = Callable[[Complexes, np.random.Generator], Complexes]


def _normal(phasors: Complexes, rng: np.random.Generator) -> Complexes:
    return rng.standard_normal(phasors.shape) + 1j * rng.standard_normal(phasors.shape)


def white(phasors: Complexes, rng: np.random.Generator) -> Complexes:
    return phasors + 3e-4 * _normal(phasors, rng)


def spiky(phasors: Complexes, rng: np.random.Generator) -> Complexes:
    noisy = white(phasors, rng)
    hit = np.flatnonzero(rng.random(phasors.shape[1]) < 0.03)
    size = np.exp(rng.uniform(np.log(0.01), np.log(0.5), len(hit)))
    noisy[rng.integers(0, 4, len(hit)), hit] *= 1 + size * np.exp(2j * np.pi * rng.random(len(hit)))
    return noisy


def at_snr(decibels: float) -> Noise:
    return lambda phasors, rng: phasors * (1 + 10 ** (-decibels / 20) / np.sqrt(2) * _normal(phasors, rng))


def heavy_tailed(phasors: Complexes, rng: np.random.Generator) -> Complexes:
    return phasors + 3e-4 * (rng.standard_t(3, phasors.shape) + 1j * rng.standard_t(3, phasors.shape))


def correlated(phasors: Complexes, rng: np.random.Generator) -> Complexes:
    return phasors * (1 + 3e-4 * lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], _normal(phasors, rng)))


def quantised(phasors: Complexes, rng: np.random.Generator) -> Complexes:
    steps = np.array([[5e-4], [5e-4], [5e-3], [5e-3]])
    return (
        np.round(np.abs(phasors) / steps)
        * steps
        * np.exp(1j * np.radians(np.angle(phasors, deg=True).round(2)))
    )


def uneven(phasors: Complexes, rng: np.random.Generator) -> Complexes:
    """One end five times as noisy as the other, and angles twice as noisy as magnitudes."""
    noise = _normal(phasors, rng)
    return phasors * (1 + np.array([[1e-4], [5e-4], [2e-4], [1e-3]]) * (noise.real + 2j * noise.imag))


NOISES: dict[str, Noise] = {
    "white 3e-4": white,
    "3% spikes": spiky,
    "none": lambda phasors, rng: phasors,
    "60 dB": at_snr(60),
    "45 dB": at_snr(45),
    "heavy tails": heavy_tailed,
    "correlated": correlated,
    "quantised": quantised,
    "uneven": uneven,
}


def trials(branches: list[Branch], noise: Noise, seeds: Iterable[int]) -> Iterator[tuple[Recording, Planted]]:
    for seed in seeds:
        for position, branch in enumerate(branches):
            rng = np.random.default_rng([seed, position])
            planted = plant(branch.line, rng)
            time_s = np.arange(branch.true_pu.shape[1]) / 30
            yield record(replace(planted.scenario, noise=0), time_s, noise(branch.true_pu, rng), rng), planted


def refined(branches: list[Branch], noise: Noise, rounds: int) -> Score:
    score = Score()
    for recording, planted in trials(branches, noise, range(rounds)):
        score.add(calibrate(recording, planted.scenario.reference), planted)
    return score


def compare_baselines(branches: list[Branch], noise: Noise, rounds: int, score: Score) -> None:
    errors: dict[str, list[np.ndarray]] = {}
    for recording, planted in trials(branches, noise, range(rounds)):
        line, reference = planted.scenario.line, planted.scenario.reference
        phasors = recording.store.per_unit(line)
        node = calibrate(recording, reference, Settings(method="paper")).scan.line_error_pct
        found = {
            "reference": np.array(parameters_pu(reference)),
            "direct formula": direct_formula(phasors),
            "paper's rule": parameters_pu(reference) * (1 + np.array([node[axis] for axis in AXES]) / 100),
            "trusting one end": trusting_sending_end(phasors).parameters_pu,
        }
        for name, parameters in found.items():
            errors.setdefault(name, []).append(line_errors_pct(parameters * parameter_bases(line), line))
    for name, own in {"refined": score.errors, **errors}.items():
        # A line with no B has no relative error in it.
        wins = 100 * np.nanmean(np.where(np.isnan(own), np.nan, np.less(own, score.errors)), axis=0)
        print(
            f"  {name:17} median {rxb(np.nanmedian(own, axis=0))}%, 95th percentile "
            f"{rxb(np.nanquantile(own, 0.95, axis=0))}%, closer than refined on {rxb(wins)}% of lines"
        )


def listed_branches(manifest: Path) -> list[Branch]:
    branches = []
    for entry in read_manifest(manifest, Settings(), network=True):
        store = read_recording(entry.source, entry.line).store
        phasors = store.read(0, len(store)).per_unit(entry.line)
        buses = int(entry.from_bus), int(entry.to_bus)
        branches.append(Branch(entry.name, entry.line, buses, (False, False), phasors))
    return branches


def main(rounds: str = "15", manifest: str | None = None) -> bool:
    studies = {"IEEE 39": solved_branches("case39")}
    if manifest:
        studies["manifest"] = listed_branches(Path(manifest))
    met = []
    for study, branches in studies.items():
        for name, noise in NOISES.items():
            score = refined(branches, noise, int(rounds))
            print(f"\n{study}, {name}: {score}")
            if study == "IEEE 39" and noise in (white, spiky):
                compare_baselines(branches, noise, int(rounds), score)
                met += score.check_targets(name, (3.5, 0.35, 0.15), located_pct=50)
            else:
                worse = min(score.held_pct(PARAMETERS), score.held_pct(CHANNELS))
                met.append(check(f"{name}: intervals hold, %", worse, at_least=90))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main(*sys.argv[1:]))
