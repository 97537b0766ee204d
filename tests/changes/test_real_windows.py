"""--window on days with weather, and on lines with equipment."""

from dataclasses import replace

import numpy as np
import pytest

from pmucal_gpu import Line, Recording, Settings, calibrate
from pmucal_gpu.model.equations import pi_phasors
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.simulate.circuit import Reactor
from pmucal_gpu.simulate.day import Day, record_day
from pmucal_gpu.simulate.weather import Period
from tests.changes.series import real_line
from tests.lines import complex_noise, faulty

HOUR = np.arange(1440) / 60
LINE = Line(kv=500, r_ohm=2, x_ohm=42, b_us=565)


def windowed(recording, line, window):
    return calibrate(recording, line, Settings(window=window, grid=1))


def plain_day(load, x_ohm=42.0):
    rng = np.random.default_rng(1)
    z, vr = 2 + 1j * x_ohm, 288e3 * (1.02 - 0.01 * load)
    phasors = pi_phasors(vr + z * 800 * load * (1 - 0.1j), vr + 0j, z, 565e-6j)
    phasors += np.array([[30], [30], [0.1], [0.1]]) * complex_noise(rng, phasors.shape)
    return Frames((HOUR * 3600e9).round().astype(np.int64), phasors)


@pytest.mark.parametrize(("hour", "window"), [(12, 3), (13.5, 3), (22.25, 5)])
def test_a_bypassed_series_capacitor_is_one_step_of_x(hour, window):
    frames = plain_day(0.65 + 0.3 * np.sin(HOUR / 2), np.where(hour > HOUR, 25.2, 42))
    result = windowed(Recording(frames), LINE, "4h")
    (change,) = result.changes
    assert (change.kind, change.quantity, change.channels, change.window) == ("step", "x_ohm", (), window)
    assert (change.time_s, change.size) == (hour * 3600, pytest.approx(42 / 25.2 - 1, abs=0.01))
    assert ("series capacitor" in change.description, faulty(result)) == (True, set())


def test_a_window_is_what_its_frames_give_alone_when_the_load_only_ramps():
    frames = plain_day(0.3 + HOUR / 30)
    window = windowed(Recording(frames), LINE, "12h").windows[1]
    alone = calibrate(Recording(frames.read(720, 1440)), LINE, Settings(grid=1))
    assert (window.status, window.line, window.bias) == (
        alone.status,
        alone.estimate.line,
        alone.estimate.bias,
    )


def test_rain_warmth_and_a_declared_switched_reactor_are_no_change():
    line = real_line(False)
    circuit = replace(line.circuit, reactors=(Reactor(end="r", mvar=40, out_hours=(7, 21)),))
    day = Day(three_phase=False, wet=True)
    recording, truth = record_day(replace(line, circuit=circuit), day, np.random.default_rng(2))
    result = windowed(recording, truth.line, "4h")
    assert (result.changes, result.frames.dropped.get("before_change")) == ((), None)


def test_a_step_in_one_phase_is_placed_at_its_frame():
    day = Day(period=Period(hours=24), faults={"vr_b_mag": 0.01 * (HOUR >= 12.5)})
    recording, truth = record_day(real_line(True), day, np.random.default_rng(2))
    result = windowed(recording, truth.line, "12h")
    (change,) = result.changes
    assert (change.quantity, change.channels[0], change.time_s) == ("v_b_mag", "vr_b_mag", truth.time_s[750])
    assert result.frames.dropped["before_change"] == 750
    assert abs(result.windows[0].phase_bias["vr_b_mag"].value) < 0.002
    assert result.estimate.phases.bias["vr_b_mag"].value == pytest.approx(0.01, abs=0.002)
