"""DBSCAN with minPts = 1, so that a lone node on a coarse grid still counts as a region.

Every point is then a core point and the clusters are connected components, on which all three ways agree.
"""

from contextlib import suppress
from functools import cache

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.common.errors import first_line
from pmucal_gpu.scan.backends import is_installed

# Up to here, comparing every pair is far quicker than importing SciPy or cuML.
_FEW_POINTS = 1024
_CUML_BATCH_MB = 64


def cluster(points: Floats, radius: float, *, on_gpu: bool = False) -> Integers:
    """For each point, a row of `points`, the position of its cluster's first point."""
    labels = None
    if on_gpu and len(points) > _FEW_POINTS and not cuml_obstacle():
        # The CPU gives the same clusters, so a GPU that has since filled up costs nothing.
        with suppress(Exception):
            labels = by_cuml(points, radius)
    if labels is None:
        labels = (by_pairs if len(points) <= _FEW_POINTS else by_tree)(points, radius)
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return first[inverse]


@cache
def cuml_obstacle() -> str | None:
    """Why cuML cannot be used, or None. It imports without a GPU, so only a fit shows that it works."""
    if not is_installed("cuml"):
        return "cuML, of the extra rapids, is not installed"
    try:
        a, b, c, d = by_cuml(np.array([[0.0, 0, 0], [9, 9, 9], [1, 0, 0], [0, 9, 0]]), 1.5)
    except Exception as error:
        return f"cuML does not load, or cannot cluster four trial points ({first_line(error)})"
    return None if a == c and len({a, b, d}) == 3 else "its trial clusters are wrong"


def by_cuml(points: Floats, radius: float) -> Integers:
    from cuml.cluster import DBSCAN

    model = DBSCAN(eps=radius, min_samples=1, max_mbytes_per_batch=_CUML_BATCH_MB, output_type="numpy")
    return np.asarray(model.fit_predict(np.ascontiguousarray(points - points.mean(axis=0))), np.int64)


def by_tree(points: Floats, radius: float) -> Integers:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    pairs = KDTree(points).query_pairs(radius, output_type="ndarray")
    links = coo_array((np.ones(len(pairs), np.bool_), tuple(pairs.T)), shape=(len(points),) * 2)
    return connected_components(links, directed=False)[1]


def by_pairs(points: Floats, radius: float) -> Integers:
    linked = sum((axis[:, None] - axis) ** 2 for axis in points.T) <= radius**2
    labels = np.full(len(points), -1)
    while (first := labels.argmin()) >= 0 > labels[first]:
        reached = np.arange(len(points)) == first
        while reached.any():
            labels[reached] = first
            reached = np.asarray(linked)[reached].any(axis=0) & (labels < 0)
    return labels
