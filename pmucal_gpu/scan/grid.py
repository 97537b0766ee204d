"""How many nodes each axis gets."""

import math

import numpy as np

from pmucal_gpu.options.settings import Settings
from pmucal_gpu.scan.bias_map import BiasMap
from pmucal_gpu.scan.cube import Shape, as_shape

MOST_NODES_AN_AXIS = 100_001
MOST_AUTO_NODES_AN_AXIS = 20_001
# One step of an automatic grid moves no bias by more than this share of the tolerance.
_STEP_TOLERANCES = 0.25
# Automatic grids refine the paper's 101 nodes, so they hold the reference and never score worse than those.
_PAPER_STEPS = 100


def named_shape(settings: Settings) -> Shape | None:
    """The grid, where it does not depend on the data."""
    if settings.alpha == 0:
        return 1, 1, 1
    if settings.grid == "auto":
        return None
    return as_shape(list(settings.grid) if isinstance(settings.grid, tuple) else [settings.grid] * 3)


def auto_shape(
    bias_map: BiasMap, alpha: float, tolerance: float, most: int | None = MOST_AUTO_NODES_AN_AXIS
) -> Shape:
    """An axis that moves no bias, as R's does when the reference is 0, stays at the reference."""
    moves = 2 * alpha * np.abs(bias_map.slope).max(axis=0)
    steps = [math.ceil(move / (_STEP_TOLERANCES * tolerance * _PAPER_STEPS)) * _PAPER_STEPS for move in moves]
    return as_shape([min(count + 1, most or count + 1) for count in steps])


def thinned(shape: Shape, most_nodes: float) -> Shape:
    """Coarsen all axes alike until the grid fits, keeping the reference on it."""
    counts = list(shape)
    while math.prod(counts) > max(most_nodes, 27):
        counts = [max(int(0.45 * (count - 1)) * 2 + 1, min(count, 3)) for count in counts]
    return as_shape(counts)


def grid_text(shape: Shape) -> str:
    return " × ".join(f"{count:,}" for count in shape)
