"""Coarsely rounded magnitudes. With no noise to dither them, their error does not average out."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Floats

# Larger steps than these shares of a reading are changes in the load.
_COARSEST = np.array([2e-3, 2e-3, 2e-2, 2e-2])
_LEAST_STUCK = 0.3


@dataclass(frozen=True, eq=False)
class Rounding:
    """For each phasor, in per unit. Zero where no rounding shows."""

    step: Floats
    variance_of_mean: Floats

    @classmethod
    def of(cls, magnitudes: Floats) -> Self:
        moves = np.abs(np.diff(magnitudes))
        moved = moves > 1e-9 * magnitudes[:, 1:]
        changes = moved.sum(axis=1)
        # A rounded reading often stays put while the others move.
        stuck = changes < (1 - _LEAST_STUCK) * np.count_nonzero(moved.any(axis=0))
        step = moves.min(axis=1, where=moved, initial=np.inf)
        step[~stuck | (step > _COARSEST * magnitudes.max(axis=1))] = 0
        # A reading that never moves does not show its step, so take the other end's.
        step = np.where(changes == 0, step[[1, 0, 3, 2]], step)
        return cls(step, step**2 / 12 / (changes + 1))
