"""Patterns of faults weighed in closed form. The posterior is the mixture of their Gaussians.

The patterns are too many to list, so they grow one fault at a time from the likeliest so far.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, product

import numpy as np

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.estimate.faults import LOOSE, RARE, FaultTable

# How many patterns of each size are weighed in each regime, over all readings.
SEARCH_WIDTH = 640
_NEGLIGIBLE = 1e-4
_COMPONENTS_A_READING = 96
_Z = np.linspace(-8, 8, 1601)
# A table, because importing SciPy's would cost more than a whole fit.
_NORMAL_CDF = np.array([(1 + math.erf(z / math.sqrt(2))) / 2 for z in _Z])


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read the data, as the log-likelihood `log_weight - |factor @ bias - target|² / 2`."""

    factor: Floats
    target: Floats
    log_weight: float = 0.0


@dataclass(frozen=True, eq=False)
class Posterior:
    """The components that matter, likeliest first, each a Gaussian on the biases."""

    table: FaultTable
    # Which of the readings each component belongs to.
    reading: Integers
    faults: Flags
    probability: Floats
    mean: Floats
    covariance: Floats
    log_evidence: float
    # How badly the likeliest component fits the data and its own prior: about χ², a degree for each channel.
    surprise: float

    @property
    def moved(self) -> Flags:
        """Components × channels: whether a fault moves that channel."""
        return self.faults @ self.table.effect.T > 0

    @property
    def p_fault(self) -> Floats:
        return np.minimum(self.probability @ self.moved, 1.0)

    @cached_property
    def fault_names(self) -> list[tuple[str, ...]]:
        return [tuple(compress(self.table.names, row)) for row in self.faults.tolist()]

    def ranked(self, keys: Sequence[tuple[str, ...]] | None = None) -> list[tuple[int, float]]:
        """Each set of faults once, likeliest first: its likeliest component and its whole probability."""
        groups: dict[tuple[str, ...], tuple[int, float]] = {}
        for at, (key, chance) in enumerate(
            zip(keys or self.fault_names, self.probability.tolist(), strict=True)
        ):
            first, total = groups.get(key, (at, 0.0))
            groups[key] = first, min(total + chance, 1.0)
        return sorted(groups.values(), key=lambda group: -group[1])

    def bounds(self, means: Floats, sds: Floats) -> Floats:
        """The central 95% of the mixture, for quantities given as rows over the components."""
        tails = np.array([[0.025], [0.975]])
        # Components that together weigh next to nothing cannot move a bound.
        count = np.searchsorted(np.cumsum(self.probability), 0.999) + 1
        means, sds, weights = means[:, :count], sds[:, :count], self.probability[:count]
        low = np.tile((means - 3 * sds).min(axis=1), (2, 1))
        high = np.tile((means + 3 * sds).max(axis=1), (2, 1))
        for _ in range(20):
            middle = (low + high) / 2
            below = _normal_cdf((middle[..., None] - means) / sds) @ weights < tails * weights.sum()
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.stack([low[0], high[1]])


@dataclass(frozen=True, eq=False)
class Regime:
    """How far healthy and faulty instruments stray, and with how many faults that is considered."""

    share: float
    healthy: Floats
    faulty: Floats
    fewest: int
    most: int


def regimes(table: FaultTable) -> list[Regime]:
    return [
        Regime(1 - 2 * RARE, table.healthy, table.faulty, 0, 8),
        Regime(RARE, table.healthy * LOOSE, table.faulty, 0, 2),
        Regime(RARE, table.healthy, table.gross, 1, 3),
    ]


def weigh(readings: Sequence[Reading], table: FaultTable, width: int = SEARCH_WIDTH) -> Posterior:
    cases = list(product(readings, regimes(table)))
    case, faults, log_weight = _search(cases, table, max(width // len(table.names) // len(readings), 3))
    weight = np.exp(log_weight - log_weight.max())
    order = np.argsort(-weight, kind="stable")[: _COMPONENTS_A_READING * min(len(readings), 2)]
    order = order[weight[order] > _NEGLIGIBLE**1.5]
    case, faults = case[order], faults[order]

    healthy, faulty = (np.array([getattr(r, name) for _, r in cases]) for name in ("healthy", "faulty"))
    sd = np.where(faults, faulty[case], healthy[case])
    prior = np.asarray(np.linalg.inv(table.covariance(sd)), np.float64)
    factor, target = (np.array([getattr(r, name) for r, _ in cases])[case] for name in ("factor", "target"))
    precision = prior + factor.mT @ factor
    covariance = np.asarray(np.linalg.inv(precision), np.float64)
    mean = np.asarray(np.linalg.solve(precision, factor.mT @ target[..., None]), np.float64)[..., 0]

    chance = weight[order] * _beyond_limits(table, faults, sd, prior, mean, covariance)
    kept = np.argsort(-chance, kind="stable")[: np.count_nonzero(chance > _NEGLIGIBLE * chance.max())]
    best = kept[0]
    misfit = factor[best] @ mean[best] - target[best]
    return Posterior(
        table=table,
        reading=case[kept] // len(regimes(table)),
        faults=faults[kept],
        probability=chance[kept] / chance[kept].sum(),
        mean=mean[kept],
        covariance=covariance[kept],
        log_evidence=float(log_weight.max() + np.log(weight.sum())),
        surprise=float(misfit @ misfit + mean[best] @ prior[best] @ mean[best]),
    )


def _search(
    cases: Sequence[tuple[Reading, Regime]], table: FaultTable, beam: int
) -> tuple[Integers, Flags, Floats]:
    """The patterns that were reached: each one's case, its faults and its log weight.

    A pattern carries what the data still says of each fault's size, as an information matrix and a pull.
    Adding a fault changes both by rank one, so every way to extend a pattern is weighed without a solve.
    """
    count, rows = len(table.names), np.arange(len(cases))[:, None]
    starts = [_without_faults(reading, regime, table) for reading, regime in cases]
    information, pull, score, misfit = (np.array(each)[:, None] for each in zip(*starts, strict=True))
    added_variance = np.array([r.faulty**2 - r.healthy**2 for _, r in cases])[:, None]
    fewest, most = np.array([(regime.fewest, regime.most) for _, regime in cases]).T[..., None]
    odds = np.where(table.possible, np.log(table.chance / (1 - table.chance)), -np.inf)
    bits = 1 << np.arange(count)
    clock_bits = int(bits[table.is_clock].sum())
    keys = np.zeros((len(cases), 1), np.int64)
    found = [(rows + keys, keys, np.where(fewest == 0, score, -np.inf))]
    for size in range(1, int(most.max()) + 1):
        precision = np.maximum(np.diagonal(information, axis1=2, axis2=3), 0) + 1 / added_variance
        gain = (pull**2 / precision - np.log(precision * added_variance)) / 2 + odds
        grown = keys[..., None] | bits
        # Two faulty clocks, or a clock among many faults, explain nothing that fewer faults would not.
        clocks = np.bitwise_count(grown & clock_bits)
        allowed = (grown != keys[..., None]) & ((clocks == 0) | (size <= 3) | (clocks == 1) & (size == 4))
        allowed &= (size <= most[..., None]) & ((clocks < 2) | (most[..., None] <= 3))
        scores = np.where(allowed, score[..., None] + gain, -np.inf).reshape(len(cases), -1)
        grown = grown.reshape(len(cases), -1)
        scores = _each_once(grown, scores)
        found.append((rows + 0 * grown, grown, scores))
        # Further faults cost their odds, and can gain no more than the misfit that is left.
        misfits = (misfit[..., None] - pull**2 / precision).reshape(len(cases), -1)
        hope = (scores + misfits / 2)[most[:, 0] > size].max(initial=-np.inf) + odds.max()
        if hope < max(each.max() for *_, each in found) + math.log(_NEGLIGIBLE):
            break
        best = np.argsort(-scores, axis=1, kind="stable")[:, :beam]
        parent, fault = np.divmod(best, count)
        column = information[rows, parent, fault]
        scaled = column / precision[rows, parent, fault][..., None]
        information = information[rows, parent] - scaled[..., None] * column[..., None, :]
        pull = pull[rows, parent] - scaled * pull[rows, parent, fault][..., None]
        keys, score, misfit = grown[rows, best], scores[rows, best], misfits[rows, best]
    case, key, log_weight = (np.concatenate([a.ravel() for a in each]) for each in zip(*found, strict=True))
    matters = log_weight > log_weight.max() + math.log(1e-9)
    return case[matters], key[matters, None] & bits > 0, log_weight[matters]


def _without_faults(
    reading: Reading, regime: Regime, table: FaultTable
) -> tuple[Floats, Floats, float, float]:
    shifts = reading.factor @ table.effect
    root = np.linalg.cholesky(np.eye(len(shifts)) + (shifts * regime.healthy**2) @ shifts.T)
    whitened = np.linalg.solve(root, np.column_stack([shifts, reading.target]))
    shifts, target = whitened[:, :-1], whitened[:, -1]
    log_weight = reading.log_weight + math.log(regime.share) - np.log(np.diag(root)).sum()
    return (
        shifts.T @ shifts,
        shifts.T @ target,
        float(log_weight - target @ target / 2),
        float(target @ target),
    )


def _each_once(keys: Integers, scores: Floats) -> Floats:
    """A pattern is reached from several smaller ones. All but the first in each row are struck out."""
    order = np.argsort(np.where(np.isinf(scores), -1, keys), axis=1)
    rows = np.arange(len(keys))[:, None]
    repeated = (np.diff(keys[rows, order], axis=1) == 0) & np.isfinite(scores[rows, order[:, :-1]])
    scores[rows, order[:, 1:]] = np.where(repeated, -np.inf, scores[rows, order[:, 1:]])
    return scores


def _beyond_limits(
    table: FaultTable, faults: Flags, sd: Floats, prior: Floats, mean: Floats, covariance: Floats
) -> Floats:
    """A factor on each pattern's weight that cuts the middle out of its faults' Gaussians.

    An error within the class limit is no fault, and must not count as an explanation of its own.
    """
    sd = sd + 1e-12
    gain = (sd[:, :, None] ** 2 * table.effect.T) @ prior
    size = (gain @ mean[:, :, None])[..., 0]
    variance = sd**2 * (1 - (gain * table.effect.T).sum(axis=2)) + ((gain @ covariance) * gain).sum(axis=2)
    doubt = np.sqrt(np.maximum(variance, 1e-24))
    after = _normal_cdf((size - table.limits) / doubt) + _normal_cdf((-size - table.limits) / doubt)
    before = 2 * _normal_cdf(-table.limits / sd)
    return np.where(faults, after / before + 1e-9, 1).prod(axis=1)


def _normal_cdf(z: Floats) -> Floats:
    return np.interp(z, _Z, _NORMAL_CDF)
