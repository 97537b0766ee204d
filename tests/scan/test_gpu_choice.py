"""When `auto` takes the GPU, and what happens when it fails."""

import re
import sys

import numpy as np
import pytest

from pmucal_gpu import InputError, PmucalError, Settings
from pmucal_gpu.scan import backends, check_scan_settings, dbscan
from pmucal_gpu.scan.plan import make_plan
from pmucal_gpu.simulate.plain import PAPER_CASES
from tests.lines import codes, run
from tests.scan.cubes import random_cube
from tests.scan.emulation.device import CUDARuntimeError, slow_the_cpu


@pytest.fixture
def heavy(device, monkeypatch):
    slow_the_cpu(monkeypatch)
    return device


def scan_case_ii(search="exhaustive", **choices):
    return run(PAPER_CASES["ii"], settings=Settings(method="paper", grid=41, search=search, **choices))


def planned(frames=200, **choices):
    return make_plan(random_cube(0).bias_map, Settings(**choices), frames).backend


def fallback_message(result):
    (finding,) = [finding for finding in result.findings if finding.code == "gpu_fallback"]
    assert (result.scan.backend, result.scan.line_error_pct["r"]) == ("numpy", -2)
    return finding.message


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_the_default_run_on_a_gpu_machine_imports_neither_cupy_nor_cuml(method, monkeypatch, tmp_path):
    for library in ("cupy", "cuml"):
        (tmp_path / f"{library}.py").write_text("")
        monkeypatch.setitem(sys.modules, library, None)
        monkeypatch.delitem(sys.modules, library)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(backends.device, "driver_is_present", lambda: True)
    assert backends.cuda_is_expected()
    result = run(PAPER_CASES["ii"], settings=Settings(method=method))
    assert not {"cupy", "cuml"} & sys.modules.keys()
    assert result.scan.backend == "numpy"
    assert "gpu_fallback" not in codes(result)


@pytest.mark.parametrize(
    ("choices", "backend"),
    [
        ({"grid": 100_001}, "numpy"),
        ({"grid": 101, "search": "exhaustive"}, "numpy"),
        ({"grid": 10_001, "search": "exhaustive"}, "cuda"),
        ({"grid": 31, "search": "dense"}, "numpy"),
        ({"grid": 201, "search": "dense"}, "cuda"),
    ],
)
def test_auto_picks_by_expected_cost(device, choices, backend, monkeypatch):
    monkeypatch.setattr(backends, "cpu_threads", lambda: 8)
    assert planned(**choices) == backend


def test_many_middling_scans_repay_the_gpu_together_and_light_ones_stay_on_the_cpu(device):
    chosen = [planned(grid=401, search="exhaustive") for _ in range(6)]
    assert chosen == ["numpy"] * 3 + ["cuda"] * 3
    assert planned(grid=41, search="exhaustive") == planned() == "numpy"


def test_auto_takes_a_working_gpu_for_a_heavy_scan(heavy):
    result = scan_case_ii()
    assert result.scan.backend == "cuda"
    assert result.scan.regions == scan_case_ii(backend="numpy").scan.regions


@pytest.mark.parametrize("search", ["auto", "exhaustive", "pruned"])
def test_a_named_gpu_runs_even_the_lightest_search(device, search):
    assert backends.obstacle("cuda") is None
    device.launches.clear()
    assert scan_case_ii(search, backend="cuda").scan.backend == "cuda"
    assert "scan_rows" in device.launches


def test_checking_settings_for_workers_leaves_the_gpu_unstarted(device):
    check_scan_settings(Settings(backend="cuda", grid=10_001, search="exhaustive"), start_backend=False)
    check_scan_settings(Settings(grid=10_001, search="exhaustive"))
    assert not device.allocators and not device.used


def test_a_winner_that_the_cpu_scores_differently_is_never_reported(heavy):
    assert backends.obstacle("cuda") is None

    def flip_a_bit(name, arguments):
        if name == "best_of_slots":
            arguments[-1].view(np.ndarray)[1] -= 1

    heavy.after_launch = flip_a_bit
    assert "scores differently on the CPU" in fallback_message(scan_case_ii())
    with pytest.raises(PmucalError, match="scores differently on the CPU"):
        scan_case_ii(backend="cuda")


def test_no_memory_falls_back_with_a_finding_unless_cuda_was_named(heavy):
    assert backends.obstacle("cuda") is None
    heavy.most_bytes = 0
    assert "out of memory" in fallback_message(scan_case_ii())
    with pytest.raises(PmucalError, match="--backend cuda failed: the GPU ran out of memory"):
        scan_case_ii(backend="cuda")


@pytest.mark.parametrize(
    ("error", "architecture", "cause"),
    [
        (RuntimeError("libnvrtc.so.13: cannot open"), "89", r"could not be compiled.*\(libnvrtc"),
        (RuntimeError("invalid value for --gpu-architecture"), "70", "an sm_70; take the extra cuda12"),
        (CUDARuntimeError(35), "89", "too old for this CuPy"),
        (CUDARuntimeError(46), "89", "exclusive mode"),
        (CUDARuntimeError(803), "89", "without a restart"),
    ],
)
def test_a_device_that_cannot_start_is_not_used_and_the_cause_is_named(heavy, error, architecture, cause):
    def fail(code):
        raise error

    heavy.edit_source, heavy.architecture = fail, architecture
    assert re.search(cause, fallback_message(scan_case_ii()))
    with pytest.raises(InputError, match=cause):
        scan_case_ii(backend="cuda")


def test_workers_take_the_gpus_in_turn(device):
    device.modes = [0, 0, 0]
    backends.device.share_as_worker(7)
    scan_case_ii(backend="cuda")
    assert device.used == {1}


def test_few_points_are_grouped_without_asking_for_cuml(device, monkeypatch):
    monkeypatch.setattr(dbscan, "is_installed", lambda library: pytest.fail(f"asked for {library}"))
    assert scan_case_ii(backend="cuda").scan.regions
