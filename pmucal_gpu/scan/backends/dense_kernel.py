"""Equation 21 as written: tiles of E′ times the pseudo-inverse of H, in NumPy or CuPy."""

import math
from types import ModuleType
from typing import Any

import numpy as np

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.model.channels import AXES
from pmucal_gpu.scan.bias_map import Equations
from pmucal_gpu.scan.cube import Cube, Shape
from pmucal_gpu.scan.rule import BIAS_COUNT, Score

_CPU_TILE_BYTES = 1 << 21
_FEWEST_COLUMNS = 8
_MOST_COLUMNS = 1 << 20
_EPSILON = float(np.finfo(float).eps)


class DenseKernel:
    """Sums in another order than the rule, which therefore settles nodes within rounding of the best."""

    def __init__(
        self, cube: Cube, equations: Equations, xp: ModuleType = np, tile_bytes: int = _CPU_TILE_BYTES
    ) -> None:
        self._cube, self._xp = cube, xp
        self._inverse, self._computed = xp.asarray(equations.inverse), xp.asarray(equations.computed)
        self._reference = xp.asarray(equations.reference)
        self._middle, self._step = xp.asarray(cube.middle[:, None]), xp.asarray(cube.step[:, None])
        # Beside E′, a column needs about 40 numbers for F′ and its score.
        columns = tile_bytes // (8 * (equations.computed.size + 40))
        self.tile_nodes = self.tile_side = self.leaf_nodes = min(max(columns, _FEWEST_COLUMNS), _MOST_COLUMNS)
        self._slack = _disagreement(cube, equations)

    def biases(self, places: Any) -> Any:
        """F′ at places, both on the device."""
        errors = (places - self._middle) * self._step
        columns = self._reference[:, None] * (1 + errors) - self._computed[:, :, None]
        return self._inverse @ columns.reshape(-1, places.shape[1])

    def best_in(self, corners: Integers, shape: Shape, bar: Score) -> Score:
        xp = self._xp
        corners, within = xp.asarray(corners), xp.indices(shape).reshape(3, -1)
        boxes = max(self.tile_nodes // math.prod(shape), 1)
        for start in range(0, corners.shape[1], boxes):
            places = (corners[:, start : start + boxes, None] + within[:, None]).reshape(3, -1)
            biases = self.biases(places)
            outside = xp.abs(biases) > self._cube.tolerance + self._slack
            outliers = outside.sum(axis=0)
            passed = xp.flatnonzero(outliers <= bar.worth_scoring)
            if not len(passed):
                continue
            inliers = xp.where(outside[:, passed], 0.0, biases[:, passed])
            points = xp.sort(xp.concatenate([inliers, xp.zeros((1, len(passed)))]), axis=0)
            eps = (points[1:] - points[:-1]).max(axis=0)
            hopeful = passed[(outliers[passed] < bar.outliers) | (eps <= bar.eps + 2 * self._slack)]
            if len(hopeful):
                chosen = places[:, hopeful]
                bar = min(bar, self._cube.scores(chosen if xp is np else chosen.get()).best())
        return bar


def _disagreement(cube: Cube, equations: Equations) -> float:
    """A bound on how far F′ can lie from the affine map. More than rounding explains is an error."""
    inverse = equations.inverse.reshape(BIAS_COUNT, -1, len(AXES))
    slope = inverse.sum(axis=1) * equations.reference
    offset = equations.inverse @ (equations.reference - equations.computed).ravel()
    apart = np.abs(offset - cube.bias_map.offset) + cube.alpha * np.abs(slope - cube.bias_map.slope).sum(
        axis=1
    )
    size = (np.abs(inverse) * (2 * equations.reference + np.abs(equations.computed))).sum(axis=(1, 2)).max()
    if apart.max() > size * (1e-9 + 100 * _EPSILON * cube.bias_map.condition**2):
        raise PmucalError(f"Equation 21 written out differs from its affine form by {apart.max():.3g}.")
    return float(apart.max() + _EPSILON * (2 * equations.computed.size + 32) * max(size, cube.reach.max()))
