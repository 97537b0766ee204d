"""The pass in single precision and in threads, against plain arithmetic on complex numbers."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import Source, calibrate
from pmucal_gpu.changes.windows import Stretch
from pmucal_gpu.checks import read_recording, reading
from pmucal_gpu.estimate import reduction
from pmucal_gpu.estimate.points import Points
from pmucal_gpu.estimate.reduction import reduce_frames
from pmucal_gpu.io import rows
from pmucal_gpu.model.channels import PHASORS
from pmucal_gpu.model.recording import Frames, balanced_phases
from pmucal_gpu.simulate.plain import Scenario, simulate

FRAMES = 3000
NOISY = Scenario(frames=FRAMES, noise=3e-4, bias={"is_mag": 0.01})


@pytest.fixture(scope="module", autouse=True)
def _as_if_long():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("POLARS_MAX_THREADS", "2")
        patch.setattr(rows, "_IN_MEMORY_BYTES", 0)
        patch.setattr(reading, "_IN_MEMORY_FRAMES", 0)
        patch.setattr(reduction, "_FEWEST_IN_SINGLE_PRECISION", 0)
        patch.setattr(reduction, "_SAMPLE_FRAMES", 1024)
        patch.setattr(reduction, "_CHUNK_FRAMES", 0)
        patch.setattr(reduction, "MOST_POINTS", 300)
        yield


def written(path, frames, form, signs=(1, 1, 1, 1)):
    columns = {"time": frames.time_ns / 1e9}
    by_phase = frames.phasors[:, None] if frames.phases is None else frames.phases
    for name, phases, sign in zip(PHASORS, by_phase, signs, strict=True):
        unit = "v" if name[0] == "v" else "a"
        for label, phasor in zip(["_a", "_b", "_c"] if len(phases) > 1 else [""], sign * phases, strict=True):
            angle = np.angle(phasor) + (form == "unwrapped") * 2000 * np.pi * PHASORS.index(name)
            parts = {
                "rectangular": {f"re_{unit}": phasor.real, f"im_{unit}": phasor.imag},
                "radians": {f"mag_{unit}": abs(phasor), "ang_rad": angle},
            }.get(form, {f"mag_{unit}": abs(phasor), "ang_deg": np.degrees(angle)})
            columns |= {f"{name}{label}_{part}": values for part, values in parts.items()}
    pl.DataFrame(columns).write_parquet(path)
    return Source(file=str(path))


@settings(max_examples=20)
@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from(["degrees", "radians", "unwrapped", "rectangular"]),
    st.sampled_from([None, "abc", "acb"]),
    st.sampled_from([(1, 1, 1, 1), (1, 1, 1, -1)]),
)
def test_the_quick_pass_drops_what_was_spoilt_and_averages_the_rest(
    tmp_path_factory, seed, form, rotation, signs
):
    rng, line, clean = np.random.default_rng(seed), NOISY.reference, simulate(NOISY).store
    phases = clean.phasors[:, None] * (balanced_phases(rotation) if rotation else 1)
    phases = phases * np.exp(0.01j * np.arange(FRAMES))
    spike, dip, freeze, outage = rng.permutation([300, 900, 1900, 2400]) + rng.integers(0, 200, 4)
    phases[rng.integers(2), 0, spike] *= rng.choice([1.2, 3e4])
    phases[1, :, dip : dip + 5] *= 0.9
    phases[2, -1, freeze : freeze + 21] *= abs(phases[2, -1, freeze] / phases[2, -1, freeze : freeze + 21])
    phases[2:, :, outage : outage + 30] *= 1e-5
    frames = (
        Frames.of_phases(clean.time_ns, phases, rotation) if rotation else Frames(clean.time_ns, phases[:, 0])
    )
    source = written(tmp_path_factory.mktemp("pass") / "a.parquet", frames, form, signs)
    store = read_recording(source, line).store
    assert (store.read_polar(0, 1, bool(rotation)) is None) == (form == "rectangular")

    seen = reduce_frames(Stretch(store, 0, FRAMES), line, rotation or "positive")
    assert seen.dropped == {"spike": 1, "disturbance": 5, "frozen": 20, "switched_out": 30}
    kept = np.ones(FRAMES, bool)
    kept[np.r_[spike, dip : dip + 5, freeze + 1 : freeze + 21, outage : outage + 30]] = False
    # The pass has two chunks of this length, and groups of 10 frames.
    chunks = np.arange(FRAMES) // 1500
    plain = Points.joined(
        [Points.of(frames, line, rotation)[kept & (chunks == at)].averaged(10) for at in (0, 1)]
    )
    np.testing.assert_allclose(seen.fine.time_s, plain.time_s, atol=1e-8)
    np.testing.assert_allclose(seen.fine.phasors, plain.phasors, rtol=5e-7)
    np.testing.assert_allclose(seen.fine.units, plain.units, rtol=5e-7)
    sketched = np.searchsorted(frames.time_ns, seen.sketch.time_ms * 10**6 - 10**6)
    assert kept[sketched].all()
    np.testing.assert_allclose(seen.sketch.phasors, frames.phasors[:, sketched], rtol=1e-6)
    np.testing.assert_array_equal(seen.sketch.time_ms, reduce_frames(frames, line).sketch.time_ms)


def test_a_long_recording_without_noise_stays_exact(tmp_path):
    scenario = Scenario(frames=FRAMES, bias={"is_mag": 0.01})
    frames, line = simulate(scenario).store, scenario.reference
    source = written(tmp_path / "a.parquet", frames, "degrees")
    seen = reduce_frames(read_recording(source, line).store, line)
    np.testing.assert_allclose(seen.fine.phasors, Points.of(frames, line).averaged(10).phasors, rtol=1e-13)
    assert calibrate(source, line).estimate.disagreement["i_mag"].value == pytest.approx(
        np.log(1.01), abs=1e-8
    )
