"""A fleet of 1,000 lines of 1,800 frames, one in twenty faulty, with every page drawn.

Run it as `python -m benchmarks.fleet [LINES]`. Times are those of whole commands.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.timing import check
from pmucal_gpu.simulate.fleet import write_demo_fleet


@dataclass(frozen=True)
class Cost:
    seconds: float
    # The peak of the command's process and its workers together.
    megabytes: float


def note(text: str) -> None:
    print(f"       {text}", flush=True)


def pmucal(*arguments: object) -> Cost:
    """One whole command, from the start of Python to its exit."""
    began, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "pmucal_gpu", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [own := psutil.Process(process.pid), *own.children()]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(subprocess.TimeoutExpired):
                process.wait(0.5)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return Cost(time.perf_counter() - began, peak / 1e6)


def fresh_run(manifest: Path, *flags: object) -> Cost:
    out = manifest.parent / "results"
    shutil.rmtree(out, ignore_errors=True)
    cost = pmucal("fleet", manifest, "--out", out, *flags)
    note(f"{manifest.name} {' '.join(map(str, flags))}: {cost.seconds:.1f} s, {cost.megabytes:.0f} MB")
    return cost


def main(lines: int, folder: Path) -> bool:
    manifest = write_demo_fleet(folder, lines, frames=1800, phases=1)
    header, *rows = manifest.read_text().splitlines()
    tenth = manifest.with_name("tenth.csv")
    tenth.write_text("\n".join([header, *rows[: lines // 10]]))
    first = dict(zip(header.split(","), rows[0].split(","), strict=True))
    flags = [f"--{name.replace('_', '-')}={first[name]}" for name in ("kv", "r_ohm", "x_ohm", "b_us")]
    # The first run fills the caches.
    single = statistics.median(
        [pmucal("calibrate", folder / first["file"], *flags).seconds for _ in range(4)][1:]
    )

    fresh_run(tenth)
    small = fresh_run(tenth, "--workers", 1)
    whole = fresh_run(manifest, "--workers", 1)
    two = fresh_run(manifest, "--workers", 2)
    resumed = pmucal("fleet", manifest, "--out", folder / "results", "--workers", 2)
    note(f"one calibrate process: {single:.2f} s; a fleet's line: {1e3 * whole.seconds / lines:.0f} ms")
    note(f"resuming: {resumed.seconds:.1f} s")
    return all(
        [
            check("a fleet's line / one calibrate process", whole.seconds / lines / single, at_most=0.2),
            check("speed of two workers / one worker", whole.seconds / two.seconds, at_least=1.6),
            check("time for ten times the lines", whole.seconds / small.seconds, at_most=11),
            check("memory for ten times the lines", whole.megabytes / small.megabytes, at_most=1.25),
            check("resuming / the run on two workers", resumed.seconds / two.seconds, at_most=0.1),
        ]
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(0 if main(int(sys.argv[1]) if sys.argv[1:] else 1000, Path(scratch)) else 1)
