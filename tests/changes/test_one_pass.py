"""A long recording's windows also give its headline."""

from dataclasses import replace

import numpy as np
import pytest

from pmucal_gpu import Recording, Settings, calibrate
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.simulate.plain import simulate
from tests.lines import NOISY

# Three windows and one frame.
LONG = replace(NOISY, frames=36_001, load="swing", bias={"is_ang": 0.02})


class Counting:
    def __init__(self, frames):
        self.frames, self.count = frames, 0

    def __len__(self):
        return len(self.frames)

    def read(self, start, stop):
        self.count += stop - start
        return self.frames.read(start, stop)


@pytest.fixture(scope="module")
def frames():
    return simulate(LONG).store


def calibrated(frames, window):
    store = Counting(frames)
    return calibrate(Recording(store), LONG.reference, Settings(window=window, grid=3)), store.count


def test_windows_do_not_read_the_frames_again(frames):
    (whole, once), (pooled, read) = calibrated(frames, None), calibrated(frames, "400s")
    assert read - once < len(frames) / 2
    assert (pooled.status, pooled.frames.read) == (whole.status, len(frames))
    for name, found in whole.estimate.line.items():
        assert pooled.estimate.line[name].value == pytest.approx(
            found.value, abs=(found.high - found.low) / 20
        )
    ours, theirs = (result.details.summary.time_ms for result in (pooled, whole))
    assert len(np.intersect1d(ours, theirs)) >= len(theirs) - 1


def test_a_window_out_of_service_stays_out_of_the_headline(frames):
    phasors = frames.phasors.copy()
    phasors[:, 12_000:24_000] *= 1e-3
    result, _ = calibrated(Frames(frames.time_ns, phasors), "400s")
    assert (result.frames.dropped, result.changes) == ({"switched_out": 12_000}, ())
