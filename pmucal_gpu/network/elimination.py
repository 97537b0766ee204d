"""Means and marginal covariances of a large sparse Gaussian, by eliminating a few buses at a time.

This is a multifrontal factorisation followed by selected inversion. SciPy has only the first of the two, and
solving for each column of the inverse would take time that grows with the square of the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.network.fronts import plan_fronts


@dataclass(frozen=True, eq=False)
class Factor:
    """The log density `-|rows @ x[variables] - target|² / 2`."""

    variables: Integers
    rows: Floats
    target: Floats


@dataclass(frozen=True, eq=False)
class Marginals:
    mean: Floats
    variance: Floats
    # Of each factor's variables, where asked for.
    covariances: dict[int, Floats]


class SparseGaussian:
    """Fixed factors, and independent priors that may change from one solution to the next."""

    def __init__(self, factors: Sequence[Factor], bus_of: Integers) -> None:
        self._count = len(bus_of)
        self._fronts = plan_fronts([factor.variables for factor in factors], bus_of.tolist())
        augmented = (np.column_stack([factor.rows, -factor.target]) for factor in factors)
        self._forms = [rows.T @ rows for rows in augmented]

    def solve(self, precision: Floats, shift: Floats, *, with_covariances: bool = False) -> Marginals:
        """Each variable's prior has the log density `shift × x - precision × x² / 2`."""
        conditionals = self._eliminate(precision, shift)
        mean, variance = np.ones(self._count + 1), np.empty(self._count)
        covariances: dict[int, Floats] = {}
        inherited: dict[int, Floats] = {}
        for position in reversed(range(len(self._fronts))):
            front, (own_covariance, gain) = self._fronts[position], conditionals[position]
            own, rest = np.split(front.variables, [front.own])
            mean[own] = gain @ mean[rest]
            joint = np.empty((len(front.variables),) * 2)
            joint[front.own :, front.own :] = inherited.pop(position, 0.0)
            cross = gain @ joint[front.own :, front.own :]
            joint[: front.own, front.own :], joint[front.own :, : front.own] = cross, cross.T
            joint[: front.own, : front.own] = own_covariance + cross @ gain.T
            variance[own] = joint.diagonal()[: front.own]
            inherited.update({child: joint[at[:, None], at] for child, at in front.children})
            if with_covariances:
                covariances.update({factor: joint[at[:-1, None], at[:-1]] for factor, at in front.factors})
        return Marginals(mean[:-1], variance, covariances)

    def _eliminate(self, precision: Floats, shift: Floats) -> list[tuple[Floats, Floats]]:
        """For each front, the covariance of its own variables and their mean's slope, given the rest."""
        conditionals = []
        updates: dict[int, Floats] = {}
        for position, front in enumerate(self._fronts):
            form = np.zeros((len(front.variables),) * 2)
            for factor, at in front.factors:
                form[at[:, None], at] += self._forms[factor]
            for child, at in front.children:
                form[at[:, None], at] += updates.pop(child)
            own, count = front.variables[: front.own], front.own
            form[:count, -1] -= shift[own]
            inverse_root = np.linalg.inv(np.linalg.cholesky(form[:count, :count] + np.diag(precision[own])))
            coupling = inverse_root @ form[:count, count:]
            updates[position] = form[count:, count:] - coupling.T @ coupling
            conditionals.append((inverse_root.T @ inverse_root, -inverse_root.T @ coupling))
        return conditionals
