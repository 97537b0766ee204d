"""Nodes that are likely to score well, found without a search."""

import numpy as np

from pmucal_gpu.scan.cube import Cube, places_in
from pmucal_gpu.scan.rule import ALL_MASKS, Scores, from_masks

_SETS = from_masks(ALL_MASKS[np.bitwise_count(ALL_MASKS) >= 3]).T.astype(float)
_NEIGHBOURS = places_in((3, 3, 3))[:, None] - 1
# Settles directions that the chosen channels leave open.
_RIDGE = 1e-12


def guesses(cube: Cube) -> Scores:
    """For each set of channels, the nodes around the point that brings them nearest to zero together."""
    scale = max(float(cube.reach.max()), cube.tolerance)
    slope, offset = cube.slope * cube.middle / scale, cube.bias_map.offset / scale
    chosen = _SETS[:, None, :] * slope.T
    share = np.linalg.solve(chosen @ slope + _RIDGE * np.eye(3), -(chosen @ offset)[:, :, None])[:, :, 0]
    nearest = np.rint((share.clip(-1, 1) + 1) * cube.middle).astype(np.int64).T
    last = np.where(cube.pace > 0, cube.last, 0)
    return cube.scores((nearest[:, :, None] + _NEIGHBOURS).reshape(3, -1).clip(0, last[:, None]))
