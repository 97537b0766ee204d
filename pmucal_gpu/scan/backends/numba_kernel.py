"""Runs the compiled CPU kernel on every core."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
import numpy as np

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.scan.backends import numba_loops
from pmucal_gpu.scan.backends.kernel import Sieve, rows_of
from pmucal_gpu.scan.cube import Cube, Shape
from pmucal_gpu.scan.rule import Score

# A thread is worth starting for this many nodes.
_SHARE_NODES = 1 << 21
# Several shares a thread even out cores that other programs slow down.
_SHARES_A_THREAD = 6


@cache
def compiled_kernel() -> Any:
    try:
        return numba_loops.compile_kernel(cache=True)
    except Exception:
        # No folder can be written, the disk is full, or the cache is damaged. Compiling needs none of them.
        return numba_loops.compile_kernel(cache=False)


class NumbaKernel:
    tile_nodes = 1 << 17
    tile_side = 2048
    leaf_nodes = 4096

    def __init__(self, cube: Cube) -> None:
        sieve = Sieve.of(cube)
        self._cube = cube
        self._constants = (
            cube.coefficients,
            # The first gate reads only the leading biases, so those are the ones that range furthest.
            np.ascontiguousarray(sieve.table[:, np.argsort(-cube.reach)]),
            cube.tolerance,
            sieve.per_unit,
            sieve.margin,
            cube.shape,
        )
        self._compiled = compiled_kernel()
        self._threads: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]

    def best_in(self, corners: Integers, shape: Shape, bar: Score) -> Score:
        rows = rows_of(self._cube, shape)

        def scan(share: Integers) -> Score:
            walk = rows.axis, rows.length, rows.starts
            work, points = np.empty(numba_loops.WORK_SIZE, np.float32), np.empty(8)
            return Score(*self._compiled(self._constants, share, walk, tuple(bar), work, points))

        boxes = np.ascontiguousarray(corners.T)
        shares = min(len(boxes) * math.prod(shape) // _SHARE_NODES, self._threads * _SHARES_A_THREAD)
        if shares < 2 or self._threads == 1:
            return scan(boxes)
        # Plain threads, since Numba's own pools abort after a fork or when two callers share them.
        with ThreadPoolExecutor(self._threads) as pool:
            return min(pool.map(scan, np.array_split(boxes, shares)))
