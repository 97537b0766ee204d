"""What a day at 30 frames a second adds to a whole command, against Polars reading the same file.

Polars' time is that of its read alone, in a fresh process as the command's is. The default run takes about
two minutes and 3 GB in the temporary folder. `--all` adds flagged frames, a file for each end, `--window`,
and ten days in each form, which take several minutes and 12 GB.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
from pyarrow.parquet import write_table

from benchmarks.fleet import note
from benchmarks.timing import check
from pmucal_gpu import Line
from pmucal_gpu.model.channels import PHASES, PHASORS
from pmucal_gpu.simulate.day import NOISE, Day, example_day

RATE_HZ = 30
HOUR_FRAMES = 3600 * RATE_HZ
_START_NS = 1_750_032_000 * 10**9
_BARE = """
import sys, time, polars
began = time.perf_counter()
for path in sys.argv[1:]:
    (polars.read_csv if path.endswith("csv") else polars.read_parquet)(path)
print(time.perf_counter() - began)
"""
# Linux counts the peak in kB. A child's own count would start from its parent's size.
_COMMAND = """
import atexit, sys
from pmucal_gpu.cli import main
atexit.register(lambda: print(*[line.split()[1] for line in open("/proc/self/status") if "VmHWM" in line]))
main()
"""


@dataclass(frozen=True)
class Form:
    label: str
    suffix: str
    phases: int = 1
    dated: bool = False
    flagged: bool = False
    ends_apart: bool = False
    one_row_group: bool = False
    flags: tuple[str, ...] = ()


CSV, PARQUET = Form("CSV", "csv"), Form("Parquet", "parquet")
CSV_3, PARQUET_3 = (replace(form, label=f"three-phase {form.label}", phases=3) for form in (CSV, PARQUET))
ONE_GROUP, ONE_GROUP_3 = (
    replace(form, label=f"{form.label} in one row group", one_row_group=True) for form in (PARQUET, PARQUET_3)
)
DAYS = (CSV, replace(CSV, label="CSV with written dates", dated=True), PARQUET, CSV_3, PARQUET_3)
OTHER_DAYS = (
    replace(CSV, label="CSV with dates and flagged frames", dated=True, flagged=True),
    replace(CSV, label="CSV with dates, a file for each end", dated=True, ends_apart=True),
    replace(PARQUET, label="Parquet with --window 1h", flags=("--window", "1h")),
)


@cache
def simulated_day(phases: int) -> tuple[pl.DataFrame, Line]:
    """A real line's day with a faulty VT, off the nominal frequency, to the digits that a historian keeps."""
    day = Day(three_phase=phases == 3, noise=0.0, faults={"vr_mag": 0.02})
    recording, truth = example_day(day, {}, seed=1)
    coarse, rng = recording.store.read(0, len(recording)), np.random.default_rng(0)
    by_phase = coarse.phasors[:, None] if coarse.phases is None else coarse.phases
    columns = {"time": (time_s := np.arange(24 * HOUR_FRAMES) / RATE_HZ)}
    turn_deg = np.cumsum(0.2 * np.sin(time_s / 700) + 0.05)
    for name, own in zip(PHASORS, by_phase * np.sign(coarse.phasors[0]).conj(), strict=True):
        unit, size = ("kv", 1e3) if name[0] == "v" else ("a", 1.0)
        for stem, phasor in zip([f"{name}_{p}" for p in PHASES] if phases == 3 else [name], own, strict=True):
            magnitude, angle = (
                np.interp(time_s, truth.time_s - truth.time_s[0], part)
                for part in (np.abs(phasor) / size, np.unwrap(np.angle(phasor)))
            )
            noise = NOISE * rng.standard_normal((2, len(time_s)))
            columns[f"{stem}_mag_{unit}"] = (magnitude * (1 + noise[0])).round(4)
            columns[f"{stem}_ang_deg"] = ((np.degrees(angle + noise[1]) + turn_deg) % 360 - 180).round(4)
    return pl.DataFrame(columns), truth.line


def tables(form: Form, frames: int) -> Iterator[pl.DataFrame]:
    """The same day over and over."""
    day = simulated_day(form.phases)[0]
    for start in range(0, frames, len(day)):
        stamps = pl.col("time") + start / RATE_HZ
        if form.dated:
            stamps = ((stamps * 1e9).cast(pl.Int64) + _START_NS).cast(pl.Datetime("ns"))
        status = {"status": (pl.int_range(pl.len()) % 5000 == 99) * 8192} if form.flagged else {}
        yield day.head(frames - start).with_columns(stamps, **status)


def write(folder: Path, form: Form, frames: int) -> list[Path]:
    paths = [folder / f"{end}{frames}.{form.suffix}" for end in ("sr" if form.ends_apart else "x")]
    if form.one_row_group:
        whole = pl.concat(tables(form, frames)).to_arrow()
        write_table(whole, paths[0], row_group_size=frames, use_dictionary=False)
    elif form.suffix == "parquet":
        pl.concat(tables(form, frames)).write_parquet(paths[0])
    for path in paths if form.suffix == "csv" else ():
        with path.open("wb") as stream:
            for at, table in enumerate(tables(form, frames)):
                own = table.select("time", f"^.{path.name[0]}_.*$") if form.ends_apart else table
                own.write_csv(stream, include_header=not at, float_precision=4, datetime_format="%FT%T%.3fZ")
    # Or the disk's catching up would fall into the timing.
    os.sync()
    return paths


def calibrate(paths: list[Path], form: Form, *, one_core: bool = False) -> tuple[float, float]:
    """The whole command's seconds, and its peak GB."""
    line = simulated_day(form.phases)[1]
    flags = [f"--{name.replace('_', '-')}={getattr(line, name)}" for name in ("kv", "r_ohm", "x_ohm", "b_us")]
    cores = sorted(os.sched_getaffinity(0))[: 1 if one_core else None]
    began = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-c", _COMMAND, "calibrate", *paths, *flags, *form.flags],
        capture_output=True,
        check=True,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )
    return time.perf_counter() - began, int(run.stdout.split()[-1]) / 1e6


def bare_read(paths: list[Path]) -> float:
    return float(
        subprocess.run([sys.executable, "-c", _BARE, *paths], capture_output=True, check=True).stdout
    )


def one_day(folder: Path, form: Form, rounds: int) -> bool:
    minute, day = write(folder, form, 60 * RATE_HZ), write(folder, form, 24 * HOUR_FRAMES)
    runs = [(bare_read(day), calibrate(minute, form)[0], *calibrate(day, form)) for _ in range(rounds)]
    bare, short, whole, peak_gb = map(statistics.median, zip(*runs, strict=True))
    megabytes = sum(path.stat().st_size for path in day) / 1e6
    note(
        f"{form.label}, {megabytes:.0f} MB: a day {whole:.2f} s and {peak_gb:.2f} GB, "
        f"a minute {short:.2f} s, Polars {bare:.2f} s"
    )
    if form in OTHER_DAYS:
        note(f"    adds {(whole - short) / bare:.2f} bare reads")
        return True
    alone = calibrate(day, form, one_core=True)[0]
    note(f"    on one core, start-up included: {3600 / alone:,.0f} line-days an hour")
    most = 2 if form.suffix == "csv" else 3.5
    return check(f"a day of {form.label} adds, in bare reads", (whole - short) / bare, at_most=most)


def ten_days(folder: Path, form: Form) -> bool:
    day, ten = write(folder, form, 24 * HOUR_FRAMES), write(folder, form, 240 * HOUR_FRAMES)
    (before, _), (seconds, peak_gb), (after, _) = (calibrate(paths, form) for paths in (day, ten, day))
    note(f"ten days of {form.label}: {seconds:.1f} s")
    most_gb = 0.5 if form.phases == 1 else 1
    return all(
        [
            check("    in single days", 2 * seconds / (before + after), at_most=11),
            check("    peak memory in GB", peak_gb, at_most=most_gb),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--rounds", type=int, default=3, help="runs of each command, for a median")
    given = parser.parse_args()
    met = []
    for form in DAYS + OTHER_DAYS * given.all:
        with tempfile.TemporaryDirectory() as folder:
            met.append(one_day(Path(folder), form, given.rounds))
    for form in (ONE_GROUP, CSV, PARQUET, ONE_GROUP_3, CSV_3) if given.all else (ONE_GROUP,):
        with tempfile.TemporaryDirectory() as folder:
            met.append(ten_days(Path(folder), form))
    sys.exit(not all(met))


if __name__ == "__main__":
    main()
