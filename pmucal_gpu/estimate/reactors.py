"""Declared shunt reactors, and when each was in service."""

from itertools import product

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate.points import Points, group_means
from pmucal_gpu.estimate.reduction import Reduction
from pmucal_gpu.estimate.steady import phase_differences
from pmucal_gpu.estimate.terms import EndShunt, Term
from pmucal_gpu.model.channels import ENDS
from pmucal_gpu.model.equations import pi_residuals
from pmucal_gpu.model.line import Line, parameters_pu, reactors_pu

# As shares of the rating: how far the nameplate may be off, a phase from the others, and the loss.
_RATING_SD, _PHASE_SD, _LOSS, _LOSS_SD = 0.03, 0.005, 0.002, 0.003
# Twice the log odds against a declared reactor that is never in service.
_UNUSED_COST = 6.0
_DROP_SD_PU = 0.005
_MOST_SWITCHINGS = 24


def at_end(end: str, phase_count: int) -> Complexes:
    return np.outer([each == end for each in ENDS], np.ones(phase_count, complex))


def reactor_terms(seen: Reduction, line: Line) -> list[Term]:
    terms: list[Term] = []
    phase_count = seen.fine.phase_count
    for end, state in in_service(seen.fine, line).items():
        rating, share, here = reactors_pu(line)[end], group_means(state, seen.group), at_end(end, phase_count)
        if not share.any():
            continue
        apart = phase_differences(phase_count)
        terms.append(
            EndShunt(
                name=f"reactor_{end}",
                patterns=np.array([-1j * here, here, *(-1j * here * apart[:, None])]),
                shapes=share[None] if np.ptp(share) else np.ones((1, 1)),
                mean=np.array([rating, _LOSS * abs(rating), *[0] * len(apart)]),
                sd=abs(rating) * np.array([_RATING_SD, _LOSS_SD, *[_PHASE_SD] * len(apart)]),
                labels=(f"reactor_{end}_rating",),
            )
        )
        # A point that holds a switching holds an unknown part of it.
        moves = np.abs(np.diff(state))
        edges = np.flatnonzero(group_means(np.pad(moves, (0, 1)) + np.pad(moves, (1, 0)), seen.group))
        if 0 < len(edges) <= 2 * _MOST_SWITCHINGS:
            shapes = (np.arange(len(share)) == edges[:, None]).astype(float)
            patterns = -1j * here[None]
            terms.append(
                EndShunt(name=f"reactor_{end}_switching", patterns=patterns, shapes=shapes, sd=abs(rating))
            )
    return terms


def in_service(points: Points, line: Line) -> dict[str, Floats]:
    """1 or 0 at each point, for each end with a reactor.

    A reactor takes its rating out of the line's charging, and shifts the voltage drop by its end. The true B
    is unknown, so each state is tried as the usual one, and the reference decides between those that fit.
    """
    ratings = reactors_pu(line)
    if not ratings:
        return {}
    r, x, b = parameters_pu(line)
    phasors = points.positive(points.phasors)
    voltage = (phasors[0] + phasors[1]).real / 2 + 1e-100
    balance, drop = pi_residuals(phasors, complex(r, x), 1j * b) / voltage
    states = np.array(list(product([1.0, 0.0], repeat=len(ratings))))
    taken = states @ [*ratings.values()]
    shifted = states @ [rating * x / (2 if end == "r" else -2) for end, rating in ratings.items()]
    finest = 0.05 * min(map(abs, ratings.values()))

    def trial(usual: float) -> tuple[float, Floats]:
        b_error = float(np.quantile(balance.imag, 0.5, method="lower")) + usual
        cost = ((balance.imag[:, None] - b_error + taken) / finest) ** 2
        cost += ((drop.real[:, None] - shifted) / _DROP_SD_PU) ** 2
        chosen = states[cost.argmin(axis=1)]
        doubt = (b_error / (0.1 * b)) ** 2 if b else 0.0
        return cost.min(axis=1).mean() + doubt + _UNUSED_COST * np.sum(~chosen.any(axis=0)), chosen

    _, chosen = min(map(trial, taken), key=lambda each: each[0])
    return dict(zip(ratings, chosen.T, strict=True))
