"""The searches for the best node: every node in short launches, or branch and bound."""

import math
import time
from typing import NamedTuple

import numpy as np

from pmucal_gpu.common.arrays import Flags
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.backends.kernel import Kernel, inside_cube
from pmucal_gpu.scan.bias_map import Equations
from pmucal_gpu.scan.boxes import Boxes, split, whole_cube
from pmucal_gpu.scan.cube import Cube, Shape, as_shape, guesses
from pmucal_gpu.scan.plan import Plan
from pmucal_gpu.scan.rule import ALL_MASKS, Score, count_outliers

# Short enough for Ctrl-C, and for the watchdog of a GPU that also drives a display.
_LAUNCH_S = 0.05
_MOST_TILES = 1 << 14
_LAUNCH_GROWTH = 4
# Boxes split at once. Going depth first, at most eight such batches wait at each depth.
_BOXES_A_BATCH = 1024
# A round of bounding has the fixed cost of about this many boxes, so small batches are cut finer.
_BOXES_A_ROUND = 1024
_OUTLIERS = count_outliers(ALL_MASKS)


class TimedScore(NamedTuple):
    best: Score
    seconds: float


def execute(
    plan: Plan,
    equations: Equations | None = None,
    progress: Progress = no_progress,
    *,
    start: Score | None = None,
) -> TimedScore:
    """A dense plan needs `equations`. Imports and compilation are over before the clock starts.

    A good first guess lets the kernels skip most sorts. A test names `start`, lest it do their work.
    """
    cube = plan.cube
    kernel = backends.make_kernel(plan.backend, cube, equations if plan.search == "dense" else None)
    search = search_pruned if plan.search == "pruned" else search_exhaustive
    began = time.perf_counter()
    best = search(cube, kernel, min(cube.score(0), start or guesses(cube).best()), progress)
    return TimedScore(best, time.perf_counter() - began)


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
        batch = max(int(batch * min(_LAUNCH_S / (time.perf_counter() - began + 1e-9), _LAUNCH_GROWTH)), 1)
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


def search_pruned(cube: Cube, kernel: Kernel, best: Score, progress: Progress) -> Score:
    """The best of all nodes. `best` is one of them, no worse than node 0."""
    waiting = [whole_cube(cube)]
    while waiting:
        boxes = waiting.pop()
        if len(boxes) > _BOXES_A_BATCH:
            waiting.append(boxes.take(slice(_BOXES_A_BATCH, None)))
            boxes = boxes.take(slice(_BOXES_A_BATCH))
        boxes = boxes.take(_may_beat(cube, boxes, best))
        if not len(boxes):
            continue
        if math.prod(boxes.shape) <= kernel.leaf_nodes:
            best = kernel.best_in(inside_cube(cube, boxes.corners, boxes.shape), boxes.shape, best)
        else:
            halvings = max((_BOXES_A_ROUND // len(boxes)).bit_length() - 1, 3)
            needed = ((math.prod(boxes.shape) - 1) // kernel.leaf_nodes).bit_length()
            parts = split(cube, boxes, min(halvings, needed), best.worth_scoring >= _OUTLIERS)
            parts = parts.take(_may_beat(cube, parts, best))
            if len(parts):
                samples = cube.scores(parts.centres(cube))
                best = min(best, samples.best())
                if len(parts) > _BOXES_A_BATCH:
                    parts = parts.take(
                        np.argsort(count_outliers(samples.masks) * 2 * cube.tolerance + samples.eps)
                    )
                waiting.append(parts)
        progress("Searching", max(cube.nodes - sum(each.volume for each in waiting), 0), cube.nodes)
    return best


def _may_beat(cube: Cube, boxes: Boxes, best: Score) -> Flags:
    """Compare the best that each box could hold with `best`, just as two scores compare."""
    outliers = count_outliers(boxes.masks)
    earlier = (boxes.eps <= best.eps) & (cube.nodes_at(boxes.corners) < best.node)
    return (outliers < best.outliers) | ((outliers == best.outliers) & ((boxes.eps < best.eps) | earlier))
