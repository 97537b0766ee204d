"""Fleets of lines of 1,800 frames, with every page drawn: on one wide export, and with a file for each line.

Times are those of whole commands. The targets for two workers and for resuming need `--lines 1000`,
which takes some six minutes: on fewer lines, starting the processes is too large a share.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import psutil

from benchmarks.timing import check
from pmucal_gpu.simulate.fleet import write_demo_fleet

_FULL_FLEET = 1000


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


def write_wide(manifest: Path, lines: int) -> Path:
    """The first lines' recordings side by side in one file, and a manifest of their terminals."""
    rows, columns = pl.read_csv(manifest).head(lines), {}
    for at, file in enumerate(rows["file"]):
        table = pl.read_csv(manifest.parent / file)
        columns["Timestamp"] = table["time"]
        for cells in table.drop("time"):
            (quantity, end), part, unit = cells.name.split("_")
            columns[f"PMU{at}{end.upper()} {quantity.upper()}1 {part} ({unit})"] = cells
    pl.DataFrame(columns).write_csv(manifest.with_name(f"export{lines}.csv"))
    ends = {
        name: pl.Series([f"PMU{at}{name[0].upper()}" for at in range(lines)])
        for name in ("sending", "receiving")
    }
    wide = manifest.with_name(f"wide{lines}.csv")
    rows.with_columns(file=pl.lit(f"export{lines}.csv"), **ends).write_csv(wide)
    return wide


def wide_export(frames: int, folder: Path) -> bool:
    manifest = write_demo_fleet(folder, 100, frames=frames, phases=1)
    ten, hundred = write_wide(manifest, 10), write_wide(manifest, 100)
    # The first run fills the caches.
    _, few, many = (fresh_run(wide) for wide in (ten, ten, hundred))
    return check("one wide export, 100 lines / 10 lines", many.seconds / few.seconds, at_most=10)


def own_files(lines: int, folder: Path) -> bool:
    manifest = write_demo_fleet(folder, lines, frames=1800, phases=1)
    header, *rows = manifest.read_text().splitlines()
    tenth = manifest.with_name("tenth.csv")
    tenth.write_text("\n".join([header, *rows[: lines // 10]]))
    first = dict(zip(header.split(","), rows[0].split(","), strict=True))
    flags = [f"--{name.replace('_', '-')}={first[name]}" for name in ("kv", "r_ohm", "x_ohm", "b_us")]
    single = statistics.median(
        [pmucal("calibrate", folder / first["file"], *flags).seconds for _ in range(3)]
    )

    small = fresh_run(tenth, "--workers", 1)
    whole = fresh_run(manifest, "--workers", 1)
    two = fresh_run(manifest, "--workers", 2)
    resumed = pmucal("fleet", manifest, "--out", folder / "results", "--workers", 2)
    note(f"one calibrate process: {single:.2f} s; a fleet's line: {1e3 * whole.seconds / lines:.0f} ms")
    met = [
        check("a fleet's line / one calibrate process", whole.seconds / lines / single, at_most=0.2),
        check("time for ten times the lines", whole.seconds / small.seconds, at_most=11),
        check("memory for ten times the lines", whole.megabytes / small.megabytes, at_most=1.25),
    ]
    gain, resuming = whole.seconds / two.seconds, resumed.seconds / two.seconds
    if lines < _FULL_FLEET:
        note(f"two workers are {gain:.2f} times as fast as one; resuming takes {resumed.seconds:.1f} s")
        return all(met)
    met.append(check("speed of two workers / one worker", gain, at_least=1.6))
    met.append(check("resuming / the run on two workers", resuming, at_most=0.1))
    return all(met)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lines", type=int, default=200, help="with a file each; 0 leaves that fleet out")
    parser.add_argument("--wide-frames", type=int, default=1800, help="in the wide export")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        met = [wide_export(given.wide_frames, Path(scratch, "wide"))]
        met += [own_files(given.lines, Path(scratch, "own"))] if given.lines else []
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
