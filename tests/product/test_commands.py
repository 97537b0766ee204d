"""The command as users and their scripts meet it."""

import json
import os
import shlex
import signal
import subprocess
import sys

import pytest

import pmucal_gpu
from pmucal_gpu.model.channels import CHANNELS
from tests.support import ROOT, pmucal

EXAMPLE = [ROOT / "examples/line.csv", "--kv", 500, "--r-ohm", 2.1, "--x-ohm", 45, "--b-us", 550]


def strict_json(run):
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_the_public_names_stay():
    assert {
        *("FleetResult", "InputError", "Line", "PmucalError", "Recording", "Result", "Settings", "Source"),
        *("apply_corrections", "calibrate", "calibrate_fleet", "load_result", "result_to_dict"),
        *("save_result", "write_report"),
    } <= {name for name in pmucal_gpu.__all__ if callable(getattr(pmucal_gpu, name))}


def test_the_json_has_the_promised_fields():
    result = strict_json(pmucal("calibrate", *EXAMPLE, "--json"))
    assert (result["format"], result["status"]) == (1, "biased")
    assert result["frames"] == {"read": 300, "used": 300, "dropped": {}}
    assert {"backend", "search", "nodes", "seconds", "inliers", "eps", "regions"} <= result["scan"].keys()
    assert (list(result["scan"]["line_error_pct"]), tuple(result["scan"]["bias"])) == (
        list("rxb"),
        CHANNELS[:7],
    )
    estimate = result["estimate"]
    assert (estimate["bias_model"], estimate["explanations"][0]["channels"]) == ("ratio", ["ir_ang"])
    assert estimate["line"]["x_ohm"]["low"] < 42.04 < estimate["line"]["x_ohm"]["high"]
    assert estimate["bias"]["ir_ang"]["low"] < 0.012 < estimate["bias"]["ir_ang"]["high"]
    assert tuple(estimate["bias"]) == CHANNELS
    assert strict_json(pmucal("calibrate", *EXAMPLE, "--json", "--method", "paper"))["estimate"] is None


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_the_terminal_leads_with_the_verdict_in_any_encoding(method):
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    run = pmucal("calibrate", *EXAMPLE, "--method", method, env=environment)
    assert (run.returncode, run.stderr) == (0, "")
    assert run.stdout.partition(":")[0] in ("BIASED", "AMBIGUOUS")
    assert all(line == line.rstrip() for line in run.stdout.splitlines())


@pytest.mark.parametrize("suffix", ["csv", "h5"])
def test_applying_a_result_heals_the_line(tmp_path, suffix):
    planted = "--bias", "is_mag=0.015,vr_ang=0.01", "--line-error-pct", "5,-3,2", "--noise", 1e-4
    _, _, file, *line = shlex.split(pmucal("simulate", "--out", tmp_path / f"a.{suffix}", *planted).stdout)
    result, corrected = tmp_path / "result.h5", tmp_path / f"b.{suffix}"
    assert pmucal("calibrate", file, *line, "--out", result).stdout.startswith("AMBIGUOUS")
    assert pmucal("apply", result, file, "--out", corrected).returncode == 2
    assert pmucal("apply", result, file, "--out", corrected, "--explanation", 1).returncode == 0
    assert strict_json(pmucal("calibrate", corrected, *line, "--json"))["status"] == "healthy"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["calibrate", "absent.csv", *EXAMPLE[1:]], "absent.csv"),
        (["calibrate", *EXAMPLE[:-2]], "--b-us"),
        (["calibrate", *EXAMPLE, "--grid", "0"], "--grid"),
        (["calibrate", *EXAMPLE, "--alpha", "nan"], "--alpha"),
        (["calibrate", *EXAMPLE, "--trust", "vx"], "--trust"),
        (["calibrate", *EXAMPLE, "--out", "absent/result.h5"], "absent"),
        (["calibrate", *EXAMPLE, "--report", EXAMPLE[0]], "line.csv"),
        (["report", EXAMPLE[0]], "line.csv"),
        (["simulate", "--out", "a.csv", "--bias", "vx=1"], "--bias"),
        (["bench", "--grids", "11,x"], "--grids"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(arguments, cause, tmp_path):
    run = pmucal(*arguments, cwd=tmp_path)
    assert (run.returncode, run.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert cause in run.stderr
    assert "Traceback" not in run.stderr


def test_a_long_scan_shows_progress_and_stops_at_ctrl_c(tmp_path):
    scan = "--grid", 4001, "--search", "exhaustive", "--backend", "numpy", "--out", tmp_path / "result.h5"
    with subprocess.Popen(
        [sys.executable, "-m", "pmucal_gpu", "calibrate", *map(str, [*EXAMPLE, *scan])],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        first = process.stderr.readline()
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=60)[1]
    assert first.startswith("Scanning: ")
    assert (process.returncode, list(tmp_path.iterdir())) == (130, [])
    assert "Traceback" not in rest


@pytest.mark.parametrize(
    ("arguments", "unneeded"),
    [(["--help"], {"numpy", "rich"}), (["calibrate", *EXAMPLE], {"numba", "scipy", "dask", "matplotlib"})],
)
def test_heavy_libraries_load_only_when_needed(arguments, unneeded):
    run = pmucal(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & unneeded
