"""Three phases, from the file or the arrays to the frames and back."""

import numpy as np
import pytest

from pmucal_gpu import InputError, Line, Recording, Source
from pmucal_gpu.checks import check_conventions, read_recording
from pmucal_gpu.io import write_recording

LINE = Line(kv=345, r_ohm=4, x_ohm=45, b_us=520)
ABC = np.exp(-2j * np.pi / 3 * np.arange(3))[:, None]


def three_phases(frames=300, amps=600, seed=0, line=LINE):
    """Kilovolts and amps on an untransposed pi line, under an uneven load that wanders."""
    random = np.random.default_rng(seed)
    walk = 1 + 0.01 * np.cumsum(random.normal(size=(2, frames)), axis=1)
    mutual = np.array([[0, 1.1, 0.8], [1.1, 0, 1.1], [0.8, 1.1, 0]])
    z = complex(line.r_ohm, line.x_ohm) * (np.eye(3) + 0.6 * (mutual + np.eye(3)))
    half_y = 0.5e-6j * line.b_us * (np.eye(3) - 0.12 * (mutual + np.eye(3)))
    vr = line.kv * 1e3 / np.sqrt(3) * ABC * (0.98 + 0.02 * walk[0]) * np.exp(0.3j * walk[0])
    series = amps * walk[1] * vr / np.abs(vr) * np.array([[1.02], [0.97 + 0.02j], [1.01]])
    vs = vr + z @ series
    clean = np.array([vs / 1e3, vr / 1e3, series + half_y @ vs, half_y @ vr - series])
    return clean * (1 + 1e-4 * random.normal(size=(*clean.shape, 2)) @ [1, 1j])


def from_arrays(phases, rate=30):
    arrays = dict(zip(("vs_kv", "vr_kv", "is_a", "ir_a"), phases, strict=True))
    return Recording.from_arrays(time_s=np.arange(max(np.shape(phases[0]))) / rate, **arrays)


def in_volts(phases):
    return phases * np.array([1e3, 1e3, 1, 1])[:, None, None]


def whole(recording):
    return recording.store.read(0, len(recording))


@pytest.mark.parametrize("rotation", ["abc", "acb"])
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "h5"])
def test_written_phases_read_back_as_labelled(tmp_path, suffix, rotation):
    true = three_phases(60)
    labelled = true[:, ["abc".index(phase) for phase in rotation]]
    write_recording(from_arrays(labelled), tmp_path / f"line.{suffix}")
    recording = read_recording(Source(file=str(tmp_path / f"line.{suffix}")), LINE)
    assert recording.rotation == rotation
    np.testing.assert_allclose(whole(recording).phases, in_volts(labelled), rtol=1e-9)
    np.testing.assert_allclose(whole(recording).phasors, (in_volts(true) / ABC).mean(axis=1), rtol=1e-9)


def test_the_nine_plain_columns_come_first(tmp_path):
    write_recording(from_arrays(three_phases(5)), tmp_path / "line.csv")
    header = (tmp_path / "line.csv").read_text().splitlines()[0]
    plain = "time,vs_mag_kv,vs_ang_deg,is_mag_a,is_ang_deg,vr_mag_kv,vr_ang_deg,ir_mag_a,ir_ang_deg"
    assert header.startswith(f"{plain},vs_a_mag_kv,vs_a_ang_deg,vs_b_mag_kv")
    assert header.endswith("ir_c_mag_a,ir_c_ang_deg") and header.count(",") == 32


def test_arrays_may_have_their_phases_on_either_axis():
    phases = three_phases(10)
    by_column = from_arrays([rows.T for rows in phases])
    np.testing.assert_array_equal(whole(by_column).phases, in_volts(phases))
    with pytest.raises(InputError, match="3×N or N×3"):
        from_arrays([*phases[:3], phases[3, 0]])


@pytest.mark.parametrize(("rate", "hertz"), [(25, 50), (50, 50), (100, 50), (30, None), (10, None)])
def test_arrays_show_their_frequency_as_files_do(tmp_path, rate, hertz):
    recording = from_arrays(three_phases(20)[:, 0], rate)
    write_recording(recording, tmp_path / "line.csv")
    assert recording.frequency_hz == hertz
    assert read_recording(Source(file=str(tmp_path / "line.csv")), LINE).frequency_hz == hertz


def test_phases_follow_a_flipped_current_and_a_time_offset():
    true = three_phases()
    given = true[..., 2:].copy()
    given[1], given[3] = true[1, :, :-2], -true[3, :, :-2]
    recording = check_conventions(from_arrays(given), LINE)
    assert {finding.code for finding in recording.findings} == {"time_offset", "current_flipped"}
    np.testing.assert_allclose(whole(recording).phases, in_volts(true[..., 2:-2]))
