"""Branch and bound: the exhaustive search's node, without visiting boxes that cannot hold it."""

import math

import numpy as np

from pmucal_gpu.common.arrays import Flags
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.scan.boxes import Boxes, split, whole_cube
from pmucal_gpu.scan.cube import Cube
from pmucal_gpu.scan.kernel import Kernel, inside_cube
from pmucal_gpu.scan.rule import ALL_MASKS, Score, count_outliers

# Boxes split at once. Going depth first, at most eight such batches wait at each depth.
_BATCH = 1024
# A round of bounding has the fixed cost of about this many boxes, so small batches are cut finer.
_ROUND = 1024
_OUTLIERS = count_outliers(ALL_MASKS)


def search_pruned(cube: Cube, kernel: Kernel, best: Score, progress: Progress) -> Score:
    """The best of all nodes. `best` is one of them, no worse than node 0."""
    waiting = [whole_cube(cube)]
    while waiting:
        boxes = waiting.pop()
        if len(boxes) > _BATCH:
            waiting.append(boxes.take(slice(_BATCH, None)))
            boxes = boxes.take(slice(_BATCH))
        boxes = boxes.take(_may_beat(cube, boxes, best))
        if not len(boxes):
            continue
        if math.prod(boxes.shape) <= kernel.leaf_nodes:
            best = kernel.best_in(inside_cube(cube, boxes.corners, boxes.shape), boxes.shape, best)
        else:
            halvings = max((_ROUND // len(boxes)).bit_length() - 1, 3)
            needed = ((math.prod(boxes.shape) - 1) // kernel.leaf_nodes).bit_length()
            parts = split(cube, boxes, min(halvings, needed), best.worth_scoring >= _OUTLIERS)
            parts = parts.take(_may_beat(cube, parts, best))
            if len(parts):
                samples = cube.scores(parts.centres(cube))
                best = min(best, samples.best())
                if len(parts) > _BATCH:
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
