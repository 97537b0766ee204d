"""What a long CSV recording costs: against a bare `polars.read_csv`, and as it grows tenfold.

Needs about 4 GB in the temporary folder.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timing import check, median_seconds
from pmucal_gpu import Source, calibrate
from pmucal_gpu.checks import read_recording
from pmucal_gpu.io import write_recording
from pmucal_gpu.simulate.plain import Scenario, simulate

SCENARIO = Scenario(frames=108_000, noise=3e-4, bias={"is_mag": 0.01}, line_error_pct=(5, -3, 2))
LINE = SCENARIO.reference
_START_NS = 1_700_000_000 * 10**9
# Run in a process of its own, whose peak memory is then the calibration's. Linux counts it in kB.
_ALONE = """
import json, sys, time
from benchmarks.reading import LINE, calibrate
calibrate(sys.argv[1], LINE)
began = time.perf_counter()
result = calibrate(sys.argv[2], LINE)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([time.perf_counter() - began, int(peak.split()[1]) / 1e6, result.frames.read]))
"""


def write_hours(path: Path, hour: pl.DataFrame, hours: int, *, dated: bool = False) -> Path:
    """One simulated hour over and over, with the digits that a historian writes."""
    with path.open("wb") as stream:
        for at in range(hours):
            time = pl.col("time") + 3600 * at
            if dated:
                time = ((time * 1e9).cast(pl.Int64) + _START_NS).cast(pl.Datetime("ns"))
            table = hour.with_columns(time)
            table.write_csv(stream, include_header=not at, float_precision=4, datetime_format="%F %T%.3f")
    return path


def one_day(day: Path, short: Path, label: str) -> bool:
    seconds = median_seconds(
        {
            "bare": lambda: pl.read_csv(day),
            "read": lambda: read_recording(Source(file=str(day)), LINE),
            "whole": lambda: calibrate(day, LINE),
            "short": lambda: calibrate(short, LINE),
        },
        rounds=3,
    )
    print(
        f"{label}, {day.stat().st_size / 1e6:.0f} MB:",
        ", ".join(f"{k} {s:.3g} s" for k, s in seconds.items()),
    )
    print(f"       reading alone, in bare reads: {seconds['read'] / seconds['bare']:.3g}")
    added = (seconds["whole"] - seconds["short"]) / seconds["bare"]
    return check(f"{label} adds to a calibration, in bare reads", added, at_most=5)


def alone(short: Path, path: Path) -> tuple[float, float, int]:
    """Seconds, peak GB and frames."""
    run = subprocess.run([sys.executable, "-c", _ALONE, short, path], capture_output=True, check=True)
    return tuple(json.loads(run.stdout))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one-day", action="store_true", help="leave out the ten days")
    only_one_day = parser.parse_args().one_day
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_recording(simulate(SCENARIO), folder / "hour.parquet")
        hour = pl.read_parquet(folder / "hour.parquet")
        short = write_hours(folder / "short.csv", hour.head(1800), 1)
        reading = median_seconds({"": lambda: read_recording(Source(file=str(short)), LINE)}, rounds=21)[""]
        print(f"1,800 frames are read and checked in {1e3 * reading:.1f} ms")
        met = [
            one_day(write_hours(folder / "day.csv", hour, 24, dated=dated), short, label)
            for dated, label in ((True, "one day with dates"), (False, "one day"))
        ]
        if not only_one_day:
            ten_days = write_hours(folder / "ten.csv", hour, 240)
            runs = [alone(short, path) for path in (folder / "day.csv", ten_days, folder / "day.csv")]
            (before, _, _), (seconds, peak_gb, frames), (after, _, _) = runs
            print(f"ten days: {frames:,} frames in {seconds:.3g} s")
            met.append(
                check("ten days, in single days", seconds / float(np.mean([before, after])), at_most=12)
            )
            met.append(check("ten days' peak memory in GB", peak_gb, at_most=1.5))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
