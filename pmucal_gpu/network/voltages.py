"""Lines that meet at a bus see one voltage, so two readings' ratio measures their biases' difference."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate.daily import VT_DRIFT, alike_in_phases, vt_drift_shapes
from pmucal_gpu.estimate.noise import variance_of_mean
from pmucal_gpu.estimate.points import real_parts
from pmucal_gpu.model.line import parameters_pu
from pmucal_gpu.network import wording
from pmucal_gpu.network.members import (
    ALL_FRAMES,
    FEWEST_COMMON_FRAMES,
    Constraint,
    End,
    Member,
    by_magnitude_and_angle,
    common_frames,
    compared_phases,
    whitened,
)
from pmucal_gpu.network.types import LeftOut

# Readings this close are one instrument's, copied into two files.
_IDENTICAL = 3e-6
# The bus itself drops a little voltage, and a VT's error follows its burden.
_FINEST_TIE = 5e-5
_LARGEST_WANDER = 3e-4
# Times the usual drift with the air: a sensitive pair of VTs on a day of wide swings.
_LARGEST_DRIFT = 5.0
_LARGEST_OFFSET = 0.1


@dataclass(frozen=True)
class BusVoltages:
    ties: list[Constraint]
    # Pairs of ends that read one set of VTs.
    shared: list[tuple[End, End]]
    # The ends that see one voltage.
    groups: list[list[End]]
    left_out: list[LeftOut]
    # For each end that follows another but at an unlikely ratio, the logarithm of that ratio by its phases.
    offsets: dict[End, dict[str, complex]]


class _Comparison:
    """Two ends' voltages. Most pairs at a bus are never needed, so each part is worked out when asked for."""

    def __init__(self, first: End, second: End) -> None:
        self.ends = first, second
        self.count, self._frames = common_frames(self.ends)
        self._weights = compared_phases(self.ends)
        self.phase_count = len(self._weights[0])
        one, other = (end.positive_sequence("v", at) for end, at in zip(self.ends, self._frames, strict=True))
        self.is_possible = self.count >= FEWEST_COMMON_FRAMES and bool(one.all() and other.all())
        self.is_identical = bool((np.abs(one - other) < _IDENTICAL * np.abs(one)).all())

    @cached_property
    def _readings(self) -> list[Complexes]:
        return [end.readings("v", at) for end, at in zip(self.ends, self._frames, strict=True)]

    @cached_property
    def ratio(self) -> Complexes:
        """The logarithm of the second end's reading over the first's: compared phases × frames."""
        first, second = (weights @ each for weights, each in zip(self._weights, self._readings, strict=True))
        ratio = second / first
        return np.log(np.abs(ratio)) + 1j * np.angle(ratio)

    @cached_property
    def _drift(self) -> Floats:
        """How the air may move either part of the ratio: independent shapes × frames."""
        return np.vstack([_drift(end)[:, at] for end, at in zip(self.ends, self._frames, strict=True)])

    @cached_property
    def is_steady(self) -> bool:
        noise = sum(_noise(end) * self.phase_count / len(end.phases) for end in self.ends)
        # One end may carry all of its line's noise, which doubles the variance; the rest allows for chance.
        beyond = self.ratio.var(axis=1).max() - 2.5 * (1 + 5 / self.count**0.5) * noise - _LARGEST_WANDER**2
        return bool(beyond < 0 or beyond < 2 * _LARGEST_DRIFT**2 * self._drift.var(axis=1).sum())

    @cached_property
    def tie(self) -> Constraint:
        (first, first_slope), (second, second_slope) = map(
            _correction, self.ends, self._weights, self._readings
        )
        parts = real_parts(self.ratio + (second - first)[:, None])
        covariance = np.diag(variance_of_mean(parts) + _FINEST_TIE**2)
        if any(at is not ALL_FRAMES for at in self._frames):
            # A bias is the mean over its line's own frames, which a part of them misses by some drift.
            alike = alike_in_phases(self.phase_count)
            covariance += np.sum(self._drift.mean(axis=1) ** 2) * np.kron(np.eye(2), alike.T @ alike)
        rows = by_magnitude_and_angle(np.hstack([first_slope, -second_slope]))
        return Constraint("v", self.ends, *whitened(rows, parts.mean(axis=1), covariance))

    def is_believed(self, excused: Container[Member]) -> bool:
        if self.is_identical:
            return True
        return self.is_steady and (any(e.member in excused for e in self.ends) or self.tie.fits_the_lines())


def tie_voltages(ends: Sequence[End], excused: Container[Member] = ()) -> BusVoltages:
    """Join the ends by a tree of their best comparisons, and name those that cannot be joined.

    A line in `excused` is joined at any steady ratio, however unlikely its own data makes that.
    """
    comparisons = [pair for two in combinations(ends, 2) if (pair := _Comparison(*two)).is_possible]
    joined = DisjointSet(ends)
    ties, shared = [], []
    for pair in sorted(comparisons, key=lambda pair: (not pair.is_identical, -pair.phase_count, -pair.count)):
        if not joined.connected(*pair.ends) and pair.is_believed(excused):
            joined.merge(*pair.ends)
            if pair.is_identical:
                shared.append(pair.ends)
            else:
                ties.append(pair.tie)
    conflicts = [pair for pair in comparisons if not joined.connected(*pair.ends)]
    groups = sorted(([end for end in ends if end in group] for group in joined.subsets()), key=len)
    offsets = {
        end: dict(zip(end.phases, np.resize(sign * pair.ratio.mean(axis=1), len(end.phases)), strict=True))
        for pair in conflicts
        for end, sign in zip(pair.ends, (-1, 1), strict=True)
        if pair.is_steady and joined.subset_size(end) == 1
    }
    return BusVoltages(ties, shared, groups, _left_out(groups, conflicts) if len(groups) > 1 else [], offsets)


def erring_alike(buses: Iterable[BusVoltages]) -> set[Member]:
    """Lines that are off by one ratio at both ends, as a wrong setting does and a wrong label does not."""
    offsets = {(end.member, end.side): offset for bus in buses for end, offset in bus.offsets.items()}
    return {
        member
        for (member, side), receiving in offsets.items()
        for phase, offset in receiving.items()
        if side == "r"
        and abs(offset) > max(map(abs, receiving.values())) / 2
        and abs(offset - offsets.get((member, "s"), {}).get(phase, 0)) < abs(offset) / 2 < _LARGEST_OFFSET / 2
    }


def _correction(end: End, weights: Floats, readings: Complexes) -> tuple[Complexes, Complexes]:
    """The logarithm of the factor on each compared quantity, as a constant and a slope by the biases."""
    if len(weights) == len(readings):
        return np.zeros(len(weights), complex), weights.astype(complex)
    # The positive sequence is not linear in its phases' logarithms, so it is made so where the line was.
    likelihood = end.member.summary.likelihood
    anchor = (likelihood.anchor * likelihood.relative)[end.positions("v")].view(np.complex128)
    shares = weights * (readings / (weights @ readings)).mean(axis=1) * np.exp(anchor)
    slope = shares / shares.sum()
    return np.log(shares.sum()) - slope @ anchor, slope


def _drift(end: End) -> Floats:
    drifts = end.member.settings.accuracy_class != "ideal"
    return drifts * VT_DRIFT * vt_drift_shapes(end.member.summary.time_ms / 1e3)


def _noise(end: End) -> float:
    """The complex variance of a voltage, with the share that the line's fit may put down to currents."""
    noise, (_, x, _) = end.member.estimate.noise, parameters_pu(end.member.line.result.reference)
    return 2 * (noise["voltage"] ** 2 + (x * noise["current"] / 2) ** 2)


def _left_out(groups: list[list[End]], conflicts: list[_Comparison]) -> list[LeftOut]:
    """`groups` are in rising size. Where one is larger than all others, it is taken to be the bus."""
    *smaller, largest = groups
    left_out = []
    for group in smaller if len(largest) > len(smaller[-1]) else groups:
        against = [pair.ends for pair in conflicts if set(pair.ends) & set(group)]
        others = list(dict.fromkeys(end.name for ends in against for end in ends if end not in group))
        if others:
            left_out += [wording.other_voltage(end, others, is_alone=len(group) == 1) for end in group]
        elif len(group) == 1:
            left_out.append(wording.no_overlap(*group))
    return left_out
