"""A simulated network with known faults, on disk: to try the product on and to measure it with."""

import csv
import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, PHASE_CHANNELS
from pmucal_gpu.model.line import PI_FIELDS, Line
from pmucal_gpu.model.recording import FEWEST_FRAMES, Recording
from pmucal_gpu.simulate.day import MOST_FRAMES, Truth
from pmucal_gpu.simulate.export import write_export
from pmucal_gpu.simulate.network import NetworkBranch, draw_network, record_network
from pmucal_gpu.simulate.nights import Fault, night_of
from pmucal_gpu.simulate.weather import Period
from pmucal_gpu.store.files import write_whole

_MOST_LINES = 100_000
_LINES_A_FAULT = 20
_FEWEST_FAULTS = 4

# Faults that belong together, and which lines show them best.
_Lesson = tuple[tuple[Fault, ...], Callable[[NetworkBranch], bool]]
_LESSONS: tuple[_Lesson, ...] = (
    # A VT that has lost a capacitor element, which the line's own phases locate.
    ((Fault("vr_b_mag", 0.028),), lambda line: line.three_phase),
    # A VT's ratio in the positive sequence, which takes the neighbours' voltages.
    ((Fault("vs_mag", -0.012),), lambda line: not line.three_phase),
    # A CT's ratio, which takes a bus whose currents sum to zero.
    ((Fault("ir_a_mag", 0.02),), lambda line: line.three_phase and line.buses["r"].complete),
    ((Fault("vr_ang", 0.02), Fault("ir_ang", 0.02)), lambda line: True),
    ((Fault("is_c_ang", -0.02),), lambda line: line.three_phase),
)


def plant_faults(network: Sequence[NetworkBranch], nights: int = 1, seed: int = 0) -> dict[str, list[Fault]]:
    """Standing faults on a few lines. Over several nights, a VT phase drifts, one steps, and a CT steps."""
    count = max(len(network) // _LINES_A_FAULT, min(_FEWEST_FAULTS, (len(network) + 2) // 3))
    lessons = list(islice(cycle(_LESSONS), count))
    if nights > 1:
        changes = (
            Fault("vs_a_mag", min(0.0005, 0.01 / nights), night=1, drifts=True),
            Fault("vr_c_mag", 0.006, night=nights - 1),
            Fault("is_b_mag", 0.015, night=max(nights - 2, 1)),
        )
        lessons = [*(((change,), lambda line: line.three_phase) for change in changes), *lessons]
    order = [network[position] for position in np.random.default_rng([seed, 5]).permutation(len(network))]
    planted: dict[str, list[Fault]] = defaultdict(list)
    for faults, suits in lessons:
        line = min(order, key=lambda line: (len(planted.get(line.name, ())), not suits(line)))
        planted[line.name] += faults if line.three_phase else map(_on_all_phases, faults)
    return dict(planted)


def _on_all_phases(fault: Fault) -> Fault:
    return replace(fault, channel=CHANNEL_BY_NAME[fault.channel].positive_sequence.name)


def demo_lines(
    lines: int, frames: int = Period.frames, seed: int = 0, nights: int = 1, phases: int | None = None
) -> Iterator[tuple[NetworkBranch, Recording, Truth]]:
    """Night by night, one line at a time."""
    network = draw_network(lines, seed, phases)
    faults = plant_faults(network, nights, seed)
    for number in range(nights):
        yield from record_network(network, night_of(number, frames, seed), faults, seed)


def write_demo_fleet(
    folder: str | Path,
    lines: int,
    frames: int = Period.frames,
    seed: int = 0,
    progress: Progress = no_progress,
    *,
    nights: int | None = None,
    phases: int | None = None,
) -> Path:
    """Write the recordings, `truth.csv` with what was planted, and the manifest, whose path is returned.

    With `nights`, each night has a folder named by its date, and the manifest's paths hold `{date}`.
    """
    if not 1 <= lines <= _MOST_LINES or not FEWEST_FRAMES <= frames <= MOST_FRAMES or seed < 0:
        raise InputError(
            f"A simulated fleet has 1 to {_MOST_LINES:,} lines, {FEWEST_FRAMES} to {MOST_FRAMES:,} frames "
            f"and a seed from 0; got {lines}, {frames} and {seed}."
        )
    folder = Path(folder)
    if (folder / "lines.csv").exists() and not (folder / "truth.csv").exists():
        raise InputError(f"{folder}: holds a lines.csv that was not simulated. Choose another folder.")
    manifest, truths = {}, []
    for done, (line, recording, truth) in enumerate(demo_lines(lines, frames, seed, nights or 1, phases)):
        progress("Simulating lines", done, lines * (nights or 1))
        date = str(np.datetime64(int(truth.time_s[0]), "s").astype("datetime64[D]"))
        file = f"recordings/{'{date}/' if nights else ''}{line.name}.csv"
        path = folder / file.format(date=date)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{path.parent}: could not be made: {error.strerror}.") from None
        write_export(recording, path)
        manifest[line.name] = _manifest_row(line, file)
        truths.append(_truth_row(line, truth, date))
    _write_table(folder / "truth.csv", truths)
    _write_table(folder / "lines.csv", list(manifest.values()))
    return folder / "lines.csv"


def _manifest_row(line: NetworkBranch, file: str) -> dict[str, str]:
    buses = {"from": line.buses["s"], "to": line.buses["r"]}
    return {
        "name": line.name,
        "file": file,
        **_rounded(line.reference),
        **{f"{side}_bus": bus.name for side, bus in buses.items()},
        **{f"{side}_complete": "yes" if bus.complete else "" for side, bus in buses.items()},
    }


def _truth_row(line: NetworkBranch, truth: Truth, date: str) -> dict[str, str]:
    return {
        "name": line.name,
        **_rounded(truth.line),
        **{channel: f"{truth.bias[channel]:.6f}" for channel in CHANNELS},
        "date": date,
        "faults": " ".join(f"{channel}={size:.4g}" for channel, size in truth.faults.items()),
        **{channel: f"{truth.bias[channel]:.6f}" if line.three_phase else "" for channel in PHASE_CHANNELS},
    }


def _rounded(line: Line) -> dict[str, str]:
    return {name: f"{getattr(line, name):.6g}" for name in PI_FIELDS}


def _write_table(path: Path, rows: list[dict[str, str]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_whole(path, text.getvalue().encode())
