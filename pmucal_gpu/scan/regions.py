"""Zero regions: the distinct places in the cube where most biases come near zero.

They follow from the cube and its best node, whatever the search.
"""

import math

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS
from pmucal_gpu.result import Region
from pmucal_gpu.scan.boxes import Boxes, split, whole_cube
from pmucal_gpu.scan.cube import Cube, guesses
from pmucal_gpu.scan.dbscan import cluster
from pmucal_gpu.scan.rule import (
    ALL_MASKS,
    BIAS_COUNT,
    MEANINGLESS_INLIERS,
    Masks,
    Score,
    Scores,
    count_outliers,
    from_masks,
    joined,
    largest_gap,
    outliers_of,
)

MOST_REGIONS = 12
# Distance counts grid steps, or on a finer grid moves of a quarter of the tolerance.
_UNIT_TOLERANCES = 0.25
# Joins diagonal neighbours, √3 apart.
_RADIUS = 1.8
_NODES_A_SET = 32
_BOXES_A_SET = 24
# Boxes are followed further while no node with their set of inliers is known, so as not to miss a rival.
_BOXES_A_NEW_SET = 192
_HALVINGS = 4
# Giving up an inlier is worth showing only if eps falls to this share. Otherwise it is a region's fringe.
_TIGHTER = 0.25
# Row: a set of inliers. Column: whether another holds all of it and more.
_WIDER = (ALL_MASKS[:, None] & ALL_MASKS == ALL_MASKS[:, None]) & (ALL_MASKS[:, None] != ALL_MASKS)


def zero_regions(cube: Cube, near: Scores, *, on_gpu: bool) -> tuple[Region, ...]:
    """Group near-best nodes, which come best first."""
    places = cube.places(near.nodes)
    points = places.T.astype(float) * np.minimum(cube.pace / (_UNIT_TOLERANCES * cube.tolerance), 1)
    leaders = cluster(points, _RADIUS, on_gpu=on_gpu)
    # The nodes with one set of inliers fill a convex body, so gaps between its clusters are only the grid's.
    masks, first, sizes = np.unique(near.masks[leaders], return_index=True, return_counts=True)
    order = np.argsort(leaders[first])[:MOST_REGIONS]
    chosen = leaders[first][order]
    biases = cube.biases(places[:, chosen]).T
    return tuple(
        Region(
            inliers=BIAS_COUNT - len(outliers_of(mask)),
            eps=float(eps),
            line_error_pct=dict(zip(AXES, cube.errors_pct(node), strict=True)),
            bias=dict(zip(SCAN_CHANNELS, bias.tolist(), strict=True)),
            outliers=outliers_of(mask),
            nodes=int(size),
        )
        for mask, eps, node, bias, size in zip(
            masks[order].tolist(),
            near.eps[chosen],
            near.nodes[chosen].tolist(),
            biases,
            sizes[order],
            strict=True,
        )
    )


def near_best(cube: Cube, best: Score) -> Scores:
    """The best nodes found for each set of inliers at most one smaller than the best's, best first."""
    most_outliers = max(best.outliers, min(best.outliers + 1, BIAS_COUNT - MEANINGLESS_INLIERS - 1))
    near = (count_outliers(ALL_MASKS) <= most_outliers) & (count_outliers(ALL_MASKS) >= best.outliers)
    found = [cube.scores(cube.places(np.array([best.node]))), guesses(cube)]
    least_eps = _least_eps_by_set(joined(found))
    boxes = whole_cube(cube)
    while len(boxes) and math.prod(boxes.shape) > 1 and best.outliers < BIAS_COUNT:
        # A set inside a wider one that exists is left to the guesses, which aim at its centre.
        wanted = (count_outliers(ALL_MASKS) <= most_outliers) & (_widest_eps(least_eps) == np.inf)
        boxes = split(cube, boxes, _HALVINGS if len(boxes) > 1 else 2 * _HALVINGS, wanted)
        boxes = boxes.take(boxes.eps <= least_eps[boxes.masks])
        boxes = _most_promising(cube, boxes, np.where(least_eps < np.inf, _BOXES_A_SET, _BOXES_A_NEW_SET))
        found.append(cube.scores(boxes.centres(cube)))
        np.minimum.at(least_eps, found[-1].masks, found[-1].eps)

    nodes = joined(found)
    shown = near & (least_eps < _TIGHTER * _widest_eps(least_eps) - 1e-9 * cube.tolerance)
    nodes = nodes.take(shown[nodes.masks])
    nodes = nodes.take(np.unique(nodes.nodes, return_index=True)[1])
    nodes = nodes.take(_leaders(nodes.masks, nodes.eps, np.full(len(ALL_MASKS), _NODES_A_SET)))
    return nodes.take(np.lexsort((nodes.nodes, nodes.eps, count_outliers(nodes.masks))))


def _least_eps_by_set(nodes: Scores) -> Floats:
    least = np.full(len(ALL_MASKS), np.inf)
    np.minimum.at(least, nodes.masks, nodes.eps)
    return least


def _widest_eps(least_eps: Floats) -> Floats:
    """For each set of inliers, the least eps known for any wider set."""
    return np.where(_WIDER, least_eps, np.inf).min(axis=1)


def _most_promising(cube: Cube, boxes: Boxes, quota: Integers) -> Boxes:
    """Rank by the eps at the centre if every possible inlier were one, plus how far that is from true."""
    biases = cube.biases(boxes.centres(cube)) * from_masks(boxes.masks)
    excess = np.maximum(np.abs(biases).max(axis=0) - cube.tolerance, 0)
    return boxes.take(_leaders(boxes.masks, largest_gap(biases) + BIAS_COUNT * excess, quota))


def _leaders(masks: Masks, cost: Floats, quota: Integers) -> Integers:
    """Positions of the least costly entries of each set of inliers, up to that set's quota."""
    order = np.lexsort((cost, masks))
    masks = masks[order]
    return order[np.arange(len(order)) - np.searchsorted(masks, masks) < quota[masks]]
