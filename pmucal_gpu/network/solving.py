"""Solve each island, dropping constraints until the rest agree and can outvote the faults."""

from dataclasses import dataclass, field

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.estimate.faults import EXACT_SD, LOOSE, RARE
from pmucal_gpu.network import wording
from pmucal_gpu.network.buses import Connections
from pmucal_gpu.network.island import Island, Solution, split_into_islands
from pmucal_gpu.network.majority import Deadlock, deadlocks
from pmucal_gpu.network.members import Constraint
from pmucal_gpu.network.types import LeftOut

# All constraints around one loop are equally to blame, and those of loops beside it less so.
_SHARE_OF_WORST = 0.7
_MOST_ROUNDS = 30
_DAMPING = 0.5
# Of a mean or a standard deviation from one round to the next, as a share of that standard deviation.
_SETTLED, _NEAR = 0.02, 0.1
_WIDEST_SITE_SD = 0.05


@dataclass
class Solved:
    islands: list[tuple[Island, Solution]] = field(default_factory=list)
    deadlocks: list[Deadlock] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)


def solve(network: Connections, progress: Progress) -> Solved:
    solved = Solved()
    waiting = split_into_islands(network.members, network.shared, network.constraints)
    while waiting:
        island = waiting.pop()
        if conflicting := _conflicting(island):
            solved.left_out += map(wording.loop_conflict, conflicting)
            waiting += _without(island, conflicting)
            continue
        solution = _propagate(island, progress)
        stuck = deadlocks(island, solution.marginals.mean)
        solved.deadlocks += stuck
        if not stuck:
            solved.islands.append((island, solution))
        elif all(deadlock.measure == "i_mag" for deadlock in stuck):
            members = {member for deadlock in stuck for member in deadlock.members}
            balances = [c for c in island.constraints if c.quantity == "i" and c.ends[0].member in members]
            waiting += _without(island, balances)
    return solved


def _conflicting(island: Island) -> list[Constraint]:
    conflicts = island.conflicts()
    bar = max(1.0, _SHARE_OF_WORST * conflicts.max(initial=0))
    return [constraint for constraint, far in zip(island.constraints, conflicts, strict=True) if far > bar]


def _without(island: Island, dropped: list[Constraint]) -> list[Island]:
    gone = set(dropped)
    return split_into_islands(island.members, island.shared, [c for c in island.constraints if c not in gone])


def _propagate(island: Island, progress: Progress) -> Solution:
    """Expectation propagation: a Gaussian stands in for each instrument's healthy-or-faulty prior.

    Far from the answer, instruments that pull together would overshoot it, and could settle on a minority.
    So at first each stand-in is centred on zero, which it cannot pull past.
    """
    instruments = island.instruments
    chance, healthy = instruments.chance * instruments.possible, np.maximum(instruments.healthy, EXACT_SD)
    weights = np.array([each * share for each in (1 - chance, chance) for share in (1 - RARE, RARE)])
    variances = np.square([healthy, healthy * LOOSE, instruments.faulty, instruments.gross])
    precision, shift = 1 / (weights * variances).sum(axis=0), np.zeros(weights.shape[1])
    found, is_near = island.gaussian.solve(precision, shift), False
    for done in range(_MOST_ROUNDS):
        progress("Solving the network", done, _MOST_ROUNDS)
        cavity_precision = np.maximum(1 / found.variance - precision, 1.0)
        cavity_shift = found.mean / found.variance - shift
        mean, variance, centred_variance = _tilted(weights, variances, cavity_precision, cavity_shift)
        # A prior with two humps may ask for a negative precision, which would break the factorisation.
        wanted = 1 / (variance if is_near else centred_variance) - cavity_precision
        wanted = np.maximum(wanted, _WIDEST_SITE_SD**-2)
        if is_near:
            # Precisions span eight decades, so they are damped as logarithms; the shift then keeps the mean.
            precision = precision**_DAMPING * wanted ** (1 - _DAMPING)
            mean = _DAMPING * found.mean + (1 - _DAMPING) * mean
            shift = mean * (precision + cavity_precision) - cavity_shift
        else:
            precision = wanted
        before, found = found, island.gaussian.solve(precision, shift)
        sd = np.sqrt(found.variance)
        moved = np.maximum(np.abs(found.mean - before.mean), np.abs(sd - np.sqrt(before.variance)))
        # Two CTs that only their own line compares swing for ever, and their stand-ins are divided out again.
        moved = (moved / np.maximum(sd, 3e-4))[island.is_linked]
        if is_near and moved.max(initial=0) < _SETTLED:
            break
        is_near = is_near or done >= _MOST_ROUNDS // 2 or np.quantile(moved, 0.9) < _NEAR
    return Solution(island.gaussian.solve(precision, shift, with_covariances=True), precision, shift)


def _tilted(weights: Floats, variances: Floats, precision: Floats, shift: Floats) -> tuple[Floats, ...]:
    """Mean and variance of each column's mixture of zero-mean Gaussians, times a Gaussian likelihood.

    Last comes the variance that a single zero-mean Gaussian leaves, if it is to give the same mean.
    """
    narrowed = variances / (1 + variances * precision)
    means = narrowed * shift
    log_evidence = np.where(weights > 0, (means * shift + np.log(narrowed / variances)) / 2, -np.inf)
    share = weights * np.exp(log_evidence - log_evidence.max(axis=0))
    share /= share.sum(axis=0)
    mean = (share * means).sum(axis=0)
    return mean, (share * (narrowed + (means - mean) ** 2)).sum(axis=0), (share * narrowed).sum(axis=0)
