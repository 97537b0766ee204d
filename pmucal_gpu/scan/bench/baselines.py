"""What a user would write from the paper, for the tuned scans to be measured against."""

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.scan.cube import Cube
from pmucal_gpu.scan.paper import Equations
from pmucal_gpu.scan.rule import CHANNELS, Score

# The quickest size for E′, lest the baseline flatter us.
_PIECE_NUMBERS = 1 << 17


def written_out(cube: Cube, equations: Equations, nodes: int) -> Score:
    """Equation 21 and the rule in plain NumPy, on the cube's first `nodes` nodes."""
    piece = max(_PIECE_NUMBERS // equations.computed.size, 16)
    # Until it has freed one large block, glibc hands each piece's memory back, which triples the time.
    np.empty(4 * _PIECE_NUMBERS)
    best = []
    for start in range(0, nodes, piece):
        biases = _biases(cube, equations, start, min(start + piece, nodes))
        inside = np.abs(biases) <= cube.tolerance
        points = np.vstack([np.where(inside, biases, 0), np.zeros(biases.shape[1])])
        eps = np.diff(np.sort(points, axis=0), axis=0).max(axis=0)
        inliers = inside.sum(axis=0)
        first = int(np.where(inliers == inliers.max(), eps, np.inf).argmin())
        best.append(Score(CHANNELS - int(inliers[first]), float(eps[first]), start + first))
    return min(best)


def dbscan_each_column(cube: Cube, equations: Equations, nodes: int) -> list[int]:
    """The size of the cluster around 0 in each column. One fit a column, with no search for eps."""
    from sklearn.cluster import DBSCAN

    sizes = []
    for column in _biases(cube, equations, 0, nodes).T:
        labels = DBSCAN(eps=cube.tolerance, min_samples=3).fit_predict(np.append(column, 0)[:, None])
        sizes.append(int((labels == labels[-1]).sum()) if labels[-1] >= 0 else 0)
    return sizes


def _biases(cube: Cube, equations: Equations, start: int, stop: int) -> Floats:
    parameters = equations.reference[:, None] * (1 + cube.errors(cube.places(np.arange(start, stop))))
    return equations.inverse @ (parameters - equations.computed[:, :, None]).reshape(-1, stop - start)
