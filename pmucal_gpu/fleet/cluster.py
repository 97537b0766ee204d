"""Lines calibrated on Dask: a cluster on this machine, or one that is already running."""

import logging
import math
import os
import queue
import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster
from distributed.utils import silence_logging_cmgr

from pmucal_gpu.common.errors import PmucalError, first_line
from pmucal_gpu.fleet.job import Job, failed_parcel, run_briefly
from pmucal_gpu.fleet.stored import Parcel

_CONNECT_S = 10
_WITHOUT_WORKERS_S = 300
_RECOUNT_S = 2.0
# Enough to keep a worker busy between results, and so few that memory does not grow with the fleet.
_TASKS_A_THREAD = 2
_MOST_JOBS_A_TASK = 12
_WORKER_DIED = "The worker died each time it tried this line. It may have run out of memory."
# The scheduler's status pages would otherwise listen on every interface.
_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


def run_on_dask(
    jobs: Sequence[Job], *, workers: int | None, scheduler: str | None, scratch: Path
) -> Generator[Parcel, None, None]:
    """Yield the lines as they finish."""
    # Dask logs a traceback for each lost connection. One sentence, below, says as much.
    with silence_logging_cmgr(logging.CRITICAL), ExitStack() as stack:
        try:
            use_gpus = jobs[0].entry.settings.backend in ("auto", "cuda")
            address = scheduler or stack.enter_context(
                local_cluster(min(workers or 1, len(jobs)), use_gpus, scratch)
            )
            client = stack.enter_context(
                Client(address, timeout=_CONNECT_S, set_as_default=False, direct_to_workers=not scheduler)
            )
            yield from _run_all(client, jobs)
        except Exception as error:
            where = f"The Dask cluster at {scheduler}" if scheduler else "The local Dask cluster"
            raise PmucalError(
                f"{where} failed: {first_line(error)}. "
                "Finished lines are kept; run the command again to go on."
            ) from error


@contextmanager
def local_cluster(workers: int, use_gpus: bool, scratch: Path) -> Iterator[Any]:
    """At most one worker a core, or one a GPU where there are several; they share the cores evenly."""
    kind, most = (_gpu_cluster() if use_gpus else None) or (LocalCluster, CPU_COUNT)
    workers = min(workers, most)
    threads = str(max(1, CPU_COUNT // workers))
    config = {
        "temporary-directory": str(scratch.absolute()),
        # Dask itself gives OpenMP and BLAS one thread.
        "distributed.nanny.pre-spawn-environ.NUMBA_NUM_THREADS": threads,
        "distributed.nanny.pre-spawn-environ.POLARS_MAX_THREADS": threads,
        # Dask's own value hands every large array back to the system, to be faulted in again.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
        # A paused worker waits for memory that nothing will free. One that passes its limit is restarted.
        "distributed.worker.memory.pause": False,
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.low-level-log-length": 100,
    }
    with (
        _environment_restored(),
        dask.config.set(config),
        kind(
            n_workers=workers,
            threads_per_worker=1,
            silence_logs=logging.CRITICAL,
            preload=[run_briefly.__module__],
            **_LOOPBACK,
        ) as cluster,
    ):
        yield cluster


def _gpu_cluster() -> tuple[Any, int] | None:
    """dask-cuda's cluster and the number of GPUs, where it is installed and sees several."""
    try:
        from dask_cuda import LocalCUDACluster
        from dask_cuda.utils import get_n_gpus

        gpus = get_n_gpus()
    except Exception:  # With no driver, NVML raises errors of its own.
        return None
    return (LocalCUDACluster, gpus) if gpus > 1 else None


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets its workers' thread counts in this process's environment, and leaves them there."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


def _run_all(client: Client, jobs: Sequence[Job]) -> Iterator[Parcel]:
    """Dask blames a worker's death on every job that it held, so those get a second chance, one at a time."""
    suspects = []
    for job, parcel in _stream(client, jobs):
        if parcel:
            yield parcel
        else:
            suspects.append(job)
    for suspect in suspects:
        for job, parcel in _stream(client, [suspect]):
            yield parcel or failed_parcel(job.entry, _WORKER_DIED)


def _stream(client: Client, jobs: Sequence[Job]) -> Iterator[tuple[Job, Parcel | None]]:
    """Each job with its parcel, or with None if workers kept dying under it."""
    waiting = deque(jobs)
    running: dict[Any, list[Job]] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    capacity = _Capacity(client)
    while waiting or running:
        tasks = capacity.tasks()
        while waiting and len(running) < tasks:
            # Batches shrink towards the end, so that the workers finish together.
            size = min(_MOST_JOBS_A_TASK, math.ceil(len(waiting) / (2 * tasks)))
            batch = [waiting.popleft() for _ in range(size)]
            future = client.submit(run_briefly, batch, pure=False)
            running[future] = batch
            future.add_done_callback(finished.put)
        try:
            future = finished.get(timeout=_RECOUNT_S)
        except queue.Empty:
            continue
        batch = running.pop(future)
        try:
            parcels = future.result(timeout=_WITHOUT_WORKERS_S)
        except KilledWorker:
            parcels = [None] * len(batch)
        future.release()
        waiting.extendleft(reversed(batch[len(parcels) :]))
        yield from zip(batch, parcels, strict=False)


class _Capacity:
    """How many tasks to have out, as workers come and go."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._threads = 0
        self._next_count = self._last_seen = time.monotonic()

    def tasks(self) -> int:
        now = time.monotonic()
        if now >= self._next_count:
            self._threads, self._next_count = sum(self._client.nthreads().values()), now + _RECOUNT_S
        if self._threads:
            self._last_seen = now
        elif now - self._last_seen > _WITHOUT_WORKERS_S:
            raise PmucalError(f"it has had no worker for {_WITHOUT_WORKERS_S} s")
        return _TASKS_A_THREAD * max(1, self._threads)
