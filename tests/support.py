"""Helpers that tests of several parts share."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
RECORDINGS = ROOT.parent / "shared" / "data"


def outside_data(relative):
    """A recording that is not ours to ship. The test skips where it is absent."""
    if not RECORDINGS.is_dir():
        pytest.skip("the recordings in ../shared/data are not here")
    return RECORDINGS / relative


def require(present, what):
    """Skip a check whose tool is missing, except in CI, where every check must run."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def line_flags(line):
    return ["--kv", line.kv, "--r-ohm", line.r_ohm, "--x-ohm", line.x_ohm, "--b-us", line.b_us]


def pmucal(*arguments, **options):
    """Run the command in a process of its own."""
    command = [sys.executable, "-m", "pmucal_gpu", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False, **options)
