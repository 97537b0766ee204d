"""The order in which a sparse Gaussian's variables are eliminated, as a tree of dense fronts."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Integers

# Up to this many variables, a front's time is Python's and not the arithmetic's.
_SMALL_FRONT = 64
# A parent that has this share of its variables from one child would spend its time copying them.
_MOSTLY = 0.8
# In place of a bus, for a variable that the whole network shares. It is eliminated last.
NO_BUS = -1


@dataclass(frozen=True, eq=False)
class Front:
    """The variables that are eliminated together, then those coupled to them, then the constant 1."""

    variables: Integers
    own: int
    # The factors and the earlier fronts that are added in here, each with its positions in `variables`.
    factors: list[tuple[int, Integers]]
    children: list[tuple[int, Integers]]


@dataclass(eq=False)
class _Step:
    own: list[int]
    rest: list[int]
    factors: list[int]
    children: list["_Step"]


def plan_fronts(scopes: Sequence[Integers], bus_of: list[int]) -> list[Front]:
    """`scopes` holds each factor's variables. Children come before their parents."""
    steps = _merged(_bus_by_bus([scope.tolist() for scope in scopes], bus_of))
    number = {step: position for position, step in enumerate(steps)}
    constant, fronts = len(bus_of), []
    place = np.empty(constant + 1, np.int64)
    for step in steps:
        variables = np.array([*step.own, *step.rest, constant])
        place[variables] = np.arange(len(variables))
        factors = [(factor, place[[*scopes[factor], constant]]) for factor in step.factors]
        children = [(number[child], place[[*child.rest, constant]]) for child in step.children]
        fronts.append(Front(variables, len(step.own), factors, children))
    return fronts


def _bus_by_bus(scopes: list[list[int]], bus_of: list[int]) -> list[_Step]:
    """Always eliminate the bus that couples the fewest variables, which keeps a grid's fronts small."""
    pending = dict(enumerate(scopes))
    uses = [0] * len(bus_of)
    at_bus: dict[int, set[int]] = defaultdict(set)
    for key, scope in pending.items():
        for variable in scope:
            at_bus[bus_of[variable]].add(key)
            uses[variable] += 1

    def coupled(bus: int) -> set[int]:
        return set().union(*(pending[key] for key in at_bus[bus]))

    sizes = {bus: len(coupled(bus)) for bus in at_bus}
    # Its size would take a pass over the whole network at every step.
    sizes[NO_BUS] = len(bus_of) + 1
    queue = sorted((size, bus) for bus, size in sizes.items())
    steps: list[_Step] = []
    while queue:
        size, bus = heapq.heappop(queue)
        if sizes.get(bus) != size or not at_bus[bus]:
            continue
        variables, consumed = sorted(coupled(bus)), set(at_bus[bus])
        for key in consumed:
            for variable in pending.pop(key):
                uses[variable] -= 1
        # Another bus's variable goes too if nothing else uses it, as a far CT's does.
        own, rest = [v for v in variables if not uses[v]], [v for v in variables if uses[v]]
        update = len(scopes) + len(steps)
        children = [steps[key - len(scopes)] for key in sorted(consumed) if key >= len(scopes)]
        steps.append(_Step(own, rest, sorted(key for key in consumed if key < len(scopes)), children))
        pending[update] = rest
        for variable in rest:
            uses[variable] += 1
        still_coupled = {bus_of[variable] for variable in rest}
        for other in {bus_of[variable] for variable in variables}:
            at_bus[other] -= consumed
            if other in still_coupled:
                at_bus[other].add(update)
            if other != NO_BUS:
                sizes[other] = len(coupled(other))
                heapq.heappush(queue, (sizes[other], other))
    return steps


def _merged(steps: list[_Step]) -> list[_Step]:
    """Take a child into its parent where one larger front is quicker than the two."""
    absorbed = set()
    for parent in steps:
        for child in sorted(parent.children, key=lambda child: -len(child.rest)):
            size = len(parent.own) + len(parent.rest)
            chained = len(child.rest) >= _MOSTLY * size and len(child.own) <= max(size // 2, _SMALL_FRONT)
            if chained or size + len(child.own) <= _SMALL_FRONT:
                parent.own = child.own + parent.own
                parent.factors += child.factors
                parent.children = [other for other in parent.children if other is not child] + child.children
                absorbed.add(child)
    return [step for step in steps if step not in absorbed]
