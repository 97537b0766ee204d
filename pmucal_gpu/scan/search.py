"""Run one plan."""

import time
from collections.abc import Callable
from typing import NamedTuple

from pmucal_gpu.model.pi import Equations
from pmucal_gpu.progress import Progress, no_progress
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.cube import Cube
from pmucal_gpu.scan.exhaustive import search_exhaustive
from pmucal_gpu.scan.kernel import Kernel
from pmucal_gpu.scan.plan import Plan
from pmucal_gpu.scan.pruned import search_pruned
from pmucal_gpu.scan.rule import Score


class Found(NamedTuple):
    best: Score
    seconds: float


def execute(plan: Plan, equations: Equations | None = None, progress: Progress = no_progress) -> Found:
    """A dense plan needs `equations`. Imports and compilation are over before the clock starts."""
    kernel = backends.make_kernel(plan.backend, plan.cube, equations if plan.search == "dense" else None)
    search: Callable[[Cube, Kernel, Progress], Score]
    search = search_pruned if plan.search == "pruned" else search_exhaustive
    began = time.perf_counter()
    best = search(plan.cube, kernel, progress)
    return Found(best, time.perf_counter() - began)
