"""The grid of nodes, the float64 arithmetic that defines each node's score, and guesses at the best."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.scan.bias_map import BiasMap
from pmucal_gpu.scan.rule import (
    ALL_MASKS,
    MEANINGLESS_INLIERS,
    Score,
    Scores,
    from_masks,
    largest_gap,
    to_masks,
)

Shape = tuple[int, int, int]
_INLIER_SETS = from_masks(ALL_MASKS[np.bitwise_count(ALL_MASKS) >= MEANINGLESS_INLIERS]).T.astype(float)
_NEIGHBOURS = np.indices((3, 3, 3)).reshape(3, 1, -1) - 1
# Settles directions that the chosen channels leave open.
_RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class Cube:
    """A place is a node's position on the R, X and B axes; arrays of places have those three rows."""

    bias_map: BiasMap
    shape: Shape
    alpha: float
    tolerance: float

    @property
    def nodes(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def last(self) -> Integers:
        return np.array(self.shape) - 1

    @cached_property
    def middle(self) -> Floats:
        return self.last / 2

    @cached_property
    def step(self) -> Floats:
        return 2 * self.alpha / np.maximum(self.last, 1) * (self.last > 0)

    @cached_property
    def slope(self) -> Floats:
        """How far one step on each axis moves each bias."""
        return self.bias_map.slope * self.step

    @cached_property
    def coefficients(self) -> Floats:
        """For the compiled kernels: the three columns of `slope`, then the biases at the centre."""
        return np.ascontiguousarray(np.vstack([self.slope.T, self.bias_map.offset]))

    @cached_property
    def pace(self) -> Floats:
        """The most that one step on each axis moves any bias. It is 0 on a dead axis."""
        return np.abs(self.slope).max(axis=0)

    @cached_property
    def reach(self) -> Floats:
        """For each channel, a bound on every term and partial sum of its bias."""
        return np.abs(self.bias_map.offset) + np.abs(self.slope) @ self.middle

    def places(self, nodes: Integers) -> Integers:
        return np.array(np.unravel_index(nodes, self.shape))

    def nodes_at(self, places: Integers) -> Integers:
        return (places[0] * self.shape[1] + places[1]) * self.shape[2] + places[2]

    def errors(self, places: Integers) -> Floats:
        """d: the errors in R, X and B as fractions of the reference."""
        return (places - self.middle[:, None]) * self.step[:, None]

    def errors_pct(self, node: int) -> list[float]:
        """Rounded, so that a node at −2% does not print as −2.0000000000000004."""
        return [float(f"{100 * error:.14g}") for error in self.errors(self.places(np.array([node])))[:, 0]]

    def biases(self, places: Integers) -> Floats:
        """Every backend confirms with these operations in this order, never fused: the same bits."""
        steps = places - self.middle[:, None]
        biases = self.slope[:, :1] * steps[0]
        biases += self.bias_map.offset[:, None]
        biases += self.slope[:, 1:2] * steps[1]
        biases += self.slope[:, 2:] * steps[2]
        return biases

    def scores(self, places: Integers) -> Scores:
        biases = self.biases(places)
        inside = np.abs(biases) <= self.tolerance
        biases *= inside
        return Scores(to_masks(inside), largest_gap(biases), self.nodes_at(places))

    def score(self, node: int) -> Score:
        return self.scores(self.places(np.array([node]))).best()


def places_in(shape: Shape) -> Integers:
    """Every place in a box at the origin, B fastest."""
    return np.indices(shape).reshape(3, -1)


def as_shape(counts: Integers | list[int]) -> Shape:
    r, x, b = map(int, counts)
    return r, x, b


def guesses(cube: Cube) -> Scores:
    """For each set of channels, the nodes around the point that brings them nearest to zero together."""
    scale = max(float(cube.reach.max()), cube.tolerance)
    slope, offset = cube.slope * cube.middle / scale, cube.bias_map.offset / scale
    chosen = _INLIER_SETS[:, None, :] * slope.T
    share = np.linalg.solve(chosen @ slope + _RIDGE * np.eye(3), -(chosen @ offset)[:, :, None])[:, :, 0]
    nearest = np.rint((share.clip(-1, 1) + 1) * cube.middle).astype(np.int64).T
    last = np.where(cube.pace > 0, cube.last, 0)
    return cube.scores((nearest[:, :, None] + _NEIGHBOURS).reshape(3, -1).clip(0, last[:, None]))
