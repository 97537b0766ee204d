"""Time and memory of one job, and the baselines: what a user would write from the paper."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.scan.bias_map import Equations
from pmucal_gpu.scan.cube import Cube
from pmucal_gpu.scan.rule import BIAS_COUNT, Score

_MB = 1e6
# The quickest size for E′, lest the baseline flatter us.
_PIECE_NUMBERS = 1 << 17


@dataclass(frozen=True, kw_only=True)
class Cost:
    """`seconds` is the median of the runs. Memory is what the job allocates, beyond the loaded libraries."""

    seconds: float
    fastest_s: float
    slowest_s: float
    peak_mb: float
    gpu_peak_mb: float | None


def measure(job: Callable[[], float], runs: int, *, on_gpu: bool = False) -> Cost:
    """`job` returns its own time, once any device has finished. Extra runs warm up and find the memory."""
    job()
    seconds = [job() for _ in range(runs)]
    pool = None
    if on_gpu:
        import cupy

        pool = cupy.get_default_memory_pool()
        pool.free_all_blocks()
    tracemalloc.start()
    try:
        job()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    return Cost(
        seconds=statistics.median(seconds),
        fastest_s=min(seconds),
        slowest_s=max(seconds),
        peak_mb=peak / _MB,
        # The pool keeps every block that it was given, so its size is the peak.
        gpu_peak_mb=None if pool is None else pool.total_bytes() / _MB,
    )


def timed(work: Callable[[], object]) -> Callable[[], float]:
    def job() -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    return job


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
        best.append(Score(BIAS_COUNT - int(inliers[first]), float(eps[first]), start + first))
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
