"""One known recording, and the ways in which historians write it."""

import csv
from datetime import datetime, timedelta

import numpy as np

from pmucal_gpu import Line, Source
from pmucal_gpu.checks import read_recording
from pmucal_gpu.simulate.plain import Scenario, simulate

LINE = Line(kv=345, r_ohm=3, x_ohm=35, b_us=450)
START = datetime(2024, 3, 17, 14, 5, 9)
START_S = 1710684309
PLAIN = [
    "time",
    "vs_mag_kv",
    "vs_ang_deg",
    "is_mag_a",
    "is_ang_deg",
    "vr_mag_kv",
    "vr_ang_deg",
    "ir_mag_a",
    "ir_ang_deg",
]
ONE_END = ["time", "v_mag_kv", "v_ang_deg", "i_mag_a", "i_ang_deg"]


def phasors(frames=120, **scenario):
    """Vs, Vr, Is and Ir in volts and amps."""
    return simulate(Scenario(**{"line": LINE, "frames": frames, **scenario})).store.phasors


TRUE = phasors()
COUNT = TRUE.shape[1]
SECONDS = np.arange(COUNT) / 30
MOMENTS = [START + timedelta(seconds=second) for second in SECONDS]
ISO = [moment.isoformat(" ") for moment in MOMENTS]


def polar(phasor, size=1.0, deg=True):
    return [np.abs(phasor) / size, np.angle(phasor, deg=deg)]


def end_columns(end, values=TRUE, kv=True, deg=True):
    return polar(values[end], 1e3 if kv else 1, deg) + polar(values[end + 2], 1, deg)


def both_columns(values=TRUE, **units):
    return end_columns(0, values, **units) + end_columns(1, values, **units)


def three_phases(phasor):
    """With a little negative and zero sequence, which the positive sequence must not show."""
    turn = np.exp(2j * np.pi / 3)
    return [phasor * (turn**-at + 0.02 * turn**at + 0.01j) for at in range(3)]


def rows_of(*columns):
    return [list(row) for row in zip(*(np.asarray(column).tolist() for column in columns), strict=True)]


def plain_rows(time=SECONDS, values=TRUE):
    return rows_of(time, *both_columns(values))


def write(path, *rows, encoding="utf-8", **dialect):
    with path.open("w", newline="", encoding=encoding) as stream:
        csv.writer(stream, **dialect).writerows(rows)
    return path


def write_ends(folder, sending, receiving, header=ONE_END):
    return write(folder / "s.csv", header, *sending), write(folder / "r.csv", header, *receiving)


def read(file, file_r=None, line=LINE, **flags):
    flags = {name: str(value) if name == "map" else value for name, value in flags.items()}
    return read_recording(Source(file=str(file), file_r=file_r and str(file_r), **flags), line)


def frames_of(recording):
    return recording.store.read(0, len(recording))


def codes(recording):
    return {finding.code for finding in recording.findings}


def message(recording, code):
    return " ".join(finding.message for finding in recording.findings if finding.code == code)


def assert_holds(recording, expected=TRUE, dropped=None, rtol=1e-9):
    assert recording.dropped == (dropped or {})
    np.testing.assert_allclose(frames_of(recording).phasors, expected, rtol=rtol)
    assert not [finding for finding in recording.findings if finding.level == "mismatch"]


def assert_times(recording, expected=START_S + SECONDS, atol=1e-3):
    np.testing.assert_allclose(frames_of(recording).time_ns / 1e9, expected, rtol=0, atol=atol)
