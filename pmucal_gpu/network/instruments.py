"""An island's unknowns: every fault of every line's `FaultTable`, counted once where lines share VTs."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, trusted_channels
from pmucal_gpu.network.members import End, Member, compared_phases


class Instruments:
    """A line's biases are `effect[member] @ x[variables[member]]`. The arrays describe each entry of x."""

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

        tables = [member.faults for member in members]
        self.chance, self.healthy, self.faulty, self.gross = (
            np.concatenate([getattr(table, name) for table in tables])[used]
            for name in ("chance", "healthy", "faulty", "gross")
        )
        buses = [member.buses[side] for member in members for side in _sides(member.faults.names)]
        numbers = {bus: number for number, bus in enumerate(dict.fromkeys(buses))}
        self.bus = np.array([numbers[bus] for bus in buses])[used]
        self.possible = np.ones(len(used), bool)
        for member in (member for member in members if member.settings.trust):
            is_trusted = np.isin(member.channels, [*trusted_channels(member.settings.trust)])
            self.possible[self.variables[member]] &= ~self.effect[member][is_trusted].any(axis=0)

    def __len__(self) -> int:
        return len(self.possible)

    def biases(self, member: Member, x: Floats) -> Floats:
        return self.effect[member] @ x[self.variables[member]]

    def healthy_sd(self, member: Member) -> Floats:
        return np.sqrt(self.effect[member] ** 2 @ self.healthy[self.variables[member]] ** 2)

    def is_trusted(self, member: Member) -> Flags:
        """For each of a line's channels: whether that line trusts it, or another that shares its VT."""
        return self.biases(member, self.possible.astype(float)) == 0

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
def _sides(faults: tuple[str, ...]) -> list[str]:
    return [CLOCK_ENDS.get(fault) or CHANNEL_BY_NAME[fault].end for fault in faults]
