"""The fused scan in NumPy: float32 passes over pieces that stay in the CPU's cache."""

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.scan.backends.kernel import OUTLIER_FROM, Sieve
from pmucal_gpu.scan.cube import Cube, Shape, places_in
from pmucal_gpu.scan.rule import BIAS_COUNT, Score, largest_gap

Singles = NDArray[np.float32]


class NumpyKernel:
    tile_nodes = 1 << 15
    tile_side = 1 << 15
    leaf_nodes = 64

    def __init__(self, cube: Cube) -> None:
        self._cube = cube
        self._sieve = Sieve.of(cube)
        self._shape: Shape | None = None
        # Kept, since fresh memory for each piece would cost as much as the arithmetic.
        self._scaled, self._outside = np.empty(0, np.float32), np.empty(0, np.bool_)

    def best_in(self, corners: Integers, shape: Shape, bar: Score) -> Score:
        cube, table = self._cube, self._sieve.table
        if shape != self._shape:
            self._shape, self._within = shape, places_in(shape)
            self._moves = _moved(table, self._within.astype(np.float32))
        at_corners = _moved(table, (corners - cube.middle[:, None]).astype(np.float32)) + table[3, :, None]
        boxes = max(self.tile_nodes // self._within.shape[1], 1)
        for start in range(0, corners.shape[1], boxes):
            box, node = self._hopeful(at_corners[:, start : start + boxes], bar)
            if len(box):
                bar = min(bar, cube.scores(corners[:, start + box] + self._within[:, node]).best())
        return bar

    def _hopeful(self, at_corners: Singles, bar: Score) -> tuple[Integers, Integers]:
        """The box, and the position in it, of each node that may beat the bar."""
        # NumPy is quick only along a long last axis.
        by_box = at_corners.shape[1] <= self._moves.shape[1]
        outer, inner = (at_corners, self._moves) if by_box else (self._moves, at_corners)
        outliers = self._count_outliers(outer, inner)
        passed = np.flatnonzero(outliers <= bar.worth_scoring)
        if not len(passed):
            return passed, passed
        row, column = np.divmod(passed, inner.shape[1])
        scaled = outer.take(row, axis=1) + inner.take(column, axis=1)
        scaled *= np.abs(scaled) < OUTLIER_FROM
        scaled *= self._sieve.table[4, :, None]
        gaps = largest_gap(scaled)  # type: ignore[arg-type]
        hopeful = (outliers[passed] < bar.outliers) | (gaps <= self._sieve.widest_gap(bar.eps))
        return (row[hopeful], column[hopeful]) if by_box else (column[hopeful], row[hopeful])

    def _count_outliers(self, outer: Singles, inner: Singles) -> NDArray[np.uint8]:
        nodes = outer.shape[1] * inner.shape[1]
        if nodes > len(self._scaled):
            self._scaled, self._outside = np.empty(nodes, np.float32), np.empty(BIAS_COUNT * nodes, np.bool_)
        scaled, outside = self._scaled[:nodes], self._outside[: BIAS_COUNT * nodes].reshape(BIAS_COUNT, nodes)
        for channel in range(BIAS_COUNT):
            np.add(outer[channel, :, None], inner[channel], out=scaled.reshape(-1, inner.shape[1]))
            np.abs(scaled, out=scaled)
            np.greater_equal(scaled, OUTLIER_FROM, out=outside[channel])
        return outside.view(np.uint8).sum(axis=0, dtype=np.uint8)


def _moved(table: Singles, steps: Singles) -> Singles:
    return table[0, :, None] * steps[0] + table[1, :, None] * steps[1] + table[2, :, None] * steps[2]
