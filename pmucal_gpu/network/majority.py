"""The network can name a faulty instrument only by outvoting it.

No tie sees one factor on all voltages, on all currents that balance together, or one turn of every angle.
Where as many instruments share one error as share none, either camp may be the faulty one. Expectation
propagation would settle on one of them and be sure of it, so such an island must be caught here.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, PHASES, Channel
from pmucal_gpu.network.island import Island
from pmucal_gpu.network.members import Member

# What instruments vote on together.
Measure = Literal["v_mag", "i_mag", "angle"]

_FINEST_SD = 1e-4


@dataclass(frozen=True, eq=False)
class Deadlock:
    """Lines whose instruments for one measure are in two camps, neither of them the larger."""

    measure: Measure
    members: tuple[Member, ...]


class _Vote(NamedTuple):
    phase: str
    bias: float
    healthy_sd: float
    is_trusted: bool


def measure_of(channel: Channel) -> Measure:
    return "angle" if channel.is_angle else "v_mag" if channel.is_voltage else "i_mag"


def deadlocks(island: Island, mean: Floats) -> list[Deadlock]:
    """Each phase is voted on by itself. A positive sequence votes in all three."""
    balanced = DisjointSet(island.members)
    for first, *others in (each.ends for each in island.constraints if each.quantity == "i"):
        for other in others:
            balanced.merge(first.member, other.member)
    groups = defaultdict(list)
    for member in island.members:
        groups[balanced[member]].append(member)
    ballots = [Deadlock("v_mag", tuple(island.members)), Deadlock("angle", tuple(island.members))]
    ballots += [Deadlock("i_mag", tuple(group)) for group in groups.values() if len(group) > 1]
    votes, found = _votes(island, mean), []
    for ballot in ballots:
        cast = [vote for member in ballot.members for vote in votes[member, ballot.measure]]
        phases = PHASES if any(vote.phase for vote in cast) else ("",)
        if not all(_has_majority([vote for vote in cast if vote.phase in ("", phase)]) for phase in phases):
            found.append(ballot)
    return found


def _votes(island: Island, mean: Floats) -> dict[tuple[Member, Measure], list[_Vote]]:
    """One for each channel, and none for a VT that a line only shares. Phases go by the lines' own labels."""
    instruments = island.instruments
    borrowed = {(end.member, end.side) for end in instruments.borrowed}
    votes = defaultdict(list)
    for member in island.members:
        columns = instruments.own_errors(member, mean), instruments.healthy_sd(member)
        for name, bias, sd, is_trusted in zip(
            member.channels, *columns, instruments.is_trusted(member), strict=True
        ):
            channel = CHANNEL_BY_NAME[name]
            if not (channel.is_voltage and (member, channel.end) in borrowed):
                votes[member, measure_of(channel)].append(_Vote(channel.phase, bias, sd, is_trusted))
    return votes


def _has_majority(votes: list[_Vote]) -> bool:
    if any(vote.is_trusted for vote in votes):
        return True
    bias = np.array([vote.bias for vote in votes])
    sd = np.maximum([vote.healthy_sd for vote in votes], _FINEST_SD)
    erring = np.abs(bias) > 3 * sd
    errors = np.sort(bias[erring])
    largest_camp = (np.searchsorted(errors, errors + 5 * sd.max()) - np.arange(len(errors))).max(initial=0)
    return bool(largest_camp < np.count_nonzero(~erring))
