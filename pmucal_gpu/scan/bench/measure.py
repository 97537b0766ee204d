"""Time and memory of one job."""

import statistics
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass

_MB = 1e6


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
