"""Whole commands beside the imports that they cannot avoid, with warm caches.

python -m benchmarks.start_up
"""

import compileall
import shlex
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pmucal_gpu
from benchmarks.timing import check, median_seconds

PMUCAL = str(Path(sys.executable).with_name("pmucal"))


def main() -> bool:
    compileall.compile_dir(Path(pmucal_gpu.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        simulate = [PMUCAL, "simulate", "--out", f"{folder}/line.csv", "--noise=3e-4", "--bias=vs_mag=0.01"]
        calibrate = shlex.split(subprocess.check_output(simulate, text=True))[1:]
        commands = {
            "import typer": [sys.executable, "-c", "import typer"],
            "pmucal --help": [PMUCAL, "--help"],
            "import numpy": [sys.executable, "-c", "import numpy"],
            "pmucal calibrate": [PMUCAL, *calibrate],
        }
        jobs = {name: partial(subprocess.check_output, command) for name, command in commands.items()}
        seconds = median_seconds(jobs, rounds=15)
    for name, taken in seconds.items():
        print(f"{name}: {1e3 * taken:.0f} ms")
    typer, helping, numpy, calibrating = seconds.values()
    return all(
        [
            check("--help, times import typer", helping / typer, at_most=3),
            check("calibrate on 1,800 frames, times import numpy", calibrating / numpy, at_most=12),
        ]
    )


if __name__ == "__main__":
    sys.exit(not main())
