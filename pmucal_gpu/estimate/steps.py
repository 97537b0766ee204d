"""Sudden changes within one recording: in an instrument, in the line's X, or in a shunt at an end."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Flags, Floats
from pmucal_gpu.estimate.faults import fault_table
from pmucal_gpu.estimate.fit import Fit, converge
from pmucal_gpu.estimate.points import Points
from pmucal_gpu.estimate.reactors import at_end
from pmucal_gpu.estimate.steady import Sizes, channels_of
from pmucal_gpu.estimate.terms import EndShunt, Gain, Series, Term
from pmucal_gpu.model.channels import ENDS
from pmucal_gpu.model.equations import direct_immittances
from pmucal_gpu.options.settings import Settings

SERIES = "series"
SHUNTS = {f"shunt_{end}": end for end in ENDS}

_MOST_STEPS = 4
_LEAST_LOG_ODDS = 14.0
_RIVAL_LOG_ODDS = 3.0
_LEAST_SIGMAS = 6.0
_FEWEST_POINTS = 24
# A step must have this many points on each side, or it cannot be told from a disturbance.
_MARGIN = 2
_INSTRUMENT_SD, _SMALLEST_INSTRUMENT_STEP = 0.015, 1e-3
# As shares of X and of B.
_LINE_SD, _SMALLEST_LINE_STEP, _SMALLEST_SWITCHING = 0.5, 0.02, 0.1
_SMALLEST_B_PU = 0.05


@dataclass(frozen=True, kw_only=True)
class Step:
    # A fault's name, `SERIES` or one of `SHUNTS`, and any others that fit as well.
    movers: tuple[str, ...]
    time_s: float
    # Of the first mover: its correction's change, or in per unit that of X or of the inductive susceptance.
    size: float
    # X before the step, in per unit.
    x_before: float


class StepSearch:
    """Adds a term for each step that is called for, and describes them once the fit is final."""

    def __init__(self, phase_count: int, sizes: Sizes, settings: Settings) -> None:
        self._movers = movers_of(phase_count, sizes, settings)
        self._sizes = sizes
        self._found: dict[str, tuple[tuple[str, ...], Flags]] = {}

    def add_switchings(self, fit: Fit) -> Fit:
        """Equipment that is switched in and out, whose effect would swamp every subtler term."""
        for state in _two_level_states(fit.model.points, self._sizes):
            fit = self._with_likeliest(fit, state) or fit
        return fit

    def add_steps(self, fit: Fit) -> Fit:
        if not fit.may_hide_slow_misfit:
            return fit
        while len(self._found) < _MOST_STEPS and (better := self._with_likeliest(fit, None)):
            fit = better
        return fit

    def steps(self, fit: Fit) -> tuple[Step, ...]:
        every = (step for name, found in self._found.items() for step in _described(fit, name, *found))
        return tuple(sorted(every, key=lambda step: step.time_s))

    def _with_likeliest(self, fit: Fit, state: Flags | None) -> Fit | None:
        if len(fit.model.points) < _FEWEST_POINTS or not (best := _likeliest(fit, self._movers, state)):
            return None
        names, state = best
        term, smallest = self._movers[names[0]]
        # The points on either side of a step may each hold a part of it.
        sides = (np.flatnonzero(np.diff(state))[:, None] + [0, 1]).reshape(-1, 1)
        shapes = np.vstack([state, np.arange(len(state)) == sides]).astype(float)
        term = replace(term, name=f"step_{len(self._found)}", shapes=shapes)
        trial = converge(fit.model.having([term]), fit)
        # Slow noise looks like a step against quick noise, but not against its own measure.
        column = trial.model.columns([term.name])[0]
        sd = np.linalg.norm(np.linalg.inv(trial.system[:-1, :-1])[column])
        if abs(trial.values[column]) < max(smallest, _LEAST_SIGMAS * sd):
            return None
        self._found[term.name] = best
        return trial


def _two_level_states(points: Points, sizes: Sizes) -> Iterator[Flags]:
    """Where the apparent B or X jumps between two levels, the points at which it is not at its first."""
    z, y = np.nan_to_num(direct_immittances(points.positive(points.phasors)), posinf=0, neginf=0)
    for apparent, size in ((y.imag, max(sizes.b, _SMALLEST_B_PU)), (z.imag, sizes.x)):
        low, high = np.sort(apparent)[[1, -2]]
        state = (apparent > (low + high) / 2) != (apparent[0] > (low + high) / 2)
        before = np.flatnonzero(np.diff(state))
        jumps = np.abs(apparent.take(before + 2, mode="clip") - apparent.take(before - 1, mode="clip"))
        is_sudden = 0 < len(before) <= len(state) // 8 and jumps.min() > (high - low) / 2
        if is_sudden and high - low > _SMALLEST_SWITCHING * size:
            yield state


def movers_of(phase_count: int, sizes: Sizes, settings: Settings) -> dict[str, tuple[Term, float]]:
    """What may step, as a term with one pattern, and by how much it must to count."""
    table = fault_table(settings, channels_of(phase_count))
    magnitudes, angles = table.effect.T.reshape(-1, 2, 4, phase_count).swapaxes(0, 1)
    movers: dict[str, tuple[Term, float]] = {
        name: (
            Gain(name=f"step_of_{name}", patterns=pattern[None], sd=_INSTRUMENT_SD),
            max(limit, _SMALLEST_INSTRUMENT_STEP),
        )
        for name, pattern, limit in zip(table.names, magnitudes + 1j * angles, table.limits, strict=True)
    }
    series = Series(
        name=SERIES, patterns=1j * np.eye(phase_count, dtype=complex)[None], sd=_LINE_SD * sizes.x
    )
    movers[SERIES] = series, _SMALLEST_LINE_STEP * sizes.x
    b = max(sizes.b, _SMALLEST_B_PU)
    for name, end in SHUNTS.items():
        shunt = EndShunt(name=name, patterns=-1j * at_end(end, phase_count)[None], sd=_LINE_SD * b)
        movers[name] = shunt, _SMALLEST_LINE_STEP * b
    return movers


def _likeliest(
    fit: Fit, movers: dict[str, tuple[Term, float]], state: Flags | None
) -> tuple[tuple[str, ...], Flags] | None:
    """The movers that could have stepped, and the points that show the step: `state`, or all from one on.

    The noise is that between neighbouring points, since a step inflates any other measure of it.
    """
    count, sharp = len(fit.model.points), fit.against_quick_noise()
    inverse = np.linalg.inv(sharp.system[:-1, :-1])
    explained = inverse.T @ sharp.design[:-1]
    mean, sd = fit.model.prior
    pull = explained @ sharp.design[-1] + inverse.T @ ((fit.values - mean) / sd**2)
    unexplained = (sharp.design[-1] - pull @ explained).reshape(-1, count)

    def summed(values: Floats) -> Floats:
        """Over the points that each step shows in. They are the first axis, which is by far the quickest."""
        if state is not None:
            return values[state].sum(axis=0, keepdims=True)
        np.cumsum(values[::-1], axis=0, out=values[::-1])
        return values[_MARGIN : count - _MARGIN + 1]

    terms = [term for term, _ in movers.values()]
    effects = sharp.noise.change_whitening @ np.concatenate(
        [t.derivatives(fit.circuit, fit.denoised) for t in terms]
    )
    by_point = np.ascontiguousarray(explained.reshape(len(explained), -1, count).T)
    absorbed = summed(np.ascontiguousarray(effects.transpose(2, 0, 1)) @ by_point)
    information = summed((effects**2).sum(axis=1).T) - np.einsum("nmp,nmp->nm", absorbed, absorbed)
    prior_sd = np.concatenate([term.prior[1] for term in terms])
    precision = np.maximum(information, 0) + prior_sd**-2
    size = -summed((effects * unexplained).sum(axis=1).T) / precision
    log_odds = (size**2 * precision - np.log(precision * prior_sd**2)) / 2
    place, mover = np.unravel_index(log_odds.argmax(), log_odds.shape)
    # What the model leaves unexplained besides the step counts as noise.
    rest = (np.sum(unexplained**2) - size[place, mover] ** 2 * precision[place, mover]) / unexplained.size
    log_odds = log_odds[place] / max(rest, 1.0)
    names = list(movers)
    if log_odds[mover] < _LEAST_LOG_ODDS or abs(size[place, mover]) < movers[names[mover]][1] / 2:
        return None
    rivals = [at for at in np.argsort(-log_odds) if log_odds[at] > log_odds[mover] - _RIVAL_LOG_ODDS]
    return tuple(names[at] for at in rivals), np.arange(count) >= place + _MARGIN if state is None else state


def _described(fit: Fit, name: str, movers: tuple[str, ...], state: Flags) -> Iterator[Step]:
    size, *sides = fit.of_term(name).tolist()
    points = fit.model.points
    x = np.broadcast_to(points.positive_immittance(fit.circuit.z).imag, len(points))
    lasts: list[int] = np.flatnonzero(np.diff(state)).tolist()
    for last, extra in zip(lasts, np.reshape(sides, (-1, 2)).sum(axis=1), strict=True):
        move = -size if state[last] else size
        before, after = points.time_s[last : last + 2]
        time_s = (before + after) / 2 - np.clip(extra / move, -1, 1) * (after - before)
        yield Step(movers=movers, time_s=float(time_s), size=move, x_before=float(x[max(last - 1, 0)]))
