"""The lines that take part in the joint calibration, their ends, and the constraints between those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.estimate.likelihood import posterior_of
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.result import Estimate, Summary

Kind = Literal["voltage", "current"]

FEWEST_COMMON_FRAMES = 8


@dataclass(frozen=True, eq=False)
class Member:
    line: NetworkLine
    summary: Summary
    estimate: Estimate

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Mean and covariance of the eight biases on the line's own data, over all explanations."""
        posterior = posterior_of(self.summary.likelihood, self.line.result.settings)
        mean = posterior.probability @ posterior.mean
        apart = posterior.mean - mean
        second = posterior.covariance + apart[:, :, None] * apart[:, None, :]
        return mean, np.tensordot(posterior.probability, second, 1)


class End(NamedTuple):
    member: Member
    # 0 for the sending end, 1 for the receiving end.
    side: int

    @property
    def name(self) -> str:
        return self.member.line.name

    @property
    def bus(self) -> str:
        return self.member.line.to_bus if self.side else self.member.line.from_bus

    def channels(self, kind: Kind) -> list[int]:
        """The positions of one instrument's magnitude and angle among the line's eight biases."""
        magnitude = self.side + 2 * (kind == "current")
        return [magnitude, magnitude + 4]


@dataclass(frozen=True, eq=False)
class Constraint:
    """`rows @ bias - target` is unit noise. `bias` has, for each end, a relative magnitude and an angle."""

    kind: Kind
    bus: str
    ends: tuple[End, ...]
    rows: Floats
    target: Floats

    @cached_property
    def own_rows(self) -> Floats:
        """`rows` for biases in each line's own bias model."""
        scales = [end.member.summary.likelihood.relative[end.channels(self.kind)] for end in self.ends]
        return self.rows * np.concatenate(scales)

    def fits_the_lines(self) -> bool:
        """Whether some explanation that each line allows by itself could give what was measured here."""
        chosen = [(end.member.moments, end.channels(self.kind)) for end in self.ends]
        mean = np.concatenate([mean[at] for (mean, _), at in chosen])
        covariance = block_diag(*(covariance[np.ix_(at, at)] for (_, covariance), at in chosen))
        misfit = self.own_rows @ mean - self.target
        doubt = np.eye(len(misfit)) + self.own_rows @ covariance @ self.own_rows.T
        return excess(misfit, doubt) <= 1


def excess(misfit: Floats, covariance: Floats) -> float:
    """χ² as a multiple of the value that chance passes about once in ten million times."""
    return float(misfit @ np.linalg.solve(covariance, misfit)) / (27 + 2.7 * len(misfit))


def common_frames(ends: Sequence[End], kind: Kind) -> Complexes:
    """One row for each end: its voltage or current in the frames that all of them kept."""
    times: list[Integers] = [end.member.summary.time_ms for end in ends]
    common = reduce(_also_in, times)
    return np.array(
        [
            end.member.summary.phasors[end.channels(kind)[0], np.searchsorted(time_ms, common)]
            for end, time_ms in zip(ends, times, strict=True)
        ],
        np.complex128,
    )


def _also_in(first: Integers, second: Integers) -> Integers:
    return np.intersect1d(first, second, assume_unique=True)
