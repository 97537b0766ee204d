"""What a search asks of a backend, and what the fused kernels share."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.scan.cube import Cube, Shape, as_shape
from pmucal_gpu.scan.rule import Score

# Sixteen float32 roundings. A kernel makes at most twelve on the way to a gap, fused or not.
_ROUNDING = 2.0**-20
# Covers values that float32 flushes to zero.
_UNDERFLOW = 1e-30
# A scaled bias of this size or more is surely an outlier. From 2 up, and only then, a float32 has bit 30 set.
OUTLIER_FROM = 2.0


class Kernel(Protocol):
    """Scores every node of many boxes of one cube."""

    # The exhaustive search's boxes: the most nodes in one, and along one side.
    tile_nodes: int
    tile_side: int
    # A box of this many nodes is as quick to score as to split and bound.
    leaf_nodes: int

    def best_in(self, corners: Integers, shape: Shape, bar: Score) -> Score:
        """The best of `bar` and the boxes' nodes. Boxes lie in the cube; `bar` is no worse than node 0."""


@dataclass(frozen=True)
class Rows:
    """A box as rows along its longest side, which is how the compiled kernels walk it."""

    axis: int
    length: int
    # The box with that side cut to 1: a node for each row's start.
    starts: Shape


def rows_of(cube: Cube, shape: Shape) -> Rows:
    # Of equal sides take the one that moves the biases least, so that promising nodes share few rows.
    axis = min(range(3), key=lambda axis: (-shape[axis], cube.pace[axis]))
    return Rows(axis, shape[axis], as_shape([1 if a == axis else shape[a] for a in range(3)]))


def inside_cube(cube: Cube, corners: Integers, shape: Shape) -> Integers:
    """Slide boxes that overhang back inside. Some nodes are scored twice, and no box is ragged."""
    return np.minimum(corners, np.subtract(cube.shape, shape)[:, None])


@dataclass(frozen=True, eq=False)
class Sieve:
    """The float32 filter. It may pass a node that loses, but never drops one that wins."""

    # Rows 0 to 2: each scaled bias's change for a step in R, X and B. Row 3: its value at the cube's centre.
    # Row 4: the weights that bring the seven to one scale, for sorting.
    table: NDArray[np.float32]
    # A node can win on eps only if its gap on that scale is at most `eps * per_unit + margin`.
    per_unit: float
    margin: float

    @classmethod
    def of(cls, cube: Cube) -> Self:
        slack = _ROUNDING * cube.reach
        limit = cube.tolerance * (1 + _ROUNDING) + slack
        per_unit = 1 / float(limit.max())
        scale = OUTLIER_FROM / limit
        table = np.vstack([cube.slope.T * scale, cube.bias_map.offset * scale, per_unit / scale])
        margin = 2 * float(slack.max()) * per_unit + _UNDERFLOW
        return cls(np.ascontiguousarray(table, np.float32), per_unit, margin)

    def widest_gap(self, eps: float) -> float:
        return eps * self.per_unit + self.margin
