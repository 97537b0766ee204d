"""The best score projected on each pair of axes, for the paper's figures 10 to 12."""

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.model.channels import AXES
from pmucal_gpu.result import Projection, ScanPicture
from pmucal_gpu.scan.cube import Cube, as_shape, places_in
from pmucal_gpu.scan.rule import Scores, joined

MOST_CELLS = 52
# A cube this small is drawn from every node.
_FEW_NODES = 1 << 17
_PIECE = 1 << 13


def picture(cube: Cube, near: Scores) -> ScanPicture:
    """Each cell shows the best of its near-best nodes and of one line of nodes through it."""
    width = -(-np.array(cube.shape) // MOST_CELLS)
    cells = -(-np.array(cube.shape) // width)
    # The lines lie in each cell as the best node lies in its own, so that they cross even a thin zero region.
    phase = cube.places(near.nodes[:1])[:, 0] % width
    every = _scored(cube, places_in(cube.shape)) if cube.nodes <= _FEW_NODES else None
    projections = {}
    for first, second, third in ((0, 1, 2), (0, 2, 1), (1, 2, 0)):
        lines = (
            places_in(as_shape(np.where(np.arange(3) == third, 1, cells))) * width[:, None] + phase[:, None]
        )
        sample = every or _scored(cube, _best_on_lines(cube, np.minimum(lines, cube.last[:, None]), third))
        nodes = joined([near, sample])
        places = cube.places(nodes.nodes)
        cell = places[first] // width[first] * cells[second] + places[second] // width[second]
        inliers, eps = _best_by_cell(nodes, cell, cells[first] * cells[second])
        projections[AXES[first] + AXES[second]] = Projection(
            first_pct=_centres_pct(cube, first, width[first]),
            second_pct=_centres_pct(cube, second, width[second]),
            inliers=inliers.reshape(cells[first], -1),
            eps=eps.reshape(cells[first], -1),
        )
    return ScanPicture(projections=projections, slope=cube.bias_map.slope, offset=cube.bias_map.offset)


def _scored(cube: Cube, places: Integers) -> Scores:
    return joined([cube.scores(places[:, at : at + _PIECE]) for at in range(0, places.shape[1], _PIECE)])


def _best_on_lines(cube: Cube, places: Integers, axis: int) -> Integers:
    """On the line along `axis` through each place, a node with the most inliers, and those near zero."""
    places[axis] = 0
    start, slope, last = cube.biases(places), cube.slope[:, axis, None], int(cube.last[axis])
    # Each channel is an inlier on one run of nodes, and the most runs overlap where one of them begins.
    slope = np.where(np.abs(slope) * last > 1e-15 * cube.tolerance, slope, 1e-21 * cube.tolerance)
    zero, reach = -start / slope, cube.tolerance / np.abs(slope)
    low = np.ceil(zero - reach).clip(0, last + 1).astype(np.int32)
    high = np.floor(zero + reach).clip(-1, last).astype(np.int32)
    overlaps = ((low[:, None] <= low) & (low <= high[:, None])).sum(axis=0, dtype=np.uint8)
    begin = np.take_along_axis(low, overlaps.argmax(axis=0)[None], axis=0)[0]
    inside = (low <= begin) & (begin <= high)
    end = np.where(inside, high, last).min(axis=0)
    weight = inside * (slope / np.abs(slope).max()) ** 2
    nearest = np.rint((weight * zero).sum(axis=0) / (weight.sum(axis=0) + 1e-300))
    places[axis] = np.minimum(np.maximum(nearest, begin), end)
    return places


def _best_by_cell(nodes: Scores, cell: Integers, cells: int) -> tuple[Integers, Floats]:
    count = np.bitwise_count(nodes.masks).astype(np.int64)
    inliers, eps = np.zeros(cells, np.int64), np.full(cells, np.inf)
    np.maximum.at(inliers, cell, count)
    np.minimum.at(eps, cell, np.where(count == inliers[cell], nodes.eps, np.inf))
    return inliers, eps


def _centres_pct(cube: Cube, axis: int, width: int) -> Floats:
    firsts = np.arange(0, cube.shape[axis], width)
    lasts = np.minimum(firsts + width - 1, cube.last[axis])
    return 100 * ((firsts + lasts) / 2 - cube.middle[axis]) * cube.step[axis]
