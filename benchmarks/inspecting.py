"""How the time of `inspect` grows with the columns of an export."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timing import check, median_seconds
from pmucal_gpu import Line, Source
from pmucal_gpu.checks.inspection import inspect_source
from pmucal_gpu.model.equations import pi_phasors

FRAMES = 900
COLUMNS = (160, 1600)
COLUMNS_A_LINE = 10
LINE = Line(kv=345, r_ohm=3, x_ohm=35, b_us=450)


def write_export(path: Path, lines: int, long: bool) -> Source:
    """Lines whose loads wander a little, each end with a bus voltage and a status, in no order."""
    rng = np.random.default_rng(lines)
    terminals = []
    for line in range(lines):
        vr = 2e5 * rng.uniform(0.99, 1.04) * np.exp(1j * rng.uniform(-1, 1)) * np.ones(FRAMES)
        angle = rng.uniform(0.03, 0.2) * (1 + np.cumsum(rng.normal(0, 1e-3, FRAMES)))
        phasors = pi_phasors(vr * np.exp(1j * angle), vr, complex(LINE.r_ohm, LINE.x_ohm), 1e-6j * LINE.b_us)
        phasors *= rng.normal(1, 2e-3, (4, 1)) + rng.normal(0, 2e-4, (4, FRAMES))
        for end, station in enumerate((f"North{line}", f"South{line}")):
            columns = {f"{station} Status": np.zeros(FRAMES, int)}
            for name, phasor in (("Bus V1", phasors[end]), (f"Line{line} I1", phasors[end + 2])):
                columns[f"{station} {name} Magnitude"] = np.abs(phasor)
                columns[f"{station} {name} Angle"] = np.angle(phasor, deg=True)
            terminals.append(columns)
    shuffled = {name: own for at in rng.permutation(len(terminals)) for name, own in terminals[at].items()}
    table = pl.DataFrame({"time": np.arange(FRAMES) / 30} | shuffled)
    if long:
        table = table.unpivot(index="time", variable_name="Tag").sort("time", maintain_order=True)
    table.write_csv(path, float_precision=4)
    return Source(file=str(path))


def measure(long: bool) -> bool:
    print("One value a row" if long else "One frame a row")
    with tempfile.TemporaryDirectory() as folder:
        sources = {
            count: write_export(Path(folder, f"{count}.csv"), count // COLUMNS_A_LINE, long)
            for count in COLUMNS
        }
        seconds = median_seconds({str(n): partial(inspect_source, own) for n, own in sources.items()}, 3)
        found = inspect_source(sources[COLUMNS[-1]])
    for count, taken in seconds.items():
        print(f"{count} columns: {taken:.2f} s")
    names = [[found.terminals[at].station[5:] for at in (m.sending, m.receiving)] for m in found.lines]
    share = sum(first == second for first, second in names) * COLUMNS_A_LINE / COLUMNS[-1]
    few, many = seconds.values()
    growth = check("time for ten times the columns", many / few, at_most=15)
    return check("share of the lines whose ends are paired", share, at_least=0.98) and growth


if __name__ == "__main__":
    sys.exit(not all([measure(long=False), measure(long=True)]))
