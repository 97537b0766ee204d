import numpy as np
import pytest

from pmucal_gpu import InputError, Recording, Settings, calibrate
from pmucal_gpu.changes.windows import cut
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.simulate.plain import simulate
from tests.lines import IR, IS, NOISY, VR, VS, codes, faulty, run

WINDOW_FRAMES = 300
IN_WINDOWS = np.arange(8 * WINDOW_FRAMES) / WINDOW_FRAMES


def windowed(*moves, **changes):
    """Each move is some phasors and the logarithm of a factor on them in each frame."""

    def edit(phasors):
        for rows, log_factor in moves:
            phasors[rows] *= np.exp(log_factor)

    return run(frames=len(IN_WINDOWS), edit=edit, settings=Settings(window="10s", grid=1), **changes)


def step(window, size):
    return size * (window <= IN_WINDOWS)


def named(result):
    return [(change.kind, change.channels, change.window) for change in result.changes]


@pytest.mark.parametrize("load", ["varied", "swing", "flat"])
@pytest.mark.parametrize("noise", [0, 3e-3])
def test_a_steady_bias_is_no_change(load, noise):
    result = windowed(load=load, noise=noise, bias={"vs_mag": 0.01})
    assert ([window.frames for window in result.windows], result.changes) == ([WINDOW_FRAMES] * 8, ())
    assert result.frames.used == len(IN_WINDOWS)


@pytest.mark.parametrize("load", ["varied", "swing"])
@pytest.mark.parametrize(
    ("row", "window", "size", "channel"),
    [
        (VS, 4, 0.01, "vs_mag"),
        (IR, 2.2, -0.01, "ir_mag"),
        (VR, 4.5, 0.005, "vr_mag"),
        (IS, 5.85, 0.01j, "is_ang"),
    ],
)
def test_a_step_names_its_window_and_its_end(load, row, window, size, channel):
    result = windowed((row, step(window, size)), load=load)
    assert named(result) == [("step", (channel,), int(window))]
    assert abs(result.changes[0].size) == pytest.approx(abs(size), rel=0.05)
    assert (result.status, faulty(result)) == ("biased", {channel})
    assert result.frames.dropped["before_change"] >= window * WINDOW_FRAMES
    assert result.advice[0] == result.changes[0].description


@pytest.mark.parametrize("load", ["varied", "swing"])
@pytest.mark.parametrize("until", [6, 8])
def test_a_drift_names_the_window_in_which_it_began(load, until):
    result = windowed((VR, 0.01 * np.clip((IN_WINDOWS - 2) / (until - 2), 0, 1)), load=load)
    assert named(result) == [("drift", ("vr_mag",), 2)]
    assert result.changes[0].description.startswith("The VT at the receiving end (Vr) ")
    assert "drifted up by" in result.changes[0].description
    assert result.changes[0].time_s == 20


def test_a_clock_step_does_not_say_which_clock():
    (change,) = windowed(([VS, IS], step(7, 0.02j))).changes
    assert (set(change.channels), change.window) == ({"clock_s", "clock_r"}, 7)


def test_a_repaired_instrument_ends_healthy():
    result = windowed((IS, step(2, 0.01) - step(5, 0.01)))
    assert named(result) == [("step", ("is_mag",), 2), ("step", ("is_mag",), 5)]
    assert result.status == "healthy"


def test_a_change_in_the_line_blames_no_instrument():
    def shorten(phasors):
        middle = (phasors[VS] + phasors[VR]) / 2
        phasors[:2] = middle + (phasors[:2] - middle) * (1 - step(3, 0.03))

    result = run(frames=len(IN_WINDOWS), edit=shorten, settings=Settings(window="10s", grid=1))
    assert [(change.quantity, change.channels, change.window) for change in result.changes] == [
        ("x_ohm", (), 3)
    ]


def test_dated_windows_open_at_midnight_and_skip_gaps():
    hours = np.array([22, 23, 24, 25, 47, 24 * 400])
    time_ns = (hours + 24 * 20_000) * 3600 * 10**9
    stretches = cut(Recording(Frames(time_ns, np.ones((4, 6), complex)), dated=True), "1d")
    assert [len(stretch) for stretch in stretches] == [2, 3, 1]


def test_one_window_says_that_no_change_can_show():
    assert "few_windows" in codes(run(settings=Settings(window="1d")))


def test_too_many_windows_are_refused():
    frames = simulate(NOISY).store
    sparse = Recording(Frames(np.arange(1200) * 10**9, np.tile(frames.phasors, 2)))
    with pytest.raises(InputError, match="more than 1,000 windows"):
        calibrate(sparse, NOISY.reference, Settings(window="1s"))
