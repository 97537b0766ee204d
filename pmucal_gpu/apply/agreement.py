"""How far a recording's ends disagree, with and without corrections, and taken either way round."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from pmucal_gpu.apply.schedule import Schedule
from pmucal_gpu.checks.misfit import live_frames
from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, ENDS, PHASES, PHASORS
from pmucal_gpu.model.equations import direct_immittances, pi_residuals
from pmucal_gpu.model.line import BASE_MVA, parameter_bases, phasor_bases, reactors_pu
from pmucal_gpu.model.recording import (
    CURRENTS,
    FEWEST_FRAMES,
    VOLTAGES,
    Frames,
    Recording,
    factors_on,
    rows_of,
    sample_runs,
)
from pmucal_gpu.result import Estimate, Explanation, Result

_MOST_FRAMES, _MOST_SPELLS, _SHORTEST_SPELL = 480, 4, 40
# Errors are slow, so a spell counts as this many frames however many it has.
_INDEPENDENT_FRAMES = 8
_SMALLEST_SCATTER_PU = 1e-4
# One standard deviation of what changes from day to day: a VT or CT, and a CT as a share of its class.
_DRIFT, _CLASS_SHARE = 3e-4, 0.3
# The same for the line: R with its temperature, G with rain, and X, B and a reactor hardly.
_R_SHARE, _G_SHARE, _FIXED_SHARE = 0.08, 0.01, 0.005
# One phase of an untransposed line against the positive sequence.
_PHASE_SHARE = 0.1
# What it costs to suppose that a series capacitor or a shunt was switched.
_SWITCHING_COST = 25.0
_FREE = 100.0


@dataclass(frozen=True)
class Agreement:
    """Squared standard deviations by which the ends disagree, with the recording taken one way round."""

    corrected: float = 0.0
    uncorrected: float = 0.0
    # The most that the corrections add to it in any one spell and phase.
    worst_harm: float = 0.0
    # What they leave in the best spell, which weather therefore does not explain.
    lasting: float = 0.0


@dataclass(frozen=True)
class CalibratedLine:
    """In per unit, with the values that go with one explanation."""

    z: complex
    b: float
    reactors: Mapping[str, float]
    # One standard deviation of a tap's conductance, and of a transformer's ratio.
    tap: float
    ratio: float
    limits: Mapping[str, float]

    @classmethod
    def of(cls, result: Result, estimate: Estimate, chosen: Explanation) -> Self:
        values = [chosen.line.get(name, estimate.line[name].value) for name in ("r_ohm", "x_ohm", "b_us")]
        r, x, b = np.divide(values, parameter_bases(result.reference))
        found = {name: interval.value for name, interval in estimate.equipment.items()}
        reactors = {end: found[name] / BASE_MVA for end in ENDS if (name := f"reactor_{end}_mvar") in found}
        return cls(
            complex(r, x),
            float(b),
            reactors_pu(result.reference) | reactors,
            abs(found.get("shunt_load_mw", 0)) / BASE_MVA,
            abs(found.get("ratio_pct", 0)) / 100,
            class_limits(result.settings.accuracy_class, result.settings.ct_class),
        )


def agreements(recording: Recording, schedule: Schedule, line: CalibratedLine) -> tuple[Agreement, Agreement]:
    """As it was read, and with its ends exchanged. All zeros if no frame can show it."""
    sample = sample_runs(recording.store)
    known = np.flatnonzero(schedule.is_known(sample.time_ns))
    live = known[live_frames(sample.per_unit(schedule.line)[:, known], _MOST_FRAMES)] if len(known) else known
    if len(live) < FEWEST_FRAMES:
        return Agreement(), Agreement()
    readings = [
        _views(each.applied(_picked(sample, rows, live), recording.rotation))
        / np.array(phasor_bases(schedule.line))[:, None]
        for rows in (rows_of(PHASORS), rows_of(("vr", "vs", "ir", "is")))
        for each in (schedule, schedule.common_part())
    ]
    spells = np.array_split(np.arange(len(live)), np.clip(len(live) // _SHORTEST_SPELL, 1, _MOST_SPELLS))
    views = range(len(readings[0]))
    scores = np.array(
        [
            [_scores([reading[view][:, spell] for reading in readings], line, view > 0) for spell in spells]
            for view in views
        ]
    )
    as_read, exchanged = (
        Agreement(
            corrected=with_.mean(axis=1).sum(),
            uncorrected=without.mean(axis=1).sum(),
            worst_harm=(with_ - without).max(),
            lasting=with_.min(axis=1).max(),
        )
        for with_, without in np.moveaxis(scores, -1, 0).reshape(2, 2, len(views), len(spells))
    )
    return as_read, exchanged


def _picked(frames: Frames, rows: Sequence[int], positions: np.ndarray) -> Frames:
    phases = None if frames.phases is None else frames.phases[rows][..., positions]
    return Frames(frames.time_ns[positions], frames.phasors[rows][:, positions], phases)


def _views(frames: Frames) -> Complexes:
    """The positive sequence, and then each phase as if it were a line."""
    phases = [] if frames.phases is None else [frames.phases[:, at] for at in range(len(PHASES))]
    return np.array([frames.phasors, *phases])


def _scores(rivals: Sequence[Complexes], line: CalibratedLine, one_phase: bool) -> Floats:
    """For rival readings of the same frames: the misfit that a day's changes cannot explain."""
    problems = [_linearised(phasors, line, one_phase) for phasors in rivals]
    rough = np.full((2, rivals[0].shape[1]), 0.1 / _SMALLEST_SCATTER_PU)
    left = np.min([np.abs(problem.fit(rough, _FREE, _FREE)[1]) for problem in problems], axis=0)
    scatter = np.median(left, axis=1, keepdims=True) + _SMALLEST_SCATTER_PU
    share = min(_INDEPENDENT_FRAMES / left.shape[1], 1)
    weights = (left < 5 * scatter).all(axis=0) / scatter * share**0.5
    steady, switched, free = (
        np.array([problem.fit(weights, *widening)[0] for problem in problems])
        for widening in ((1, 1), (1, _FREE), (_FREE, _FREE))
    )
    return np.minimum(steady, switched + _SWITCHING_COST) - free.min()


@dataclass(frozen=True, eq=False)
class _Problem:
    """The line's two residuals, and how one standard deviation of each unknown would move them."""

    residuals: Complexes
    drifting: Sequence[Complexes]
    switchable: Sequence[Complexes]

    def fit(self, weights: Floats, drifting: float, switchable: float) -> tuple[float, Complexes]:
        """The least cost, and what is then left, with each kind of unknown that many times freer."""
        slopes = np.concatenate(
            [np.multiply(self.drifting, drifting), np.multiply(self.switchable, switchable)]
        )
        design = (slopes * weights).reshape(len(slopes), -1)
        normal = (design.conj() @ design.T).real + np.eye(len(slopes))
        moves = np.linalg.solve(normal, (design.conj() @ (self.residuals * weights).ravel()).real)
        left = self.residuals - np.tensordot(moves, slopes, 1)
        return float(np.sum(np.abs(left * weights) ** 2) + moves @ moves), left


def _linearised(phasors: Complexes, line: CalibratedLine, one_phase: bool) -> _Problem:
    z, y = line.z, 1j * line.b
    reactors = _reactor_currents(phasors, line)
    phasors = phasors - reactors
    residuals = pi_residuals(phasors, z, y)

    def apart(quantity: str) -> Complexes:
        halves = factors_on([f"{quantity}s"], 1.5) - factors_on([f"{quantity}r"], 1.5)
        return pi_residuals(phasors * halves[:, None], z, y)

    drifting = [
        apart(channel.quantity)
        * (1j if channel.is_angle else 1)
        * (_DRIFT if channel.is_voltage else _DRIFT + _CLASS_SHARE * line.limits[channel.name])
        for channel in map(CHANNEL_BY_NAME.__getitem__, CHANNELS)
        if channel.end == "s"
    ]
    by_z, by_y = pi_residuals(phasors, z + 1, y) - residuals, pi_residuals(phasors, z, y + 1) - residuals
    by_reactors = pi_residuals(reactors, z, y) * _FIXED_SHARE
    unbalance = _PHASE_SHARE * one_phase
    drifting += [
        by_z * (_R_SHARE * abs(z.real) + unbalance * abs(z)),
        by_y * ((_G_SHARE + unbalance) * line.b + line.tap),
        (apart("v") - apart("i")) * line.ratio,
        by_reactors * 1j,
    ]
    share = _FIXED_SHARE + unbalance
    return _Problem(
        residuals, drifting, [by_z * 1j * share * z.imag, by_y * 1j * share * line.b, by_reactors]
    )


def _reactor_currents(phasors: Complexes, line: CalibratedLine) -> Complexes:
    """What the reactors draw, with each in or out as suits that frame's charging."""
    states = np.array(
        list(product(*((0, line.reactors[end]) if end in line.reactors else (0,) for end in ENDS)))
    )
    lost = line.b - direct_immittances(phasors)[1].imag
    inductive = states[np.abs(lost - states.sum(axis=1, keepdims=True)).argmin(axis=0)].T
    currents = np.zeros_like(phasors)
    currents[rows_of(CURRENTS)] = -1j * inductive * phasors[rows_of(VOLTAGES)]
    return currents
