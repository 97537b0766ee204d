"""Lines that meet at a bus see one voltage, so two readings' ratio measures their biases' difference."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.text import listed
from pmucal_gpu.estimate.noise import variance_of_mean
from pmucal_gpu.model.line import parameters_pu
from pmucal_gpu.network.members import FEWEST_COMMON_FRAMES, Constraint, End, Member, common_frames
from pmucal_gpu.network.types import LeftOut

# Readings this close are one instrument's, copied into two files.
_IDENTICAL = 3e-6
# The bus itself drops a little voltage, and a VT's error follows its burden.
_FINEST_TIE = 5e-5
_LARGEST_WANDER = 3e-4
_LARGEST_OFFSET = 0.1
_DIFFERENCE = np.array([[1.0, 0, -1, 0], [0, 1, 0, -1]])


@dataclass(frozen=True)
class BusVoltages:
    ties: list[Constraint]
    # Pairs of ends that read one VT.
    shared: list[tuple[End, End]]
    left_out: list[LeftOut]
    # For each end that follows another but at an unlikely ratio, the logarithm of that ratio.
    offsets: dict[End, complex]


@dataclass(frozen=True)
class _Comparison:
    tie: Constraint
    frames: int
    identical: bool
    steady: bool
    likely: bool
    # The logarithm of the second end's reading over the first's.
    offset: complex


def tie_voltages(bus: str, ends: Sequence[End], excused: Container[Member] = ()) -> BusVoltages:
    """Join the ends by a tree of their best comparisons, and name those that cannot be joined.

    A line in `excused` is joined at any steady ratio, however unlikely its own data makes that.
    """
    comparisons = [found for pair in combinations(ends, 2) if (found := _compare(bus, *pair))]
    groups = DisjointSet(ends)
    ties, shared = [], []
    for found in sorted(comparisons, key=lambda found: (not found.identical, -found.frames)):
        first, second = found.tie.ends
        believed = found.likely or first.member in excused or second.member in excused
        if found.steady and believed and groups.merge(first, second):
            if found.identical:
                shared.append((first, second))
            else:
                ties.append(found.tie)
    conflicts = [found for found in comparisons if not groups.connected(*found.tie.ends)]
    by_size = sorted(([end for end in ends if end in group] for group in groups.subsets()), key=len)
    offsets = {
        end: sign * found.offset
        for found in conflicts
        for end, sign in zip(found.tie.ends, (-1, 1), strict=True)
        if found.steady and groups.subset_size(end) == 1
    }
    return BusVoltages(ties, shared, _left_out(bus, by_size, conflicts) if len(by_size) > 1 else [], offsets)


def erring_alike(buses: Iterable[BusVoltages]) -> set[Member]:
    """Lines that are off by one ratio at both ends, as a wrong setting does and a wrong label does not."""
    offsets = {end: offset for bus in buses for end, offset in bus.offsets.items()}
    return {
        end.member
        for end, offset in offsets.items()
        if end.side
        and abs(offset - offsets.get(End(end.member, 0), 0)) < abs(offset) / 2 < _LARGEST_OFFSET / 2
    }


def _compare(bus: str, first: End, second: End) -> _Comparison | None:
    readings = common_frames((first, second), "voltage")
    frames = readings.shape[1]
    if frames < FEWEST_COMMON_FRAMES or not readings.all():
        return None
    ratio = np.log(readings[1] / readings[0])
    parts = np.stack([ratio.real, ratio.imag])
    sd = np.sqrt(variance_of_mean(parts) + _FINEST_TIE**2)
    tie = Constraint("voltage", bus, (first, second), _DIFFERENCE / sd[:, None], parts.mean(axis=1) / sd)
    identical = bool(np.abs(ratio).max() < _IDENTICAL)
    # One end may carry all of its line's noise, which doubles the variance; the rest allows for chance.
    allowed = 2.5 * (1 + 5 / frames**0.5) * (_noise(first) + _noise(second)) + _LARGEST_WANDER**2
    steady = bool(ratio.var() < allowed)
    likely = identical or (steady and tie.fits_the_lines())
    return _Comparison(tie, frames, identical, steady, likely, complex(ratio.mean()))


def _noise(end: End) -> float:
    """The complex variance of a voltage, with the share that the line's fit may put down to currents."""
    noise, (_, x, _) = end.member.estimate.noise, parameters_pu(end.member.line.result.reference)
    return 2 * (noise["voltage"] ** 2 + (x * noise["current"] / 2) ** 2)


def _left_out(bus: str, groups: list[list[End]], conflicts: list[_Comparison]) -> list[LeftOut]:
    """`groups` are in rising size. Where one is larger than all others, it is taken to be the bus."""
    doubted = groups[:-1] if len(groups[-1]) > len(groups[-2]) else groups
    left_out = []
    for group in doubted:
        against = [found.tie for found in conflicts if set(found.tie.ends) & set(group)]
        if not against:
            if len(group) == 1:
                message = f"Line {group[0].name} shares too few frames with the other lines at bus {bus}."
                left_out.append(LeftOut(line=group[0].name, bus=bus, code="no_overlap", message=message))
            continue
        others = list(dict.fromkeys(end.name for tie in against for end in tie.ends if end not in group))
        if len(group) == 1:
            code, cause = "wrong_bus", "A bus label is wrong, the bus is split, or one line's VTs err alike."
        else:
            code, cause = "split_bus", "The bus seems to be split, so each part is tied by itself."
        for end in group:
            message = (
                f"Line {end.name} does not see the voltage that {listed(others)} saw at bus {bus}. {cause}"
            )
            left_out.append(LeftOut(line=end.name, bus=bus, code=code, message=message))
    return left_out
