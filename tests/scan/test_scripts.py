"""What scripts/test and scripts/setup would install, in a checkout whose Python only notes its arguments."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the extras with CUDA are for Linux")


def run_script(root, *command, cupy=None, gpu=False):
    shutil.copytree(ROOT / "scripts", root / "scripts")
    (root / "pyproject.toml").touch()
    (root / ".venv/lib/python3/site-packages" / f"{cupy}-14.2.dist-info").mkdir(parents=True)
    tools = root / ".venv/bin"
    tools.mkdir()
    for name in ("python", "nvidia-smi")[: 1 + gpu]:
        (tools / name).write_text(f'#!/bin/sh\necho "$@" >> "{root}/calls"\n')
        (tools / name).chmod(0o755)
    (root / "calls").touch()
    environment = os.environ | {"PATH": f"{tools}:{os.environ['PATH']}"}
    run = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True, check=False)
    calls = (root / "calls").read_text().splitlines()
    return run, [call.split()[-1] for call in calls if call.startswith("-m pip install")]


@pytest.mark.parametrize("cupy", [None, "cupy_cuda12x", "cupy_cuda13x"])
@pytest.mark.parametrize("gpu", [True, False])
def test_the_stand_in_cupy_stays_off_a_gpu_machine_and_away_from_cuda_12(tmp_path, cupy, gpu):
    if not gpu and (shutil.which("nvidia-smi") or Path("/dev/nvidiactl").exists()):
        pytest.skip("this machine has an NVIDIA driver")
    run, installed = run_script(tmp_path, "scripts/test", cupy=cupy, gpu=gpu)
    assert run.returncode == 0, run.stderr
    assert installed == [".[test]" if gpu or cupy == "cupy_cuda12x" else ".[test,cuda-checks]"]
    assert ("scripts/setup cuda13" in run.stderr) == (gpu and not cupy)


@pytest.mark.parametrize(
    ("cupy", "extras"),
    [("cupy_cuda13x", ["cuda12"]), ("cupy_cuda12x", ["rapids"]), (None, ["cuda12", "cuda13"])],
)
def test_setup_refuses_a_second_cupy(tmp_path, cupy, extras):
    run, installed = run_script(tmp_path, "scripts/setup", *extras, cupy=cupy)
    assert (run.returncode, installed) == (2, [])
    assert "both CUDA 12 and CUDA 13" in run.stderr
