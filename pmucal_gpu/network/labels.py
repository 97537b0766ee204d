"""Lines at one bus may call its phases by different letters. Their voltages show which is which."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.network.members import FEWEST_COMMON_FRAMES, End, common_frames

_THIRD_RAD = math.tau / 3
# Further than this from a third of a turn, an angle between two voltages is not a matter of labels.
_NEAR_RAD = 0.35


@dataclass(frozen=True)
class Relabelled:
    """An end whose labels are not those of `others`, which agree with each other."""

    end: End
    others: tuple[End, ...]


def with_phases_matched(ends: Sequence[End]) -> list[End]:
    """Roll each end into line with one that is already matched. One that matches none starts afresh."""
    matched: list[End] = []
    waiting, asked = list(ends), 0
    while waiting:
        if asked == len(matched):
            matched.append(waiting.pop(0))
        rolls = {end: _roll(end, matched[asked]) for end in waiting}
        matched += [replace(end, roll=roll) for end, roll in rolls.items() if roll is not None]
        waiting, asked = [end for end, roll in rolls.items() if roll is None], asked + 1
    by_line = {end.member: end for end in matched}
    return [by_line[end.member] for end in ends]


def relabelled(tied: Sequence[End]) -> list[Relabelled]:
    """Among ends that see one voltage. The commonest labels are the bus's; with none, every end is named."""
    camps: dict[tuple[int, str], list[End]] = {}
    for end in sorted(tied, key=lambda end: not end.member.has_phases):
        labels: tuple[int, str] = end.roll, end.member.rotation
        if not end.member.has_phases:
            # The positive sequence shows which phase is A, but not which way the labels turn.
            alike = (each for each in camps if each[0] == end.roll)
            labels = max(alike, key=lambda each: (len(camps[each]), each), default=labels)
        camps.setdefault(labels, []).append(end)
    largest, *rest = sorted(camps.values(), key=len, reverse=True)
    found = [Relabelled(end, tuple(largest)) for camp in rest for end in camp]
    if rest and len(rest[0]) == len(largest):
        found += [Relabelled(end, tuple(rest[0])) for end in largest]
    return found


def _roll(end: End, matched: End) -> int | None:
    count, (own, other) = common_frames((end, matched))
    if count < FEWEST_COMMON_FRAMES:
        return None
    lead = cmath.phase(np.vdot(matched.positive_sequence("v", other), end.positive_sequence("v", own)))
    thirds = round(lead / _THIRD_RAD)
    return thirds % 3 if abs(lead - thirds * _THIRD_RAD) < _NEAR_RAD else None
