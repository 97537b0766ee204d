"""Frames, or means of frames, in the form that the fit takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Complexes, Flags, Floats, Integers
from pmucal_gpu.model.equations import FORTESCUE, series_current
from pmucal_gpu.model.line import Line, phasor_bases
from pmucal_gpu.model.recording import Frames

Rotation = Literal["abc", "acb"]

_TO_SEQUENCES = {"abc": FORTESCUE.conj().T[[1, 0, 2]] / 3, "acb": FORTESCUE.conj().T[[2, 0, 1]] / 3}


@dataclass(frozen=True, eq=False)
class Points:
    """Vs, Vr, Is and Ir in per unit, by phase and in time order: 4 × phases × points.

    The positive sequence counts as one phase. Each frame is turned so that Vs + Vr is real, and both bias
    models are linear in `phasors` and `units`, so a mean of frames obeys the same equations as a frame.
    """

    time_s: Floats
    phasors: Complexes
    # The phasors scaled to length 1.
    units: Complexes
    rotation: Rotation = "abc"

    @classmethod
    def of(cls, frames: Frames, line: Line, rotation: Rotation | None = None) -> Self:
        """With a `rotation`, the three phases are kept where the frames have them."""
        by_phase = frames.phases if rotation and frames.phases is not None else frames.phasors[:, None]
        positive = sequence_weights(by_phase.shape[1], rotation or "abc")[0]
        phasors = by_phase * unit(positive @ (by_phase[0] + by_phase[1])).conj()
        phasors *= 1 / np.array(phasor_bases(line))[:, None, None]
        return cls(frames.time_ns / 1e9, phasors, unit(phasors), rotation or "abc")

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> Self:
        time_s, phasors, units = (
            np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in ("time_s", "phasors", "units")
        )
        return cls(time_s, phasors, units, parts[0].rotation)

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, which: slice | Flags) -> Self:
        return replace(
            self, time_s=self.time_s[which], phasors=self.phasors[..., which], units=self.units[..., which]
        )

    @property
    def phase_count(self) -> int:
        return self.phasors.shape[1]

    @property
    def to_sequences(self) -> Complexes:
        return sequence_weights(self.phase_count, self.rotation)

    @cached_property
    def magnitudes(self) -> Floats:
        """The root mean square of each reading."""
        return np.sqrt(np.mean(np.abs(self.phasors) ** 2, axis=-1))

    @cached_property
    def load_range(self) -> Floats:
        return np.quantile(np.abs(series_current(self.positive(self.phasors))), [0.01, 0.99])

    def positive(self, by_phase: Complexes) -> Complexes:
        """The positive sequence of anything that has these points' phases on its last axis but one."""
        return by_phase[..., 0, :] if self.phase_count == 1 else self.to_sequences[0] @ by_phase

    def positive_immittance(self, matrices: Complexes) -> Complexes:
        """Of a Z or Y over the phases, at each of its points."""
        weights = self.to_sequences[0]
        return self.phase_count * np.einsum("i,ijk,j->k", weights, matrices, weights.conj())

    def averaged(self, size: float) -> Self:
        time_s, phasors, units = (group_means(rows, size) for rows in (self.time_s, self.phasors, self.units))
        return replace(self, time_s=time_s, phasors=phasors, units=units)


def sequence_weights(phase_count: int, rotation: Rotation) -> Complexes:
    """Takes phases to the positive sequence, and then to the zero and negative where there are three."""
    return np.ones((1, 1), complex) if phase_count == 1 else _TO_SEQUENCES[rotation]


def group_edges(count: int, size: float) -> Integers:
    groups = min(max(round(count / size), 1), count)
    return np.arange(count + 1) if groups == count else np.linspace(0, count, groups + 1).astype(int)


def group_means(rows: NDArray[Any], size: float) -> NDArray[Any]:
    """Means over neighbours along the last axis, in groups as near to `size` as fit."""
    count = rows.shape[-1]
    if size <= 1 or count == 0:
        return rows
    edges = group_edges(count, size)
    return np.add.reduceat(rows, edges[:-1], axis=-1) * (1 / np.diff(edges))


def unit(phasors: Complexes) -> Complexes:
    return phasors * (1 / (np.abs(phasors) + 1e-100))


def real_parts(rows: Complexes) -> Floats:
    """Complex rows as twice as many real ones: all real parts, then all imaginary parts."""
    return np.concatenate([rows.real, rows.imag], axis=-2)
