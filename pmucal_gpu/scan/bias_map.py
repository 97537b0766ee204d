"""The paper's equation 21 in its two forms: as 28 numbers, and written out frame by frame."""

from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class BiasMap:
    """Equation 21 in affine form: the seven biases at a node are `slope @ d + offset`.

    `d` holds the node's errors in R, X and B, as fractions of the reference.
    """

    slope: Floats
    offset: Floats
    # Of the H that was inverted.
    condition: float


@dataclass(frozen=True, eq=False)
class Equations:
    """Equation 21 as written. A column of E′ is `reference × (1 + d)` less `computed`, frame after frame."""

    # 7 × 3N: the pseudo-inverse of H.
    inverse: Floats
    # N × 3: each frame's R, X and B in per unit.
    computed: Floats
    reference: Floats


def equations_of(bias_map: BiasMap) -> Equations:
    """Two frames whose equation 21 is this map, for one whose own frames are weighted and merged."""
    # Their columns of E′ are d, and d + (1, 0, 0).
    constant = np.outer(bias_map.offset, [1.0, 0.0, 0.0])
    computed = np.array([[1.0, 1.0, 1.0], [0.0, 1.0, 1.0]])
    return Equations(np.hstack([bias_map.slope - constant, constant]), computed, np.ones(3))
