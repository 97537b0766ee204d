"""Every node, in short launches."""

import math
import time

import numpy as np

from pmucal_gpu.common.progress import Progress
from pmucal_gpu.scan.cube import Cube, Shape, as_shape
from pmucal_gpu.scan.kernel import Kernel, inside_cube
from pmucal_gpu.scan.rule import Score

# Short enough for Ctrl-C, and for the watchdog of a GPU that also drives a display.
_LAUNCH_S = 0.05
_MOST_TILES = 1 << 14
_GROWTH = 4


def search_exhaustive(cube: Cube, kernel: Kernel, best: Score, progress: Progress) -> Score:
    """The best of all nodes. `best` is one of them, no worse than node 0."""
    tile = tile_shape(cube, kernel)
    tiling = as_shape([-(-count // side) for count, side in zip(cube.shape, tile, strict=True)])
    tiles = math.prod(tiling)
    # A scattered order finds a good score early, and makes each launch a fair sample of the cost to come.
    stride = _golden_stride(tiles)
    done, batch = 0, 1
    while done < tiles:
        batch = min(batch, tiles - done, _MOST_TILES)
        chosen = (done * stride % tiles + np.arange(batch) * stride) % tiles
        corners = np.array(np.unravel_index(chosen, tiling)) * np.array(tile)[:, None]
        began = time.perf_counter()
        best = kernel.best_in(inside_cube(cube, corners, tile), tile, best)
        done += batch
        batch = max(int(batch * min(_LAUNCH_S / (time.perf_counter() - began + 1e-9), _GROWTH)), 1)
        progress("Scanning", cube.nodes * done // tiles, cube.nodes)
    return best


def tile_shape(cube: Cube, kernel: Kernel) -> Shape:
    """The largest box within the kernel's limits that divides the cube nearly evenly."""
    sides, room = [1, 1, 1], kernel.tile_nodes
    order = sorted(range(3), key=lambda axis: (-min(cube.shape[axis], kernel.tile_side), cube.pace[axis]))
    for axis in order:
        pieces = -(-cube.shape[axis] // (min(room, kernel.tile_side) if axis == order[0] else room))
        sides[axis] = -(-cube.shape[axis] // pieces)
        room //= sides[axis]
    return as_shape(sides)


def _golden_stride(count: int) -> int:
    """A stride that visits each of `count` positions once, and spreads any run of visits evenly."""
    stride = max(int(count * 0.618), 1)
    while math.gcd(stride, count) != 1:
        stride += 1
    return stride
