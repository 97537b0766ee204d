"""A run of frames as rows of real numbers: the form in which a long recording is screened and averaged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Flags, Floats, Integers, Reals
from pmucal_gpu.estimate.points import Points, Rotation, group_edges, sequence_weights
from pmucal_gpu.model.line import Line, phasor_bases
from pmucal_gpu.model.polar import Polar

# Absurd readings are spikes at any size, and the square of this one still fits single precision.
_LARGEST_PU = 1e15


@dataclass(frozen=True, eq=False)
class Planes:
    """What `Points` holds of frames, in single or double precision."""

    time_ns: Integers
    # Real and imaginary × phasors and units × 4 × phases × frames.
    parts: Reals
    # 4 × phases × frames: in per unit, and with all their digits in any unit.
    magnitudes: Reals
    readings: Floats
    rotation: Rotation

    @classmethod
    def of(cls, frames: Polar, line: Line, rotation: Rotation) -> Self:
        directions, cosines = frames.directions, frames.directions[0]
        magnitudes = np.empty_like(cosines)
        with np.errstate(over="ignore"):
            np.multiply(frames.magnitudes, 1 / np.array(phasor_bases(line))[:, None, None], out=magnitudes)
        if magnitudes.max() > _LARGEST_PU:
            magnitudes = np.minimum(magnitudes, _LARGEST_PU)
        positive = np.tile(sequence_weights(cosines.shape[1], rotation)[:1], 2)
        turn = _product(positive, directions[:, :2] * magnitudes[:2])
        turn /= np.sqrt(turn[0] ** 2 + turn[1] ** 2) + 1e-30
        parts = np.empty((2, 2, *cosines.shape), cosines.dtype)
        phasors, units = parts[:, 0], parts[:, 1]
        np.multiply(directions, turn[0], out=units)
        np.multiply(directions, turn[1], out=phasors)
        units[0] += phasors[1]
        units[1] -= phasors[0]
        if not magnitudes.min():
            units *= magnitudes > 0
        np.multiply(units, magnitudes, out=phasors)
        return cls(frames.time_ns, parts, magnitudes, frames.magnitudes, rotation)

    def __len__(self) -> int:
        return len(self.time_ns)

    def combined(self, matrix: Complexes, at: slice | Integers = slice(None)) -> Reals:
        """A matrix times the positive sequence of the phasors and units: real parts, then imaginary parts."""
        weights = sequence_weights(self.magnitudes.shape[1], self.rotation)[0]
        return _product((matrix[:, :, None] * weights).reshape(len(matrix), -1), self.parts[..., at])

    def into_means(self, kept: Flags, size: int) -> Points:
        """Of the kept frames, in groups as near to `size` as fit. The others' parts are zeroed on the way."""
        count, time_s = int(np.count_nonzero(kept)), self.time_ns / 1e9
        edges = group_edges(count, size)
        starts = edges[:-1]
        if count < len(self):
            left_out = np.flatnonzero(~kept)
            starts, self.parts[..., left_out], time_s[left_out] = np.flatnonzero(kept)[starts], 0, 0
        share = 1 / np.diff(edges)
        sums = self.parts if len(starts) == len(self) else np.add.reduceat(self.parts, starts, axis=-1)
        means = np.empty(sums.shape[1:], complex)
        means.real, means.imag = sums * share
        return Points(np.add.reduceat(time_s, starts) * share, means[0], means[1], self.rotation)


def _product(matrix: Complexes, parts: Reals) -> Reals:
    """A complex matrix times rows that come, like the result, as real parts and then imaginary parts."""
    halves = np.concatenate([matrix, 1j * matrix], axis=1)
    real = np.concatenate([halves.real, halves.imag], dtype=parts.dtype)
    return real @ parts.reshape(real.shape[1], -1)
