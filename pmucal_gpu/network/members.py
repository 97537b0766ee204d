"""The lines that take part in the joint calibration, their ends, and the constraints between those."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import attrgetter
from typing import Literal

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.diagnosis.status import finest
from pmucal_gpu.estimate.faults import FaultTable, fault_table
from pmucal_gpu.estimate.likelihood import posterior_of
from pmucal_gpu.estimate.points import real_parts
from pmucal_gpu.model.channels import PHASE_CHANNELS, PHASES, PHASORS, Channel
from pmucal_gpu.model.recording import VOLTAGES, Rotation, balanced_phases, rotation_of, rows_of
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Estimate, Summary

# Voltage or current, as in `Channel.quantity`.
Quantity = Literal["v", "i"]
# Positions among the frames that one line kept.
Selection = Integers | slice

FEWEST_COMMON_FRAMES = 8
ALL_FRAMES = slice(None)
# An `excess` so small that no finer look would raise it to 1.
_PLAINLY = 0.4
_ONTO_PHASE_A = balanced_phases("abc").conj()


@dataclass(frozen=True, eq=False)
class Member:
    line: NetworkLine
    summary: Summary
    estimate: Estimate

    @property
    def settings(self) -> Settings:
        return self.line.result.settings

    @property
    def channels(self) -> tuple[str, ...]:
        return self.summary.likelihood.channels

    @property
    def has_phases(self) -> bool:
        return self.channels == PHASE_CHANNELS

    @property
    def buses(self) -> dict[str, str]:
        return {"s": self.line.from_bus, "r": self.line.to_bus}

    @cached_property
    def faults(self) -> FaultTable:
        return fault_table(self.settings, self.channels)

    @cached_property
    def rotation(self) -> Rotation:
        phases = self.summary.phases
        return "abc" if phases is None else rotation_of(phases[rows_of(VOLTAGES)].astype(np.complex128))

    @cached_property
    def rough_moments(self) -> tuple[Floats, Floats]:
        """As `moments`, but read off each bias's interval."""
        found = finest(self.estimate).bias
        low, high = np.array([(found[name].low, found[name].high) for name in self.channels]).T
        return (low + high) / 2, np.diag(((high - low) / 4) ** 2)

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Mean and covariance of the biases on the line's own data, over all explanations."""
        posterior = posterior_of(self.summary.likelihood, self.settings)
        mean = posterior.probability @ posterior.mean
        apart = posterior.mean - mean
        second = posterior.covariance + apart[:, :, None] * apart[:, None, :]
        return mean, np.tensordot(posterior.probability, second, 1)


@dataclass(frozen=True, eq=False)
class End:
    """One end of a line. It gives its phases in its bus's order, whatever the line calls them."""

    member: Member
    # "s" or "r".
    side: str
    # By how many thirds of a turn the bus's first phase lags the line's phase A.
    roll: int = 0

    @property
    def name(self) -> str:
        return self.member.line.name

    @property
    def bus(self) -> str:
        return self.member.buses[self.side]

    @cached_property
    def phases(self) -> tuple[str, ...]:
        """The line's labels for the bus's phases. The positive sequence counts as one, with no label."""
        lagging = tuple(self.member.rotation)
        return lagging[self.roll :] + lagging[: self.roll] if self.member.has_phases else ("",)

    def positions(self, quantity: Quantity) -> list[int]:
        """Of each transformer's magnitude and angle among the line's channels."""
        channels = (Channel(quantity, self.side, p, part) for p in self.phases for part in ("mag", "ang"))
        return [self.member.channels.index(channel.name) for channel in channels]

    def positive_sequence(self, quantity: Quantity, frames: Selection) -> Complexes:
        recorded = self.member.summary.phasors[PHASORS.index(quantity + self.side), frames]
        return recorded * _ONTO_PHASE_A[self.roll].conj()

    def readings(self, quantity: Quantity, frames: Selection) -> Complexes:
        """A row for each transformer, turned into line with the first, so that their mean is V1 or I1."""
        phases = self.member.summary.phases
        if phases is None or not self.member.has_phases:
            return self.positive_sequence(quantity, frames)[None]
        order = [PHASES.index(phase) for phase in self.phases]
        return phases[PHASORS.index(quantity + self.side), order][:, frames] * _ONTO_PHASE_A


@dataclass(frozen=True, eq=False)
class Constraint:
    """A tie of voltages or a balance of currents: `rows @ bias - target` is unit noise.

    `bias` has a relative magnitude and an angle for each transformer of each end.
    """

    quantity: Quantity
    ends: tuple[End, ...]
    rows: Floats
    target: Floats

    @property
    def bus(self) -> str:
        return self.ends[0].bus

    @cached_property
    def by_end(self) -> list[tuple[Member, list[int], Floats]]:
        """Each end's line, its channels' positions, and their columns in that line's own bias model."""
        parts, start = [], 0
        for end in self.ends:
            at = end.positions(self.quantity)
            columns = self.rows[:, start : (start := start + len(at))]
            parts.append((end.member, at, columns * end.member.summary.likelihood.relative[at]))
        return parts

    def fits_the_lines(self) -> bool:
        """Whether some explanation that each line allows by itself could give what was measured here."""
        # Weighing a line again is dear, and seldom needed.
        return (
            self._excess(attrgetter("rough_moments")) < _PLAINLY or self._excess(attrgetter("moments")) <= 1
        )

    def _excess(self, moments_of: Callable[[Member], tuple[Floats, Floats]]) -> float:
        misfit, doubt = -self.target, np.eye(len(self.target))
        for member, at, columns in self.by_end:
            mean, covariance = moments_of(member)
            misfit = misfit + columns @ mean[at]
            doubt += columns @ covariance[at][:, at] @ columns.T
        return excess(misfit, doubt)


def excess(misfit: Floats, covariance: Floats) -> float:
    """χ² as a multiple of the value that chance passes about once in ten million times."""
    return float(misfit @ np.linalg.solve(covariance, misfit)) / (27 + 2.7 * len(misfit))


def common_frames(ends: Sequence[End]) -> tuple[int, list[Selection]]:
    """How many frames all of these ends kept, and where each end has them."""
    times = [end.member.summary.time_ms for end in ends]
    if all(np.array_equal(times[0], other) for other in times[1:]):
        return len(times[0]), [ALL_FRAMES] * len(ends)
    common = reduce(lambda first, second: np.intersect1d(first, second, assume_unique=True), times)
    return len(common), [np.searchsorted(time_ms, common) for time_ms in times]


def compared_phases(ends: Sequence[End]) -> list[Floats]:
    """For each end, what takes its transformers to the quantities that all these ends have.

    Those are the three phases, or else the positive sequence alone.
    """
    counts = [len(end.phases) for end in ends]
    return [np.eye(count) if min(counts) > 1 else np.full((1, count), 1 / count) for count in counts]


def by_magnitude_and_angle(slope: Complexes) -> Floats:
    """Slopes by the logarithms of complex factors, as real rows with two columns for each factor."""
    return real_parts(np.stack([slope, 1j * slope], axis=-1).reshape(len(slope), -1))


def whitened(rows: Floats, target: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The same equations with unit noise."""
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    return whitening @ rows, whitening @ target
