"""Sudden changes within one recording: in an instrument, in the line's X, or in a shunt at an end."""

from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate.faults import fault_table
from pmucal_gpu.estimate.fit import Fit, converge, triangle
from pmucal_gpu.estimate.reactors import at_end
from pmucal_gpu.estimate.steady import Sizes, channels_of
from pmucal_gpu.estimate.terms import EndShunt, Gain, Series, Term
from pmucal_gpu.model.channels import ENDS
from pmucal_gpu.options.settings import Settings

SERIES = "series"
SHUNTS = {f"shunt_{end}": end for end in ENDS}

_MOST_STEPS = 4
_LEAST_LOG_ODDS = 14.0
_RIVAL_LOG_ODDS = 3.0
_FEWEST_POINTS = 24
# A step must have this many points on each side, or it cannot be told from a disturbance.
_MARGIN = 2
_INSTRUMENT_SD, _SMALLEST_INSTRUMENT_STEP = 0.015, 1e-3
# As shares of X and of B.
_LINE_SD, _SMALLEST_LINE_STEP = 0.5, 0.02


@dataclass(frozen=True, kw_only=True)
class Step:
    # A fault's name, `SERIES` or one of `SHUNTS`, and any others that fit as well.
    movers: tuple[str, ...]
    time_s: float
    # Of the first mover: its correction's change, or in per unit that of X or of the inductive susceptance.
    size: float
    # X before the step, in per unit.
    x_before: float


def with_steps(fit: Fit, sizes: Sizes, settings: Settings) -> tuple[Fit, list[Step]]:
    """Add the likeliest step and fit again, until none is called for."""
    if len(fit.model.points) < _FEWEST_POINTS:
        return fit, []
    movers = _movers(fit.model.points.phase_count, sizes, settings)
    found: dict[str, tuple[tuple[str, ...], int]] = {}
    while len(found) < _MOST_STEPS and (best := _likeliest(fit, movers)):
        names, first = best
        term, smallest = movers[names[0]]
        count = np.arange(len(fit.model.points))
        # The points on either side of a step may each hold a part of it.
        shapes = np.array([count >= first, count == first - 1, count == first], float)
        term = replace(term, name=f"step_{len(found)}", shapes=shapes)
        trial = converge(fit.model.having([term]), fit)
        if abs(trial.of_term(term.name)[0]) < smallest:
            break
        fit, found[term.name] = trial, best
    return fit, sorted((_described(fit, name, *each) for name, each in found.items()), key=lambda s: s.time_s)


def _movers(phase_count: int, sizes: Sizes, settings: Settings) -> dict[str, tuple[Term, float]]:
    """What may step, as a term with one pattern, and by how much it must to count."""
    table = fault_table(settings, channels_of(phase_count))
    magnitudes, angles = table.effect.T.reshape(-1, 2, 4, phase_count).swapaxes(0, 1)
    movers: dict[str, tuple[Term, float]] = {
        name: (
            Gain(name=name, patterns=pattern[None], sd=_INSTRUMENT_SD),
            max(limit, _SMALLEST_INSTRUMENT_STEP),
        )
        for name, pattern, limit in zip(table.names, magnitudes + 1j * angles, table.limits, strict=True)
    }
    series = Series(name=SERIES, patterns=1j * np.eye(phase_count)[None], sd=_LINE_SD * sizes.x)
    movers[SERIES] = series, _SMALLEST_LINE_STEP * sizes.x
    b = max(sizes.b, 0.05)
    for name, end in SHUNTS.items():
        shunt = EndShunt(name=name, patterns=-1j * at_end(end, phase_count)[None], sd=_LINE_SD * b)
        movers[name] = shunt, _SMALLEST_LINE_STEP * b
    return movers


def _likeliest(fit: Fit, movers: dict[str, tuple[Term, float]]) -> tuple[tuple[str, ...], int] | None:
    """The movers that could have stepped, and the first point after the step.

    The noise is that between neighbouring points, since a step inflates any other measure of it.
    """
    count, sharp = len(fit.model.points), fit.against_quick_noise()
    inverse = np.linalg.inv(triangle(sharp.with_priors())[:-1, :-1])
    explained = inverse.T @ sharp.design[:-1]
    mean, sd = fit.model.prior
    pull = explained @ sharp.design[-1] + inverse.T @ ((fit.values - mean) / sd**2)
    unexplained = (sharp.design[-1] - pull @ explained).reshape(-1, count)

    def from_each_point_on(values: Floats) -> Floats:
        return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1][..., _MARGIN : count - _MARGIN + 1]

    terms = [term for term, _ in movers.values()]
    effects = sharp.noise.change_whitening @ np.concatenate(
        [t.derivatives(fit.circuit, fit.denoised) for t in terms]
    )
    absorbed = effects.transpose(2, 0, 1) @ explained.reshape(len(explained), -1, count).T
    information = from_each_point_on((effects**2).sum(axis=1))
    information -= (from_each_point_on(absorbed.transpose(1, 2, 0)) ** 2).sum(axis=1)
    prior_sd = np.array([term.prior[1] for term in terms])
    precision = np.maximum(information, 0) + prior_sd**-2
    size = -from_each_point_on((effects * unexplained).sum(axis=1)) / precision
    log_odds = (size**2 * precision - np.log(precision * prior_sd**2)) / 2
    mover, place = np.unravel_index(log_odds.argmax(), log_odds.shape)
    # What the model leaves unexplained besides the step counts as noise.
    rest = (np.sum(unexplained**2) - size[mover, place] ** 2 * precision[mover, place]) / unexplained.size
    log_odds = log_odds[:, place] / max(rest, 1.0)
    names = list(movers)
    if log_odds[mover] < _LEAST_LOG_ODDS or abs(size[mover, place]) < movers[names[mover]][1] / 2:
        return None
    rivals = [at for at in np.argsort(-log_odds) if log_odds[at] > log_odds[mover] - _RIVAL_LOG_ODDS]
    return tuple(names[at] for at in rivals), int(place) + _MARGIN


def _described(fit: Fit, name: str, movers: tuple[str, ...], first: int) -> Step:
    size, early, late = fit.of_term(name)
    before, after = fit.model.points.time_s[first - 1 : first + 1]
    share = np.clip((early + late) / size, -1, 1)
    x = fit.model.points.positive_immittance(fit.circuit.z).imag
    return Step(
        movers=movers,
        time_s=float((before + after) / 2 - share * (after - before)),
        size=float(size),
        x_before=float(x[max(first - 2, 0) % len(x)]),
    )
