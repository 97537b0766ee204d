"""An island's unknowns: every fault of every line's `FaultTable`, counted once where lines share VTs."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.estimate.daily import ct_error_sd
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, end_of, trusted_channels
from pmucal_gpu.network.fronts import NO_BUS
from pmucal_gpu.network.members import End, Member, compared_phases

_TRENDS = ("mag", "ang")
_TREND_SD = 1e-3


class Instruments:
    """A line's own errors are `effect[member] @ x[variables[member]]`. The arrays describe each entry of x.

    Two more entries are trends, in ratio and angle. Below their rating all CTs read low and lead, which does
    not average out over a network. Left out, it would be put down to the VTs, and with confidence.
    """

    def __init__(self, members: Sequence[Member], shared: Sequence[tuple[End, End]]) -> None:
        # Ends that read another end's VTs, each with that end.
        self.borrowed = _borrowed(shared)
        sizes = [len(member.faults.names) for member in members]
        own = dict(zip(members, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))
        self.variables, self.effect = dict(own), {member: member.faults.effect for member in members}
        for end, owner in self.borrowed.items():
            self._borrow(end, owner, own[owner.member])
        used = np.unique(np.concatenate([*self.variables.values()]))
        self.variables = {member: np.searchsorted(used, each) for member, each in self.variables.items()}
        self.trends = len(used) + np.arange(len(_TRENDS))

        def gathered(name: str, of_trends: float) -> Floats:
            column = np.concatenate([getattr(member.faults, name) for member in members])
            return np.concatenate([column[used], np.full(len(_TRENDS), of_trends)])

        self.chance = gathered("chance", 0.0)
        self.healthy, self.faulty, self.gross = (
            gathered(name, _TREND_SD) for name in ("healthy", "faulty", "gross")
        )
        buses = [member.buses[end_of(fault)] for member in members for fault in member.faults.names]
        numbers = {bus: number for number, bus in enumerate(dict.fromkeys(buses))}
        self.bus = np.array([*(numbers[buses[variable]] for variable in used), *[NO_BUS] * len(_TRENDS)])
        self.possible = self.chance > 0
        for member in (member for member in members if member.settings.trust):
            is_trusted = np.isin(member.channels, [*trusted_channels(member.settings.trust)])
            self.possible[self.variables[member]] &= ~self.effect[member][is_trusted].any(axis=0)

    def __len__(self) -> int:
        return len(self.possible)

    def with_trends(self, member: Member) -> tuple[Integers, Floats]:
        """All the variables that move a line's biases, its own first, and how each moves them."""
        by_trend = _moved_by_trends(member.channels) * ct_error_sd(member.settings) / _TREND_SD
        variables = np.concatenate([self.variables[member], self.trends])
        return variables, np.hstack([self.effect[member], by_trend])

    def own_errors(self, member: Member, x: Floats) -> Floats:
        return self.effect[member] @ x[self.variables[member]]

    def healthy_sd(self, member: Member) -> Floats:
        return np.sqrt(self.effect[member] ** 2 @ self.healthy[self.variables[member]] ** 2)

    def is_trusted(self, member: Member) -> Flags:
        """For each of a line's channels: whether that line trusts it, or another that shares its VT."""
        return self.effect[member] @ self.possible[self.variables[member]] == 0

    def _borrow(self, end: End, owner: End, owners_variables: Integers) -> None:
        """Identical readings come from one PMU too, so the owner's clock turns this end's currents."""
        member, table = end.member, owner.member.faults
        of_vts = table.effect[owner.positions("v")]
        lent, given_up = of_vts.any(axis=0), self.effect[member][end.positions("v")].any(axis=0)
        _, weights = compared_phases((end, owner))
        effect = np.zeros((len(member.channels), len(table.names)))
        effect[end.positions("v")] = np.kron(weights, np.eye(2)) @ of_vts
        (clock,) = (name for name, side in CLOCK_ENDS.items() if side == end.side)
        effect[:, table.is_clock] = member.faults.effect[:, [member.faults.names.index(clock)]]
        self.effect[member] = np.hstack([self.effect[member][:, ~given_up], effect[:, lent]])
        self.variables[member] = np.concatenate([self.variables[member][~given_up], owners_variables[lent]])


def _borrowed(shared: Sequence[tuple[End, End]]) -> dict[End, End]:
    """The owner is the end that knows most of the VTs: their phases, and then the finest class."""
    ends = list(dict.fromkeys(end for pair in shared for end in pair))
    readers = DisjointSet(ends)
    for pair in shared:
        readers.merge(*pair)
    ends.sort(key=lambda end: (-len(end.phases), class_limits(end.member.settings.accuracy_class)["vs_mag"]))
    owners: dict[End, End] = {}
    return {end: owner for end in ends if (owner := owners.setdefault(readers[end], end)) is not end}


@lru_cache
def _moved_by_trends(channels: tuple[str, ...]) -> Flags:
    each = map(CHANNEL_BY_NAME.__getitem__, channels)
    return np.array(
        [[not channel.is_voltage and channel.part == part for part in _TRENDS] for channel in each]
    )
