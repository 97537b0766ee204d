"""Means and marginal covariances of a large sparse Gaussian, by eliminating one bus at a time.

This is a multifrontal factorisation followed by selected inversion. SciPy has only the first of the two, and
solving for each column of the inverse would take time that grows with the square of the network.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pmucal_gpu.model.arrays import Floats, Integers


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


@dataclass(eq=False)
class _Front:
    """The variables that are eliminated together, then those coupled to them, then the constant 1."""

    variables: Integers
    own: int
    # The factors and the earlier fronts that are added in here, each with its positions in `variables`.
    factors: list[tuple[int, Integers]] = field(default_factory=list)
    children: list[tuple[int, Integers]] = field(default_factory=list)


class SparseGaussian:
    """Fixed factors, and independent priors that may change from one solution to the next."""

    def __init__(self, factors: Sequence[Factor], bus_of: Integers) -> None:
        self._count = len(bus_of)
        self._fronts = _plan([factor.variables for factor in factors], bus_of.tolist())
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


def _plan(scopes: Sequence[Integers], bus_of: list[int]) -> list[_Front]:
    """Always eliminate the bus that couples the fewest variables, which keeps a grid's fronts small."""
    constant = len(bus_of)
    pending = {key: scope.tolist() for key, scope in enumerate(scopes)}
    at_bus: dict[int, set[int]] = defaultdict(set)
    for key, scope in pending.items():
        for variable in scope:
            at_bus[bus_of[variable]].add(key)

    def coupled(bus: int) -> set[int]:
        return set().union(*(pending[key] for key in at_bus[bus]))

    sizes = {bus: len(coupled(bus)) for bus in at_bus}
    queue = sorted((size, bus) for bus, size in sizes.items())
    fronts: list[_Front] = []
    while queue:
        size, bus = heapq.heappop(queue)
        if sizes.get(bus) != size:
            continue
        variables = sorted(coupled(bus), key=lambda variable: (bus_of[variable] != bus, variable))
        rest = [variable for variable in variables if bus_of[variable] != bus]
        front = _Front(np.array([*variables, constant]), len(variables) - len(rest))
        place = {variable: position for position, variable in enumerate([*variables, constant])}
        consumed = at_bus.pop(bus)
        for key in sorted(consumed):
            at = np.array([place[variable] for variable in (*pending.pop(key), constant)])
            if key < len(scopes):
                front.factors.append((key, at))
            else:
                front.children.append((key - len(scopes), at))
        update = len(scopes) + len(fronts)
        pending[update] = rest
        fronts.append(front)
        del sizes[bus]
        for neighbour in {bus_of[variable] for variable in rest}:
            at_bus[neighbour] = at_bus[neighbour] - consumed | {update}
            sizes[neighbour] = len(coupled(neighbour))
            heapq.heappush(queue, (sizes[neighbour], neighbour))
    return fronts
