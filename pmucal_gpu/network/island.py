"""Connected lines as one sparse model. Its variables are each line's `FAULTS`, counted once where shared."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.estimate.faults import fault_table
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.network.elimination import Factor, Marginals, SparseGaussian
from pmucal_gpu.network.members import Constraint, End, Member, excess
from pmucal_gpu.options.settings import Settings

# Without noise a line's likelihood is so sharp that the network's share would drown in its rounding.
_FINEST_BIAS_SD = 1e-5
_OPEN_SD = 0.05
_NO_INFORMATION = 1.0
FAULTS, FAULT_EFFECT = fault_table(Settings()).names, fault_table(Settings()).effect


@dataclass(frozen=True, eq=False)
class Spreads:
    healthy: Floats
    faulty: Floats
    possible: Flags


class Island:
    def __init__(
        self, members: Sequence[Member], shared: Sequence[tuple[End, End]], constraints: Sequence[Constraint]
    ) -> None:
        self.members, self.shared, self.constraints = members, shared, constraints
        self.variables = _number_variables(members, shared)
        count = max(variables.max() for variables in self.variables.values()) + 1
        buses: dict[str, int] = {}
        bus_of = np.empty(count, np.int64)
        healthy, faulty, possible = np.full(count, np.inf), np.full(count, np.inf), np.ones(count, bool)
        for member, variables in self.variables.items():
            for side, bus in enumerate((member.line.from_bus, member.line.to_bus)):
                bus_of[variables[side::2]] = buses.setdefault(bus, len(buses))
            settings = member.line.result.settings
            own = fault_table(settings)
            healthy[variables] = np.minimum(healthy[variables], own.healthy)
            faulty[variables] = np.minimum(faulty[variables], own.faulty)
            possible[variables] &= own.possible
        self.spreads = Spreads(healthy, faulty, possible)
        self._factors = [*map(self._line_factor, members), *map(self._constraint_factor, constraints)]
        self.gaussian = SparseGaussian(self._factors, bus_of)

    def kinds(self) -> Integers:
        """For each variable, its position in `FAULTS`."""
        kinds = np.empty(len(self.spreads.healthy), np.int64)
        for variables in self.variables.values():
            kinds[variables] = np.arange(len(FAULTS))
        return kinds

    def settings(self, member: Member) -> Settings:
        """The line's own, trusting a shared VT that another line trusts."""
        own = member.line.result.settings
        possible = fault_table(own).possible
        inherited = np.flatnonzero((possible & ~self.spreads.possible[self.variables[member]])[:8])
        return replace(own, trust=(*own.trust, *(CHANNELS[channel] for channel in inherited)))

    def conflicts(self) -> Floats:
        """How far each constraint is from the rest of its loops, whatever the biases. 1 is too far."""
        count = len(self.spreads.healthy)
        found = self.gaussian.solve(np.full(count, _OPEN_SD**-2), np.zeros(count), with_covariances=True)
        conflicts = []
        for position, factor in enumerate(self._factors[len(self.members) :], len(self.members)):
            misfit = factor.rows @ found.mean[factor.variables] - factor.target
            explained = factor.rows @ found.covariances[position] @ factor.rows.T
            conflicts.append(excess(misfit, (1 + 1e-3) * np.eye(len(misfit)) - explained))
        return np.array(conflicts)

    def likelihood(
        self, position: int, found: Marginals, precision: Floats, shift: Floats
    ) -> tuple[Floats, Floats]:
        """What the whole island says of one line's biases, with that line's own priors divided out."""
        variables = self.variables[self.members[position]]
        posterior = np.linalg.inv(FAULT_EFFECT @ found.covariances[position] @ FAULT_EFFECT.T)
        prior = np.linalg.inv(FAULT_EFFECT / precision[variables] @ FAULT_EFFECT.T)
        mean = FAULT_EFFECT @ found.mean[variables]
        pull = prior @ (mean - FAULT_EFFECT @ (shift[variables] / precision[variables]))
        strength, directions = np.linalg.eigh(posterior - prior)
        seen = strength > _NO_INFORMATION
        root, directions = np.sqrt(strength[seen]), directions[:, seen].T
        factor = root[:, None] * directions
        return factor, factor @ mean + directions @ pull / root

    def _line_factor(self, member: Member) -> Factor:
        likelihood = member.summary.likelihood
        # The factor's rows are at right angles, so each can be blunted by itself.
        blunting = 1 / np.hypot(1, _FINEST_BIAS_SD * np.linalg.norm(likelihood.factor, axis=1))
        rows = blunting[:, None] * likelihood.factor @ FAULT_EFFECT
        return Factor(self.variables[member], rows, blunting * likelihood.target)

    def _constraint_factor(self, constraint: Constraint) -> Factor:
        everything = np.concatenate([self.variables[end.member] for end in constraint.ends])
        variables, column = np.unique(everything, return_inverse=True)
        effect = np.zeros((2 * len(constraint.ends), len(variables)))
        for position, (end, at) in enumerate(
            zip(constraint.ends, column.reshape(-1, len(FAULTS)), strict=True)
        ):
            effect[2 * position : 2 * position + 2, at] = FAULT_EFFECT[end.channels(constraint.kind)]
        used = effect.any(axis=0)
        return Factor(variables[used], constraint.own_rows @ effect[:, used], constraint.target)


def split_into_islands(
    members: Sequence[Member], shared: Sequence[tuple[End, End]], constraints: Sequence[Constraint]
) -> list[Island]:
    """Only those of two lines or more."""
    groups = DisjointSet(members)
    for first, *others in (*shared, *(constraint.ends for constraint in constraints)):
        for other in others:
            groups.merge(first.member, other.member)
    parts: dict[Member, tuple[list[Member], list[tuple[End, End]], list[Constraint]]] = {}
    for member in members:
        parts.setdefault(groups[member], ([], [], []))[0].append(member)
    for pair in shared:
        parts[groups[pair[0].member]][1].append(pair)
    for constraint in constraints:
        parts[groups[constraint.ends[0].member]][2].append(constraint)
    return [Island(*part) for part in parts.values() if len(part[0]) > 1]


def _number_variables(members: Sequence[Member], shared: Sequence[tuple[End, End]]) -> dict[Member, Integers]:
    """Identical readings come from one VT and one PMU, so those ends share a clock too."""
    readers = DisjointSet(End(member, side) for member in members for side in (0, 1))
    for pair in shared:
        readers.merge(*pair)
    numbers: dict[tuple[End, int], int] = {}
    variables = {}
    for member in members:
        ends = (End(member, position % 2) for position in range(len(FAULTS)))
        keys = [
            (end if fault.startswith("i") else readers[end], position // 2)
            for position, (end, fault) in enumerate(zip(ends, FAULTS, strict=True))
        ]
        variables[member] = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    return variables
