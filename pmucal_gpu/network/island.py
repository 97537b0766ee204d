"""Connected lines as one sparse Gaussian over their instruments' faults."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.model.channels import trusted_channels
from pmucal_gpu.network.elimination import Factor, Marginals, SparseGaussian
from pmucal_gpu.network.instruments import Instruments
from pmucal_gpu.network.members import Constraint, End, Member, excess
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Likelihood

# Without noise a line's likelihood is so sharp that the network's share would drown in its rounding.
_FINEST_BIAS_SD = 1e-5
_OPEN_SD = 0.05
_NO_INFORMATION = 1.0


@dataclass(frozen=True, eq=False)
class Solution:
    marginals: Marginals
    # The Gaussians that stood in for the priors, as `SparseGaussian.solve` takes them.
    precision: Floats
    shift: Floats


class Island:
    """The belief that a grid is nearly balanced is left to each line's own weighing.

    Neighbours share their unbalance, so here it would count once for every line.
    """

    def __init__(
        self, members: Sequence[Member], shared: Sequence[tuple[End, End]], constraints: Sequence[Constraint]
    ) -> None:
        self.members, self.shared, self.constraints = members, shared, constraints
        self.instruments = Instruments(members, shared)
        self._moved = {member: self.instruments.with_trends(member) for member in members}
        self._factors = [*map(self._line_factor, members), *map(self._constraint_factor, constraints)]
        self._factor_of = {each: position for position, each in enumerate([*members, *constraints])}
        # Whether a variable is one that some other line can see.
        self.is_linked = np.bincount(np.concatenate([factor.variables for factor in self._factors])) > 1
        self.gaussian = SparseGaussian(self._factors, self.instruments.bus)

    def settings(self, member: Member) -> Settings:
        """The line's own, trusting a shared VT that another line trusts."""
        own = member.settings
        trusted = compress(member.channels, self.instruments.is_trusted(member))
        inherited = [name for name in trusted if name not in trusted_channels(own.trust)]
        return replace(own, trust=(*own.trust, *inherited)) if inherited else own

    def conflicts(self) -> Floats:
        """How far each constraint is from the rest of its loops, whatever the biases. 1 is too far."""
        count = len(self.instruments)
        found = self.gaussian.solve(np.full(count, _OPEN_SD**-2), np.zeros(count), with_covariances=True)
        conflicts = []
        for position in map(self._factor_of.__getitem__, self.constraints):
            factor = self._factors[position]
            misfit = factor.rows @ found.mean[factor.variables] - factor.target
            explained = factor.rows @ found.covariances[position] @ factor.rows.T
            conflicts.append(excess(misfit, (1 + 1e-3) * np.eye(len(misfit)) - explained))
        return np.array(conflicts)

    def likelihood(self, member: Member, solution: Solution) -> Likelihood:
        """What the whole island says of one line's biases, with that line's own priors divided out."""
        (variables, effect), own = self._moved[member], self.instruments.variables[member]
        own_effect, by_trend = np.hsplit(effect, [len(own)])
        covariance, mean = solution.marginals.covariances[self._factor_of[member]], solution.marginals.mean
        # The line's own prior knows nothing of the trends, so they stand beside its biases until it is out.
        beside = np.vstack([effect, np.eye(len(variables))[len(own) :]])
        to_own = np.hstack([np.eye(len(effect)), -by_trend])
        prior = to_own.T @ np.linalg.inv(own_effect / solution.precision[own] @ own_effect.T)
        information = np.linalg.inv(beside @ covariance @ beside.T) - prior @ to_own
        pull = prior @ own_effect @ (mean[own] - solution.shift[own] / solution.precision[own])
        biases, trends = slice(len(effect)), slice(len(effect), None)
        via_trends = np.linalg.solve(information[trends, trends], information[trends, biases]).T
        pull = pull[biases] - via_trends @ pull[trends]
        information = information[biases, biases] - via_trends @ information[trends, biases]

        strength, directions = np.linalg.eigh(information)
        seen = strength > _NO_INFORMATION
        root, directions = np.sqrt(strength[seen]), directions[:, seen].T
        factor = root[:, None] * directions
        target = factor @ effect @ mean[variables] + directions @ pull / root
        return replace(member.summary.likelihood, factor=factor, target=target)

    def _line_factor(self, member: Member) -> Factor:
        likelihood, (variables, effect) = member.summary.likelihood, self._moved[member]
        # The factor's rows are at right angles, so each can be blunted by itself.
        blunting = 1 / np.hypot(1, _FINEST_BIAS_SD * np.linalg.norm(likelihood.factor, axis=1))
        return Factor(variables, blunting[:, None] * likelihood.factor @ effect, blunting * likelihood.target)

    def _constraint_factor(self, constraint: Constraint) -> Factor:
        scopes, slopes = [], []
        for member, channels, columns in constraint.by_end:
            variables, effect = self._moved[member]
            moves = effect[channels].any(axis=0)
            scopes.append(variables[moves])
            slopes.append(columns @ effect[channels][:, moves])
        # The ends' currents share the trends, and may share a clock.
        variables, column = np.unique(np.concatenate(scopes), return_inverse=True)
        return Factor(variables, np.hstack(slopes) @ np.eye(len(variables))[column], constraint.target)


def split_into_islands(
    members: Sequence[Member], shared: Sequence[tuple[End, End]], constraints: Sequence[Constraint]
) -> list[Island]:
    """Only those of two lines or more."""
    groups = DisjointSet(members)
    for first, *others in (*shared, *(constraint.ends for constraint in constraints)):
        for other in others:
            groups.merge(first.member, other.member)
    lines: dict[Member, list[Member]] = {}
    for member in members:
        lines.setdefault(groups[member], []).append(member)
    pairs: dict[Member, list[tuple[End, End]]] = {root: [] for root in lines}
    for pair in shared:
        pairs[groups[pair[0].member]].append(pair)
    inside: dict[Member, list[Constraint]] = {root: [] for root in lines}
    for constraint in constraints:
        inside[groups[constraint.ends[0].member]].append(constraint)
    return [Island(lines[root], pairs[root], inside[root]) for root in lines if len(lines[root]) > 1]
