"""Real Dask processes, all on loopback."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import psutil
import pytest
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker

from pmucal_gpu import InputError, PmucalError, Settings, calibrate_fleet, calibration
from pmucal_gpu.fleet import cluster, job
from pmucal_gpu.fleet.job import Job, run_job
from pmucal_gpu.fleet.manifest import read_manifest
from tests.fleet.fleets import free_port, listening_addresses, outcome, running, stored, wait_until
from tests.lines import codes
from tests.scan.emulation.device import emulated_gpu, slow_the_cpu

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


def run_on(client, entries, equip=lambda job: job):
    return cluster.Runner(client, "The cluster")([Job(entry, draw=False) for entry in entries], equip)


@pytest.mark.parametrize("batch_s", [0, 100])
def test_a_line_that_kills_workers_fails_alone(demo, batch_s, monkeypatch):
    monkeypatch.setattr(job, "_BATCH_S", batch_s)
    entries = read_manifest(demo, Settings(method="paper", grid=3))[:12]
    done = run_on(DeadlyClient("OAK-ASH"), entries)
    labels = [files.label for files in done]
    assert sorted(label.name for label in labels) == sorted(entry.name for entry in entries)
    (failed,) = (label for label in labels if label.overview.status == "failed")
    assert failed.name == "OAK-ASH"
    assert "worker died" in failed.overview.verdict


def test_a_worker_of_another_version_is_refused(manifest):
    with pytest.raises(PmucalError, match=r"this machine has 0\.0\.1"):
        run_job(Job(read_manifest(manifest, Settings())[0], draw=False, version="0.0.1"))


def test_an_error_of_the_caller_is_not_blamed_on_the_cluster(manifest):
    def equip(job):
        raise InputError("A stored night is damaged.")

    with pytest.raises(InputError, match=r"^A stored night"):
        list(run_on(DeadlyClient(None), read_manifest(manifest, Settings()), equip))


def test_a_driver_that_kills_its_worker_costs_no_line(manifest, monkeypatch):
    def crash(name, arguments):
        raise SystemExit

    class Client(DeadlyClient):
        def submit(self, function, batch, pure):
            def surviving(batch):
                try:
                    return function(batch)
                except SystemExit:
                    raise KilledWorker("job", SimpleNamespace(address="worker"), 3) from None

            return super().submit(surviving, batch, pure)

    results, calibrate = [], calibration.calibrate_at
    monkeypatch.setattr(
        calibration, "calibrate_at", lambda *a, **k: results.append(calibrate(*a, **k)) or results[-1]
    )
    slow_the_cpu(monkeypatch)
    entries = read_manifest(manifest, Settings(method="paper", grid=21, search="exhaustive"))
    with emulated_gpu() as gpu:
        gpu.after_launch = crash
        assert len(list(run_on(Client(None), entries))) == len(entries)
    assert [result.scan.backend for result in results] == ["numpy"] * len(entries)
    assert all("gpu_fallback" in codes(result) for result in results)


@pytest.mark.parametrize(
    ("backend", "modes", "refused"),
    [("auto", [0, 0], False), ("cuda", [0, 0], False), ("auto", [3, 3], False), ("cuda", [3, 3], True)],
)
def test_a_fleet_is_sized_by_cores_however_few_the_gpus(backend, modes, refused, demo, tmp_path, monkeypatch):
    started = {}
    monkeypatch.setattr(cluster, "CPU_COUNT", 16)
    monkeypatch.setattr(cluster, "LocalCluster", lambda **options: started.update(options) or ExitStack())
    monkeypatch.setattr(cluster, "Client", lambda address, **options: ExitStack())
    jobs = [Job(entry, draw=False) for entry in read_manifest(demo, Settings(backend=backend))]
    expected = pytest.raises(InputError, match="--workers 2 at most") if refused else ExitStack()
    with emulated_gpu() as gpu, expected:
        gpu.modes = modes
        with cluster.dask_runner(jobs, workers=32, scheduler=None, scratch=tmp_path):
            assert (started["n_workers"], started["host"]) == (16, "127.0.0.1")
    assert not gpu.used and not gpu.allocators


BROKEN_NVML = """
class NVMLError_LibraryNotFound(Exception): ...
NVMLError_DriverNotLoaded = NVMLError_Unknown = NVMLError_LibraryNotFound
def nvmlInit(): raise RuntimeError("Driver/library version mismatch")
"""
WORKER_NUMBERS = """
import sys, pathlib
from distributed import Client
from pmucal_gpu.fleet.cluster import local_cluster

with local_cluster(2, pathlib.Path()) as cluster, Client(cluster) as client:
    found = client.run(lambda: sys.modules["pmucal_gpu.scan.backends.device"]._worker_number)
print(sorted(found.values()))
"""


def test_real_workers_start_under_a_broken_driver_and_know_their_turn(tmp_path):
    (tmp_path / "pynvml.py").write_text(BROKEN_NVML)
    printed = subprocess.check_output([sys.executable, "-c", WORKER_NUMBERS], cwd=tmp_path, timeout=120)
    assert printed == b"[0, 1]\n"
