"""A simulated network with known faults, to try the product on and to measure it with."""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.io import write_recording
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.model.line import PI_FIELDS, Line
from pmucal_gpu.model.recording import FEWEST_FRAMES, Recording
from pmucal_gpu.simulate.plain import Scenario, phasors_between, record
from pmucal_gpu.store.files import write_whole

_KV = 345.0
_RATE_HZ = 30.0
_NOISE_PU = 1e-4
# The standard deviation of a healthy channel's error: well within class 0.2.
_HEALTHY_ERROR = 4e-4
_MOST_LINES = 100_000
_LINES_A_FAULT = 20
_FEWEST_FAULTS = 4
# Planted in turn: a CT's ratio, a VT's ratio, the receiving end's clock, a CT's phase, the other VT.
_FAULTS = (
    {"is_mag": 0.015},
    {"vs_mag": -0.012},
    {"vr_ang": 0.02, "ir_ang": 0.02},
    {"ir_ang": -0.015},
    {"vr_mag": 0.01},
)


@dataclass(frozen=True, kw_only=True)
class DemoLine:
    """`scenario` holds the truth, and the reference values that the manifest gives."""

    name: str
    from_bus: str
    to_bus: str
    scenario: Scenario
    recording: Recording


def demo_lines(lines: int, frames: int = 1800, seed: int = 0) -> Iterator[DemoLine]:
    """A connected mesh, one line at a time. Lines that meet share their bus's true voltage."""
    rng = np.random.default_rng([seed, 0])
    count = max(lines // _LINES_A_FAULT, min(_FEWEST_FAULTS, (lines + 2) // 3))
    faulty = rng.permutation(lines)[:count].tolist()
    faults = {position: _FAULTS[turn % len(_FAULTS)] for turn, position in enumerate(faulty)}
    time_s = np.arange(frames) / _RATE_HZ
    for position, ends in enumerate(_mesh(lines)):
        scenario = Scenario(
            line=_true_line(rng),
            bias=_biases(faults.get(position, {}), rng),
            line_error_pct=_database_errors(rng),
            frames=frames,
            noise=_NOISE_PU,
        )
        true = phasors_between(scenario.line, *(_bus_voltage(bus, time_s, seed) for bus in ends))
        start, end = (f"B{bus + 1}" for bus in ends)
        recording = record(scenario, time_s, true, rng)
        yield DemoLine(
            name=f"{start}-{end}", from_bus=start, to_bus=end, scenario=scenario, recording=recording
        )


def write_demo_fleet(
    folder: str | Path, lines: int, frames: int = 1800, seed: int = 0, progress: Progress = no_progress
) -> Path:
    """Write the recordings, `truth.csv` with what was planted, and the manifest, whose path is returned."""
    if not 1 <= lines <= _MOST_LINES or frames < FEWEST_FRAMES or seed < 0:
        raise InputError(
            f"A simulated fleet has 1 to {_MOST_LINES:,} lines, at least {FEWEST_FRAMES} frames and a seed "
            f"from 0; got {lines}, {frames} and {seed}."
        )
    folder = Path(folder)
    if (folder / "lines.csv").exists() and not (folder / "truth.csv").exists():
        raise InputError(f"{folder}: holds a lines.csv that was not simulated. Choose another folder.")
    try:
        (folder / "recordings").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: could not be made: {error.strerror}.") from None
    manifest, truth = [], []
    for done, line in enumerate(demo_lines(lines, frames, seed)):
        progress("Simulating lines", done, lines)
        file, scenario = f"recordings/{line.name}.csv", line.scenario
        write_recording(line.recording, folder / file)
        buses = {"from_bus": line.from_bus, "to_bus": line.to_bus}
        manifest.append({"name": line.name, "file": file, **_rounded(scenario.reference), **buses})
        bias = {channel: f"{scenario.bias[channel]:.6f}" for channel in CHANNELS}
        truth.append({"name": line.name, **_rounded(scenario.line), **bias})
    _write_table(folder / "truth.csv", truth)
    _write_table(folder / "lines.csv", manifest)
    return folder / "lines.csv"


def _mesh(lines: int) -> list[tuple[int, int]]:
    """Buses in rows. Each joins the one above it, and most also the one before it."""
    width = max(2, round(math.sqrt(lines)))
    ends: list[tuple[int, int]] = []
    bus = 0
    while len(ends) < lines:
        bus += 1
        row, column = divmod(bus, width)
        if row:
            ends.append((bus - width, bus))
        if column and (row == 0 or (row + column) % 4):
            ends.append((bus - 1, bus))
    return ends[:lines]


def _true_line(rng: np.random.Generator) -> Line:
    km = rng.uniform(60, 160)
    r, x, b = (km * np.array([0.035, 0.37, 4.5]) * rng.uniform(0.9, 1.1, 3)).tolist()
    return Line(kv=_KV, r_ohm=round(r, 3), x_ohm=round(x, 2), b_us=round(b, 1))


def _biases(fault: dict[str, float], rng: np.random.Generator) -> dict[str, float]:
    errors = zip(CHANNELS, rng.normal(0, _HEALTHY_ERROR, len(CHANNELS)).tolist(), strict=True)
    return {channel: error + fault.get(channel, 0) for channel, error in errors}


def _database_errors(rng: np.random.Generator) -> tuple[float, float, float]:
    """Most entries are nearly right. One in ten is stale, as after a line was rebuilt."""
    spread = np.array([6.0, 4.0, 4.0]) if rng.random() < 0.1 else np.array([0.4, 0.2, 0.2])
    r, x, b = (spread * rng.standard_normal(3).clip(-2.5, 2.5)).tolist()
    return r, x, b


def _bus_voltage(bus: int, time_s: Floats, seed: int) -> Complexes:
    """Slow swings of size and angle, seeded by the bus so that no voltage needs to be kept."""
    rng = np.random.default_rng([seed, 1, bus])
    cycles = rng.uniform(0.5, 6, (2, 3, 1)) * np.linspace(0, math.tau, len(time_s))
    size, angle = np.sin(cycles + rng.uniform(0, math.tau, (2, 3, 1))).mean(axis=1)
    return (1.01 + 0.03 * size) * np.exp(1j * (rng.uniform(-0.06, 0.06) + 0.1 * angle))


def _rounded(line: Line) -> dict[str, str]:
    return {name: f"{getattr(line, name):.6g}" for name in PI_FIELDS}


def _write_table(path: Path, rows: list[dict[str, str]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_whole(path, text.getvalue().encode())
