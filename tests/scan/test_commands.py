"""`pmucal bench` and `pmucal doctor`, run in this process so that they share its compiled kernels."""

import csv
import json
import sys

import pytest

from pmucal_gpu.cli import main
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.bench import sweep
from tests.support import ROOT

EXAMPLE = [ROOT / "examples/line.csv", "--kv", 500, "--r-ohm", 2.1, "--x-ohm", 45, "--b-us", 550]


@pytest.fixture
def pmucal(monkeypatch, capsys):
    monkeypatch.setattr(sweep, "_BASELINE_FRAME_NODES", 100_000)
    monkeypatch.setattr(sweep, "_DBSCAN_COLUMNS", 3)

    def printed(*arguments):
        monkeypatch.setattr(sys, "argv", ["pmucal", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        output = capsys.readouterr()
        assert not ended.value.code, output.err
        return output.out

    return printed


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_doctor_tests_each_backend_or_says_why_not(pmucal):
    found = strict_json(pmucal("doctor", "--json"))["backends"]
    assert found["numpy"]["available"] and found["numba"]["available"]
    for state in found.values():
        assert (state["checks"] > 0 and not state["failures"]) if state["available"] else state["reason"]


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("def get_gpu_count(): return 2", None),
        ("def get_gpu_count(): raise OSError('Driver Not Loaded')", "cannot reach the NVIDIA driver"),
        ("from dask import what_it_once_had", "does not load"),
    ],
)
def test_doctor_reports_on_dask_cuda_and_cuml(pmucal, source, reason, no_gpu, tmp_path, monkeypatch):
    (tmp_path / "dask_cuda").mkdir()
    (tmp_path / "dask_cuda/__init__.py").write_text("")
    (tmp_path / "dask_cuda/utils.py").write_text(source)
    for module in ("dask_cuda", "dask_cuda.utils"):
        monkeypatch.setitem(sys.modules, module, None)
        monkeypatch.delitem(sys.modules, module)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(backends, "BACKENDS", ())
    found = strict_json(pmucal("doctor", "--json"))
    assert found["cuml"] == {"available": False, "reason": "there is no working GPU"}
    assert found["dask_cuda"]["available"] == (reason is None)
    assert (reason or "finds a GPU") in pmucal("doctor").splitlines()[-1]


def test_bench_sweeps_beside_its_baselines(pmucal, tmp_path):
    files = "--out", tmp_path / "bench.csv", "--plot", tmp_path / "bench.png"
    rows = strict_json(pmucal("bench", "--grids", "11,10001", "--runs", 1, "--json", *files))["rows"]
    assert [row["search"] for row in rows[:2]] == ["written-out", "dbscan"]
    assert len({row["node"] for row in rows if row["grid"] == 11}) == 1
    finest = {row["search"]: row for row in rows if (row["backend"], row["grid"]) == ("numpy", 10001)}
    assert finest["pruned"]["inliers"] == 6
    assert finest["exhaustive"]["note"].startswith("skipped")
    assert len(list(csv.DictReader((tmp_path / "bench.csv").read_text().splitlines()))) == len(rows)
    assert (tmp_path / "bench.png").read_bytes().startswith(b"\x89PNG")


def test_bench_measures_a_gpu(pmucal, device):
    printed = pmucal("bench", "--grids", "21", "--runs", 1, "--backend", "cuda")
    assert "Emulated" in printed
    assert "3 of 3" in printed


def test_bench_takes_the_users_line(pmucal):
    printed = pmucal("bench", *EXAMPLE, "--grids", "21", "--runs", 1, "--backend", "numpy")
    assert "300 frames" in printed
    assert "3 of 3" in printed
