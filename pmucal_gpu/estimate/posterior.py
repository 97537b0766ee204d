"""Every fault pattern weighed in closed form. The posterior is the mixture of their Gaussians."""

import math
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.estimate.priors import FAULT_EFFECT, Patterns

_NEGLIGIBLE = 1e-5
_MOST_COMPONENTS = 96
_Z = np.linspace(-8, 8, 1601)
# A table, because importing SciPy's would cost more than a whole fit.
_NORMAL_CDF = np.array([(1 + math.erf(z / math.sqrt(2))) / 2 for z in _Z])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The components that matter, likeliest first, each a Gaussian on the eight biases."""

    faults: Flags
    probability: Floats
    mean: Floats
    covariance: Floats
    log_evidence: float
    # How badly the likeliest component fits the data and its own prior: about χ² with 8 degrees of freedom.
    surprise: float

    @property
    def p_fault(self) -> Floats:
        return np.minimum(self.probability @ (self.faults @ FAULT_EFFECT.T > 0), 1.0)

    def explanations(self) -> list[tuple[int, float]]:
        """Each set of faults once, likeliest first: its likeliest component and its whole probability."""
        _, first, group = np.unique(self.faults @ 2 ** np.arange(10), return_index=True, return_inverse=True)
        total = np.bincount(group, self.probability)
        return [(int(first[i]), min(float(total[i]), 1.0)) for i in np.argsort(-total, kind="stable")]

    def bounds(self, means: Floats, sds: Floats) -> Floats:
        """The central 95% of the mixture, for quantities given as rows over the components."""
        tails = np.array([[0.025], [0.975]])
        low = np.tile((means - 3 * sds).min(axis=1), (2, 1))
        high = np.tile((means + 3 * sds).max(axis=1), (2, 1))
        for _ in range(22):
            middle = (low + high) / 2
            below = _normal_cdf((middle[..., None] - means) / sds) @ self.probability < tails
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.stack([low[0], high[1]])


def weigh(factor: Floats, target: Floats, patterns: Patterns) -> Posterior:
    """Combine the likelihood exp(-|factor @ bias - target|² / 2) with each pattern's prior."""
    precision = patterns.precision + factor.T @ factor
    mean = np.asarray(np.linalg.solve(precision, factor.T @ target), np.float64)
    surprise = ((mean @ factor.T - target) ** 2).sum(axis=1)
    surprise += (mean[:, None, :] @ patterns.precision @ mean[:, :, None])[:, 0, 0]
    log_weight = patterns.log_weight - (surprise + np.linalg.slogdet(precision)[1]) / 2
    weight = np.exp(log_weight - log_weight.max())
    order = np.argsort(-weight, kind="stable")[:_MOST_COMPONENTS]
    covariance = np.asarray(np.linalg.inv(precision[order]), np.float64)
    chance = weight[order] * _beyond_limits(patterns, order, mean[order], covariance)
    kept = np.argsort(-chance, kind="stable")[: np.count_nonzero(chance > _NEGLIGIBLE * chance.max())]
    order = order[kept]
    return Posterior(
        faults=patterns.faults[order],
        probability=chance[kept] / chance[kept].sum(),
        mean=mean[order],
        covariance=covariance[kept],
        log_evidence=float(log_weight.max() + np.log(weight.sum())),
        surprise=float(surprise[order[0]]),
    )


def _beyond_limits(patterns: Patterns, chosen: Integers, mean: Floats, covariance: Floats) -> Floats:
    """A factor on each pattern's weight that cuts the middle out of its faults' Gaussians.

    An error within the class limit is no fault, and must not count as an explanation of its own.
    """
    prior_sd = patterns.sd[chosen] + 1e-12
    gain = (prior_sd[:, :, None] ** 2 * FAULT_EFFECT.T) @ patterns.precision[chosen]
    size = (gain @ mean[:, :, None])[..., 0]
    variance = prior_sd**2 * (1 - (gain * FAULT_EFFECT.T).sum(axis=2)) + ((gain @ covariance) * gain).sum(
        axis=2
    )
    sd = np.sqrt(np.maximum(variance, 1e-24))
    after = _normal_cdf((size - patterns.limits) / sd) + _normal_cdf((-size - patterns.limits) / sd)
    before = 2 * _normal_cdf(-patterns.limits / prior_sd)
    return np.where(patterns.faults[chosen], after / before + 1e-9, 1).prod(axis=1)


def _normal_cdf(z: Floats) -> Floats:
    return np.interp(z, _Z, _NORMAL_CDF)
