"""The paper's score of one column of biases. Arrays hold a channel a row and a node a column."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS

BIAS_COUNT = len(SCAN_CHANNELS)
# Any three biases can be zeroed by choosing R, X and B.
MEANINGLESS_INLIERS = len(AXES)
# Sets of inliers, with a bit for each of SCAN_CHANNELS.
Masks = NDArray[np.uint8]
ALL_MASKS = np.arange(1 << BIAS_COUNT, dtype=np.uint8)

_BITS = (1 << np.arange(BIAS_COUNT, dtype=np.uint8))[:, None]
# The shortest sorting network for eight values.
_NETWORK = (
    *((0, 2), (1, 3), (4, 6), (5, 7), (0, 4), (1, 5), (2, 6), (3, 7), (0, 1), (2, 3)),
    *((4, 5), (6, 7), (2, 4), (3, 5), (1, 4), (3, 6), (1, 2), (3, 4), (5, 6)),
)
# Below this many nodes, the network's many calls cost more than np.sort.
_NETWORK_PAYS = 600


class Score(NamedTuple):
    """The lesser score is the better: fewest outliers, then smallest eps, then lowest index."""

    outliers: int
    eps: float
    node: int

    @property
    def inliers(self) -> int:
        return BIAS_COUNT - self.outliers

    @property
    def worth_scoring(self) -> int:
        """The most outliers that a better node can have. Nodes with no inlier tie, and node 0 wins."""
        return min(self.outliers, BIAS_COUNT - 1)


class Scores(NamedTuple):
    masks: Masks
    eps: Floats
    nodes: Integers

    def best(self) -> Score:
        outliers = count_outliers(self.masks)
        fewest = outliers.min()
        eps = np.where(outliers == fewest, self.eps, np.inf)
        least = eps.min()
        return Score(int(fewest), float(least), int(self.nodes[eps == least].min()))

    def take(self, which: Flags | Integers) -> "Scores":
        return Scores(self.masks[which], self.eps[which], self.nodes[which])


def joined(parts: list[Scores]) -> Scores:
    masks, eps, nodes = map(np.concatenate, zip(*parts, strict=True))
    return Scores(masks, eps, nodes)


def to_masks(inside: Flags) -> Masks:
    return (inside.view(np.uint8) * _BITS).sum(axis=0, dtype=np.uint8)


def from_masks(masks: Masks) -> Flags:
    return (masks & _BITS) != 0


def count_outliers(masks: Masks) -> NDArray[np.uint8]:
    return BIAS_COUNT - np.bitwise_count(masks)


def outliers_of(mask: int) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(SCAN_CHANNELS) if not mask >> bit & 1)


def largest_gap(values: Floats) -> Floats:
    """eps, given biases whose outliers are set to 0: a second point at 0 opens no gap."""
    points = sorted_with_zero(values)
    return np.abs((points[1:] - points[:-1]).max(axis=0))


def sorted_with_zero(values: Floats) -> Floats:
    points = np.zeros((BIAS_COUNT + 1, values.shape[1]), values.dtype)
    points[:BIAS_COUNT] = values
    if values.shape[1] < _NETWORK_PAYS:
        points.sort(axis=0)
        return points
    rows, spare = list(points), np.empty_like(points[0])
    for low, high in _NETWORK:
        np.minimum(rows[low], rows[high], out=spare)
        np.maximum(rows[low], rows[high], out=rows[high])
        rows[low], spare = spare, rows[low]
    return np.array(rows)
