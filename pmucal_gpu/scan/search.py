"""Run one plan."""

import time
from typing import NamedTuple

from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.exhaustive import search_exhaustive
from pmucal_gpu.scan.guesses import guesses
from pmucal_gpu.scan.paper import Equations
from pmucal_gpu.scan.plan import Plan
from pmucal_gpu.scan.pruned import search_pruned
from pmucal_gpu.scan.rule import Score


class Found(NamedTuple):
    best: Score
    seconds: float


def execute(
    plan: Plan,
    equations: Equations | None = None,
    progress: Progress = no_progress,
    *,
    start: Score | None = None,
) -> Found:
    """A dense plan needs `equations`. Imports and compilation are over before the clock starts.

    A good first guess lets the kernels skip most sorts. A test names `start`, lest it do their work.
    """
    cube = plan.cube
    kernel = backends.make_kernel(plan.backend, cube, equations if plan.search == "dense" else None)
    search = search_pruned if plan.search == "pruned" else search_exhaustive
    began = time.perf_counter()
    best = search(cube, kernel, min(cube.score(0), start or guesses(cube).best()), progress)
    return Found(best, time.perf_counter() - began)
