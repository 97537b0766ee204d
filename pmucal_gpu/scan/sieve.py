"""The float32 filter of the fused kernels. It may pass a node that loses, but never drops one that wins."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.scan.cube import Cube

# Sixteen float32 roundings. A kernel makes at most twelve on the way to a gap, fused or not.
_ROUNDING = 2.0**-20
# Covers values that float32 flushes to zero.
_UNDERFLOW = 1e-30
# A scaled bias of this size or more is surely an outlier. From 2 up, and only then, a float32 has bit 30 set.
OUTLIER_FROM = 2.0


@dataclass(frozen=True, eq=False)
class Sieve:
    # Rows 0 to 2: each scaled bias's change for a step in R, X and B. Row 3: its value at the cube's centre.
    # Row 4: the weights that bring the seven to one scale, for sorting.
    table: NDArray[np.float32]
    # A node can win on eps only if its gap on that scale is at most `eps * per_unit + margin`.
    per_unit: float
    margin: float

    @classmethod
    def of(cls, cube: Cube) -> Self:
        slack = _ROUNDING * cube.reach
        limit = cube.tolerance * (1 + _ROUNDING) + slack
        per_unit = 1 / float(limit.max())
        scale = OUTLIER_FROM / limit
        table = np.vstack([cube.slope.T * scale, cube.bias_map.offset * scale, per_unit / scale])
        margin = 2 * float(slack.max()) * per_unit + _UNDERFLOW
        return cls(np.ascontiguousarray(table, np.float32), per_unit, margin)

    def widest_gap(self, eps: float) -> float:
        return eps * self.per_unit + self.margin
