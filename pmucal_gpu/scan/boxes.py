"""Boxes of nodes, and exact bounds on the scores inside them.

Rounding never reverses an order, so the rule's own arithmetic at a box's corners bounds its result at every
node between them. The bounds therefore need no margin, and can settle ties.
"""

import math
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.scan.cube import Cube, Shape, as_shape
from pmucal_gpu.scan.rule import BIAS_COUNT, Masks, from_masks, sorted_with_zero, to_masks

# Covers the few roundings in the one bound that does not mirror the rule.
_JUST_UNDER = 1 - 1e-14


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes of one shape. Those at the cube's far faces overhang it."""

    shape: Shape
    corners: Integers
    # The channels that can be inliers somewhere in each box.
    masks: Masks
    # No node at which all of those are inliers has a smaller eps.
    eps: Floats

    def __len__(self) -> int:
        return len(self.masks)

    @property
    def volume(self) -> int:
        return len(self) * math.prod(self.shape)

    def take(self, which: Flags | Integers | slice) -> "Boxes":
        return Boxes(self.shape, self.corners[:, which], self.masks[which], self.eps[which])

    def centres(self, cube: Cube) -> Integers:
        return np.minimum(self.corners + np.array(self.shape)[:, None] // 2, cube.last[:, None])


def whole_cube(cube: Cube) -> Boxes:
    """Nodes along a dead axis all tie and the first wins, so the box is one node thick there."""
    shape = as_shape(np.where(cube.pace > 0, cube.shape, 1))
    return Boxes(shape, np.zeros((3, 1), np.int64), np.array([(1 << BIAS_COUNT) - 1], np.uint8), np.zeros(1))


def split(cube: Cube, boxes: Boxes, halvings: int, wanted: Flags) -> Boxes:
    """Halve the side that moves the biases most, several times, and keep parts whose mask is `wanted`."""
    sides = list(boxes.shape)
    for _ in range(halvings):
        axis = max(range(3), key=lambda axis: (sides[axis] - 1) * cube.pace[axis])
        sides[axis] = -(-sides[axis] // 2)
    # For each axis, the parts' first places: a part a row, a parent a column.
    firsts = [
        np.arange(0, whole, side)[:, None] + corner
        for whole, side, corner in zip(boxes.shape, sides, boxes.corners, strict=True)
    ]
    r, x, b = (_term_bounds(cube, axis, firsts[axis], sides[axis]) for axis in range(3))
    r += cube.bias_map.offset[:, None, None]
    bounds = ((r[:, :, :, None] + x[:, :, None])[:, :, :, :, None] + b[:, :, None, None]).reshape(
        2, BIAS_COUNT, -1
    )
    masks = to_masks((bounds[0] <= cube.tolerance) & (bounds[1] >= -cube.tolerance))
    real = [first <= last for first, last in zip(firsts, cube.last, strict=True)]
    exists = (real[0][:, None] & real[1])[:, :, None] & real[2]
    kept = np.flatnonzero(wanted.take(masks) & exists.ravel())
    *parts, parent = np.unravel_index(kept, exists.shape)
    corners = boxes.corners.take(parent, axis=1) + np.array(parts) * np.array(sides)[:, None]
    masks = masks[kept]
    return Boxes(as_shape(sides), corners, masks, _least_eps(cube, bounds.take(kept, axis=2), masks))


def _term_bounds(cube: Cube, axis: int, first: Integers, side: int) -> Floats:
    """The least and greatest of one axis's term in each bias."""
    ends = np.array([first, np.minimum(first + (side - 1), cube.last[axis])]) - cube.middle[axis]
    slope = cube.slope[:, axis]
    falling = (slope < 0).astype(np.intp)
    terms = ends.take([falling, 1 - falling], axis=0)
    terms *= slope[:, None, None]
    return terms


def _least_eps(cube: Cube, bounds: Floats, masks: Masks) -> Floats:
    # The k-th smallest bias lies between the k-th smallest lower bound and the k-th smallest upper bound.
    np.clip(bounds, -cube.tolerance, cube.tolerance, out=bounds)
    bounds *= from_masks(masks)
    low, high = sorted_with_zero(bounds[0]), sorted_with_zero(bounds[1])
    # Some gap is also at least the mean gap.
    mean_gap = (low[-1] - high[0]) * _JUST_UNDER / np.maximum(np.bitwise_count(masks), 1)
    return np.maximum((low[1:] - high[:-1]).max(axis=0, initial=0), mean_gap)
