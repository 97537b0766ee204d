"""The network can name a faulty instrument only by outvoting it.

No tie sees one factor on all voltages, on all currents that balance together, or one turn of every angle.
Where as many instruments share one error as share none, either camp may be the faulty one. Expectation
propagation would settle on one of them and be sure of it, so such an island must be caught here.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.network.island import FAULT_EFFECT, Island
from pmucal_gpu.network.members import Member

Quantity = Literal["v_mag", "i_mag", "angle"]
CHANNELS_OF: dict[Quantity, slice] = {"v_mag": slice(0, 2), "i_mag": slice(2, 4), "angle": slice(4, 8)}

_FINEST_SD = 1e-4


@dataclass(frozen=True, eq=False)
class Deadlock:
    """Lines whose instruments for one quantity are in two camps, neither of them the larger."""

    quantity: Quantity
    members: tuple[Member, ...]


def deadlocks(island: Island, mean: Floats) -> list[Deadlock]:
    balanced = DisjointSet(island.members)
    for constraint in island.constraints:
        if constraint.kind == "current":
            for end in constraint.ends[1:]:
                balanced.merge(constraint.ends[0].member, end.member)
    order = {member: position for position, member in enumerate(island.members)}
    votes = [
        Deadlock("v_mag", tuple(island.members)),
        Deadlock("angle", tuple(island.members)),
        *(
            Deadlock("i_mag", tuple(sorted(g, key=order.__getitem__)))
            for g in balanced.subsets()
            if len(g) > 1
        ),
    ]
    return [vote for vote in votes if not _has_majority(island, mean, vote)]


def _has_majority(island: Island, mean: Floats, vote: Deadlock) -> bool:
    variables, channels = np.array([island.variables[m] for m in vote.members]), CHANNELS_OF[vote.quantity]
    instruments, first = np.unique(variables[:, channels], return_index=True)
    if not island.spreads.possible[instruments].all():
        return True
    bias = (mean[variables] @ FAULT_EFFECT.T)[:, channels].ravel()[first]
    sd = np.maximum(island.spreads.healthy[instruments], _FINEST_SD)
    erring = np.abs(bias) > 3 * sd
    errors = np.sort(bias[erring])
    largest_camp = (np.searchsorted(errors, errors + 5 * sd.max()) - np.arange(len(errors))).max(initial=0)
    return bool(largest_camp < np.count_nonzero(~erring))
