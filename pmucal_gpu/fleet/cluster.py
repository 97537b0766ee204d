"""Lines calibrated on Dask: a cluster on this machine, or one that is already running."""

import logging
import math
import os
import queue
import signal
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, LocalCluster
from distributed.utils import silence_logging_cmgr

from pmucal_gpu.common.errors import InputError, PmucalError, first_line
from pmucal_gpu.fleet.job import Job, failed_files, release_shared_files, run_briefly
from pmucal_gpu.fleet.line_files import LineFiles
from pmucal_gpu.scan.backends import device

_CONNECT_S = 10
_WITHOUT_WORKERS_S = 300
_RECOUNT_S = 2.0
# Enough to keep a worker busy between results, and so few that memory does not grow with the fleet.
_TASKS_A_THREAD = 2
_MOST_JOBS_A_TASK = 12
_WORKER_DIED = "The worker died each time it tried this line. It may have run out of memory."
_GPU_SUSPECTED = "a worker died while it held this line, so the second try kept away from the driver"
_CONNECTION_LOST = "the connection to it was lost, or a worker could not load this program"
# The scheduler's status pages would otherwise listen on every interface.
_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@contextmanager
def dask_runner(
    jobs: Sequence[Job], *, workers: int | None, scheduler: str | None, scratch: Path
) -> Iterator["Runner"]:
    """`jobs` are the most that will run at once, and serve only to size a local cluster."""
    name = f"The Dask cluster at {scheduler}" if scheduler else "The local Dask cluster"
    workers = min(workers or 1, len(jobs), CPU_COUNT)
    if not scheduler and jobs[0].entry.settings.backend == "cuda":
        _check_gpus_can_be_shared(workers)
    # Dask logs a traceback for each lost connection. One sentence says as much.
    with silence_logging_cmgr(logging.CRITICAL), ExitStack() as stack:
        with _explained(name, "its workers did not start"):
            address = scheduler or stack.enter_context(local_cluster(workers, scratch))
        with _explained(name, f"no scheduler answered within {_CONNECT_S} s"):
            client = stack.enter_context(
                Client(address, timeout=_CONNECT_S, set_as_default=False, direct_to_workers=not scheduler)
            )
        yield Runner(client, name)


def _check_gpus_can_be_shared(workers: int) -> None:
    """Under `--backend cuda`, a worker with no GPU would fail every line that it could take."""
    try:
        most = device.most_processes()
    except device.GpuError as error:
        raise InputError(f"--backend cuda cannot run here: {error}. Use --backend auto.") from None
    if most is not None and workers > most:
        raise InputError(
            f"A GPU here is in exclusive mode, so --backend cuda can have --workers {most} at most. "
            "Under --backend auto the other workers scan on the CPU."
        )


@contextmanager
def _explained(cluster_name: str, cause: str) -> Iterator[None]:
    """For calls to Dask, whose errors share no base class short of Exception."""
    try:
        yield
    except Exception as error:
        cause = str(error) if isinstance(error, PmucalError) else f"{cause} ({first_line(error)})"
        raise PmucalError(
            f"{cluster_name} failed: {cause}. Finished lines are kept; run the command again to go on."
        ) from error


@contextmanager
def local_cluster(workers: int, scratch: Path) -> Iterator[LocalCluster]:
    """The workers share the cores evenly, and the GPUs in turn.

    A line's time is nearly all CPU, so dask-cuda's cluster of one worker a GPU would be too small.
    """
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
        # Dask's own GPU monitor would stop the cluster from starting where the driver is broken.
        "distributed.diagnostics.nvml": False,
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.low-level-log-length": 100,
    }
    with (
        _environment_restored(),
        dask.config.set(config),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            silence_logs=logging.CRITICAL,
            preload=[__name__],
            **_LOOPBACK,
        ) as cluster,
    ):
        yield cluster


def dask_setup(worker: Any) -> None:
    """Dask calls this as a local worker starts. Ctrl-C reaches workers too, but it is the run's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # LocalCluster numbers its workers from 0, and a restarted one keeps its number.
    device.share_as_worker(worker.name)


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


@dataclass(frozen=True)
class Runner:
    """Runs jobs on one cluster, as often as it is called."""

    client: Client
    cluster_name: str

    def __call__(self, jobs: Sequence[Job], equip: Callable[[Job], Job]) -> Iterator[LineFiles]:
        """Yield the lines as they finish. `equip` adds what is too large to hold for every waiting job.

        Dask blames a worker's death on every job that it held, so those get a second chance, one at a time.
        """
        suspects = []
        for job, files in self._stream(jobs, equip, run_briefly):
            if files:
                yield files
            else:
                suspects.append(job)
        for suspect in suspects:
            for job, files in self._stream([suspect], equip, _run_avoiding_gpu):
                yield files or failed_files(job.entry, _WORKER_DIED)
        if any(job.shared for job in jobs):
            with _explained(self.cluster_name, _CONNECTION_LOST):
                self.client.run(release_shared_files, on_error="ignore")

    def _stream(
        self, jobs: Sequence[Job], equip: Callable[[Job], Job], task: Callable[[list[Job]], list[LineFiles]]
    ) -> Iterator[tuple[Job, LineFiles | None]]:
        """Each job with its files, or with None if workers kept dying under it."""
        waiting = deque(jobs)
        running: dict[Any, list[Job]] = {}
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        capacity = _Capacity(self.client)
        while waiting or running:
            with _explained(self.cluster_name, _CONNECTION_LOST):
                tasks = capacity.tasks()
            while waiting and len(running) < tasks:
                batch = _next_batch(waiting, tasks)
                equipped = [equip(job) for job in batch]
                with _explained(self.cluster_name, _CONNECTION_LOST):
                    future = self.client.submit(task, equipped, pure=False)
                    future.add_done_callback(finished.put)
                running[future] = batch
            try:
                future = finished.get(timeout=_RECOUNT_S)
            except queue.Empty:
                continue
            batch = running.pop(future)
            with _explained(self.cluster_name, _CONNECTION_LOST):
                try:
                    done = future.result(timeout=_WITHOUT_WORKERS_S)
                except KilledWorker:
                    done = [None] * len(batch)
                future.release()
            # A task may leave the end of its batch undone.
            waiting.extendleft(reversed(batch[len(done) :]))
            yield from zip(batch, done, strict=False)


def _next_batch(waiting: deque[Job], tasks: int) -> list[Job]:
    """The jobs of one task. Batches shrink towards the end, so that the workers finish together."""
    size = min(_MOST_JOBS_A_TASK, math.ceil(len(waiting) / (2 * tasks)))
    return [waiting.popleft() for _ in range(size)]


def _run_avoiding_gpu(jobs: list[Job]) -> list[LineFiles]:
    """A crash in the driver takes the whole worker along, and no handler sees it."""
    with device.avoided(_GPU_SUSPECTED):
        return run_briefly(jobs)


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
