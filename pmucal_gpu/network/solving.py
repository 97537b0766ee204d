"""Solve each island, dropping constraints until the rest agree and can outvote the faults."""

from dataclasses import dataclass, field

from pmucal_gpu.common.progress import Progress
from pmucal_gpu.network import wording
from pmucal_gpu.network.buses import Connections
from pmucal_gpu.network.island import Island, Solution, split_into_islands
from pmucal_gpu.network.majority import Deadlock, deadlocks
from pmucal_gpu.network.members import Constraint
from pmucal_gpu.network.propagation import propagate
from pmucal_gpu.network.types import LeftOut

# All constraints around one loop are equally to blame, and those of loops beside it less so.
_SHARE_OF_WORST = 0.7


@dataclass
class Solved:
    islands: list[tuple[Island, Solution]] = field(default_factory=list)
    deadlocks: list[Deadlock] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)


def solve(network: Connections, progress: Progress) -> Solved:
    solved = Solved()
    waiting = split_into_islands(network.members, network.shared, network.constraints)
    while waiting:
        island = waiting.pop()
        if conflicting := _conflicting(island):
            solved.left_out += map(wording.loop_conflict, conflicting)
            waiting += _without(island, conflicting)
            continue
        solution = propagate(island, progress)
        stuck = deadlocks(island, solution.marginals.mean)
        solved.deadlocks += stuck
        if not stuck:
            solved.islands.append((island, solution))
        elif all(deadlock.measure == "i_mag" for deadlock in stuck):
            members = {member for deadlock in stuck for member in deadlock.members}
            balances = [c for c in island.constraints if c.quantity == "i" and c.ends[0].member in members]
            waiting += _without(island, balances)
    return solved


def _conflicting(island: Island) -> list[Constraint]:
    conflicts = island.conflicts()
    bar = max(1.0, _SHARE_OF_WORST * conflicts.max(initial=0))
    return [constraint for constraint, far in zip(island.constraints, conflicts, strict=True) if far > bar]


def _without(island: Island, dropped: list[Constraint]) -> list[Island]:
    gone = set(dropped)
    return split_into_islands(island.members, island.shared, [c for c in island.constraints if c not in gone])
