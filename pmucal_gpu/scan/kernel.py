"""What a search asks of a backend."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.scan.cube import Cube, Shape, as_shape
from pmucal_gpu.scan.rule import Score


class GpuError(PmucalError):
    """The device could not finish. The CPU still can."""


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
