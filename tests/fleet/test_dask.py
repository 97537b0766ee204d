"""Real Dask processes, all on loopback."""

import os
import signal
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import psutil
import pytest
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker

from pmucal_gpu import PmucalError, Settings, calibrate_fleet
from pmucal_gpu.fleet import cluster, job
from pmucal_gpu.fleet.job import Job, run_job
from pmucal_gpu.fleet.manifest import read_manifest
from tests.fleet.fleets import free_port, listening_addresses, outcome, running, stored, wait_until

THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS", "POLARS_MAX_THREADS")


def loopback():
    return ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", f"127.0.0.1:{free_port()}"]


def test_a_scheduler_with_two_workers_one_killed_midway(demo, unbroken, out, tmp_path):
    port = free_port()
    address, scratch = f"tcp://127.0.0.1:{port}", {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    with ExitStack() as stack:
        stack.enter_context(running("dask", "scheduler", "--port", port, *loopback(), **scratch))
        single = ["--nthreads", 1, "--no-nanny"]
        workers = [
            stack.enter_context(
                running(
                    "dask", "worker", address, "--worker-port", free_port(), *single, *loopback(), **scratch
                )
            )
            for _ in range(2)
        ]
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)

        def kill_one(step, done, total):
            if step == "Calibrating lines" and done == 6:
                workers[0].kill()

        assert not calibrate_fleet(demo, out, scheduler=address, progress=kill_one).failed
        assert [worker.poll() for worker in workers] == [-signal.SIGKILL, None]
    assert outcome(out) == unbroken


def test_a_local_cluster_is_private_frugal_and_dies_with_its_run(demo, unbroken, out):
    with running("pmucal_gpu", "fleet", demo, "--out", out, "--workers", 2) as run:
        wait_until(lambda: stored(out))
        run.send_signal(signal.SIGSTOP)
        assert set(listening_addresses(run)) == {"127.0.0.1"}
        children = psutil.Process(run.pid).children(recursive=True)
        workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        assert len(workers) == min(2, CPU_COUNT)
        for name in THREAD_LIMITS:
            assert sum(int(worker.environ()[name]) for worker in workers) <= CPU_COUNT
        run.kill()
        wait_until(lambda: not any(map(is_alive, children)))

    environment = dict(os.environ)
    assert calibrate_fleet(demo, out, workers=2).resumed > 0
    assert outcome(out) == unbroken
    assert dict(os.environ) == environment


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_an_absent_scheduler_is_a_clear_error(manifest, out, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 0.2)
    with pytest.raises(PmucalError, match=r"The Dask cluster at tcp://127\.0\.0\.1:\d+ failed"):
        calibrate_fleet(manifest, out, scheduler=f"tcp://127.0.0.1:{free_port()}")


class DeadlyClient:
    """As Dask does, it blames the death of a worker on every job that the worker held."""

    def __init__(self, deadly):
        self.deadly, self.held = deadly, set()

    def nthreads(self):
        return {"worker": 1}

    def submit(self, function, batch, pure):
        future = self.Future(
            self.held, lambda: function(batch), any(each.entry.name == self.deadly for each in batch)
        )
        self.held.add(future)
        for held in self.held:
            held.blamed |= any(other.deadly for other in self.held)
        return future

    class Future:
        def __init__(self, held, work, deadly):
            self.held, self.work, self.deadly, self.blamed = held, work, deadly, False

        def add_done_callback(self, callback):
            callback(self)

        def result(self, timeout):
            if self.blamed:
                raise KilledWorker("job", SimpleNamespace(address="worker"), 3)
            return self.work()

        def release(self):
            self.held.remove(self)


@pytest.mark.parametrize("batch_s", [0, 100])
def test_a_line_that_kills_workers_fails_alone(demo, batch_s, monkeypatch):
    monkeypatch.setattr(job, "_BATCH_S", batch_s)
    entries = read_manifest(demo, Settings(method="paper", grid=3))[:12]
    parcels = cluster._run_all(DeadlyClient("B2-B3"), [Job(entry, draw=False) for entry in entries])
    receipts = [parcel.receipt for parcel in parcels]
    assert sorted(receipt.name for receipt in receipts) == sorted(entry.name for entry in entries)
    (failed,) = (receipt for receipt in receipts if receipt.brief.status == "failed")
    assert failed.name == "B2-B3"
    assert "worker died" in failed.brief.verdict


def test_a_worker_of_another_version_is_refused(manifest):
    with pytest.raises(PmucalError, match=r"this machine has 0\.0\.1"):
        run_job(Job(read_manifest(manifest, Settings())[0], draw=False, version="0.0.1"))


@pytest.mark.parametrize(("gpus", "use_gpus", "expected"), [(4, True, 4), (1, True, None), (4, False, None)])
def test_several_gpus_get_one_worker_each(gpus, use_gpus, expected, tmp_path, monkeypatch):
    """dask-cuda is stood in for: this shows the choice and the arguments, not that it runs."""
    started = {}

    def stand_in(kind):
        return lambda **options: started.update({kind: options}) or ExitStack()

    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace(LocalCUDACluster=stand_in("cuda")))
    monkeypatch.setitem(sys.modules, "dask_cuda.utils", SimpleNamespace(get_n_gpus=lambda: gpus))
    monkeypatch.setattr(cluster, "LocalCluster", stand_in("cpu"))
    with cluster.local_cluster(1000, use_gpus, tmp_path):
        options = started["cuda" if expected else "cpu"]
    assert (options["n_workers"], options["host"]) == (expected or CPU_COUNT, "127.0.0.1")
