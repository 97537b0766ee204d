"""Three phases, from the file or the arrays to the frames and back."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import InputError, Line, Recording, Settings, Source, calibrate
from pmucal_gpu.checks import check_conventions, read_recording
from pmucal_gpu.io import write_recording
from pmucal_gpu.model.recording import Terminal
from tests.io.exports import assert_holds, message, polar, read, rows_of, write

LINE = Line(kv=345, r_ohm=4, x_ohm=45, b_us=520)
ABC = np.exp(-2j * np.pi / 3 * np.arange(3))[:, None]


def three_phases(frames=300, amps=600, seed=0, line=LINE, stray_amps=0):
    """Kilovolts and amps on an untransposed pi line, under an uneven load that wanders."""
    random = np.random.default_rng(seed)
    walk = 1 + 0.01 * np.cumsum(random.normal(size=(2, frames)), axis=1)
    mutual = np.array([[0, 1.1, 0.8], [1.1, 0, 1.1], [0.8, 1.1, 0]])
    z = complex(line.r_ohm, line.x_ohm) * (np.eye(3) + 0.6 * (mutual + np.eye(3)))
    half_y = 0.5e-6j * line.b_us * (np.eye(3) - 0.12 * (mutual + np.eye(3)))
    vr = line.kv * 1e3 / np.sqrt(3) * ABC * (0.98 + 0.02 * walk[0]) * np.exp(0.3j * walk[0])
    series = amps * walk[1] * vr / np.abs(vr) * np.array([[1.02], [0.97 + 0.02j], [1.01]])
    series += stray_amps * random.normal(size=(3, 1, 2)) @ [1, 1j] * np.exp(0.3j * walk[0])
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
    sent = true[..., 2:].copy()
    sent[1], sent[3] = true[1, :, :-2], -true[3, :, :-2]
    recording = check_conventions(from_arrays(sent), LINE)
    assert {finding.code for finding in recording.findings} == {"time_offset", "current_flipped"}
    np.testing.assert_allclose(whole(recording).phases, in_volts(true[..., 2:-2]))


VS, VR, IS, IR = range(4)
STATIONS = {"s": Terminal(station="OAK"), "r": Terminal(station="ELM")}
KINDS = {VS: "VT", VR: "VT", IS: "CT", IR: "CT"}
PLACES = {VS: "OAK", IS: "OAK", VR: "ELM", IR: "ELM"}


def checked(phases, line=LINE):
    return check_conventions(replace(from_arrays(phases), terminals=STATIONS), line)


def faults(phases, line=LINE):
    return [finding.headline for finding in checked(phases, line).findings if finding.level == "mismatch"]


@pytest.mark.parametrize(("amps", "rotation"), [(600, [0, 2, 1]), (25, [0, 1, 2])])
@pytest.mark.parametrize("instrument", [VS, VR, IS, IR])
def test_a_fault_of_one_instrument_is_named_with_its_phase_and_station(instrument, amps, rotation):
    kind, place = KINDS[instrument], PLACES[instrument]
    for phase, letter in enumerate("ABC"):
        others = [at for at in range(3) if at != phase]
        pair = " and ".join("ABC"[at] for at in others)
        subject = f"The phase {letter} {kind} at {place}"
        for factor, words in [
            (-1, f"has its polarity reversed against phases {pair}"),
            (1e-3, "reads next to nothing"),
            (0.8 if amps > 100 else 0.4, "reads too low by a factor of "),
            (2, "reads too high by a factor of "),
        ]:
            phases = three_phases(45, amps)[:, rotation]
            phases[instrument, phase] *= factor
            (found,) = faults(phases)
            assert found.startswith(subject) and words in found
        phases = three_phases(45, amps)[:, rotation]
        phases[instrument, others] = phases[instrument, others[::-1]]
        assert faults(phases) == [f"Phases {pair} of the {kind}s at {place} are swapped."]


@pytest.mark.parametrize(
    ("instrument", "factor", "words"),
    [(VS, 0.01, "C VT at OAK reads next to nothing"), (IR, -1, "C CT at ELM has its polarity reversed")],
)
def test_a_fault_that_begins_late_is_not_taken_for_outliers(instrument, factor, words):
    phases = three_phases()
    phases[instrument, 2, -30:] *= factor
    (found,) = faults(phases)
    assert words in found and found.endswith("began during the recording.")


def test_voltages_between_phases_are_not_blamed_on_a_ct():
    phases = three_phases(45)
    phases[VR] -= phases[VR, [1, 2, 0]]
    assert faults(phases) == ["The voltages at ELM are labelled as phases, but measured between phases."]
    assert not faults(three_phases(45) * np.array([3**0.5, 3**0.5, 1, 1])[:, None, None])


@pytest.mark.parametrize("instrument", [VR, IS])
def test_phases_that_the_pmu_made_up_accuse_no_instrument(instrument):
    phases = three_phases(stray_amps=20)
    a, b, _ = phases[instrument]
    phases[instrument] = a * ABC if instrument == VR else [a, b, -a - b]
    result = calibrate(from_arrays(phases), LINE, Settings(grid=3))
    assert "exactly zero" in message(result, "missing_phase")
    assert result.status != "biased" and result.estimate.phases is None


@pytest.mark.parametrize("amps", [600, 25])
@pytest.mark.parametrize("labels", ["ACB", "BAC", "CBA", "BCA", "CAB"])
def test_ends_that_are_labelled_differently(labels, amps):
    phases = three_phases(45, amps)
    phases[np.ix_([VR, IR], ["ABC".index(label) for label in labels])] = phases[[VR, IR]]
    there = "{}, {} and {}".format(*labels)
    assert faults(phases) == [
        f"The ends label their phases differently: A, B and C at OAK are {there} at ELM."
    ]


@pytest.mark.parametrize("instrument", [VS, VR, IS, IR])
def test_one_instrument_that_is_rolled(instrument):
    phases = three_phases(45)
    phases[instrument] = phases[instrument, [2, 0, 1]]
    place = f"{KINDS[instrument]}s at {PLACES[instrument]}"
    assert faults(phases) == [f"The {place} are rolled: phases A, B and C are labelled B, C and A."]


@pytest.mark.parametrize("b_us", [520, 0])
def test_swapped_voltages_with_and_without_charging(b_us):
    line = replace(LINE, b_us=b_us)
    phases = three_phases(45, line=line)
    phases[VS] = phases[VS, [2, 1, 0]]
    assert faults(phases, line) == ["Phases A and C of the VTs at OAK are swapped."]


@pytest.mark.parametrize("b_us", [520, 0])
def test_a_fault_that_both_ends_share(b_us):
    line = replace(LINE, b_us=b_us)
    reversed_, swapped = three_phases(45, line=line), three_phases(45, line=line)
    reversed_[[IS, IR], 1] *= -1
    swapped[[IS, IR]] = swapped[[IS, IR]][:, [0, 2, 1]]
    assert "phase B CT at OAK and ELM has its polarity reversed" in faults(reversed_, line)[0]
    assert "CTs at OAK and ELM are swapped" in faults(swapped, line)[0]


def test_faults_with_no_usual_cause_are_still_no_bias():
    twice, turned = three_phases(45), three_phases(45)
    twice[VR, 1], turned[IR, 2] = twice[VR, 0], turned[IR, 2] * 1j
    assert faults(twice) == ["The three voltages at ELM do not lie 120° apart, at one size."]
    assert "phase C currents at OAK and ELM do not balance" in faults(turned)[0]


@settings(max_examples=60)
@given(
    kv=st.sampled_from([69, 230, 765]),
    length=st.floats(0.02, 1),
    amps=st.sampled_from([0, 5, 40, 150, 1500]),
    stray_amps=st.floats(0, 30),
    biases=st.lists(
        st.tuples(st.integers(0, 11), st.floats(-0.03, 0.03), st.floats(-0.03, 0.03)), max_size=2
    ),
    acb=st.booleans(),
    seed=st.integers(0, 99),
)
def test_uneven_load_and_biased_phases_are_not_wiring(kv, length, amps, stray_amps, biases, acb, seed):
    km = length * kv / 3
    line = Line(kv=kv, r_ohm=0.04 * km, x_ohm=0.38 * km, b_us=4 * km)
    phases = three_phases(45, amps, seed, line, stray_amps)[:, [0, 2, 1] if acb else [0, 1, 2]]
    for transformer, ratio, angle in biases:
        phases[divmod(transformer, 3)] *= (1 + ratio) * np.exp(1j * angle)
    recording = checked(phases, line)
    findings = {(f.code, f.level) for f in recording.findings if f.code != "possible_time_offset"}
    assert findings == ({("phase_order", "note")} if acb else set())
    np.testing.assert_array_equal(whole(recording).phases, in_volts(phases))


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize(("instrument", "pair"), [(VR, [VS, VR]), (IS, [IS, IR])])
def test_without_a_phase_both_ends_use_the_other_two(instrument, pair, blank):
    true = three_phases(45)
    phases = true.copy()
    phases[instrument, 1] = blank
    recording = checked(phases)
    finding, doubt = recording.findings
    assert doubt.code == "rival_cause"
    assert (finding.code, finding.level) == ("missing_phase", "warning")
    assert f"phase B at {PLACES[instrument]}" in finding.message
    views, found = in_volts(true) / ABC, whole(recording).phasors
    others = [at for at in range(4) if at != instrument]
    np.testing.assert_allclose(found[others], views[others].mean(axis=1))
    # The voltage drop, or the current balance, is that of phases A and C.
    signs = [1, -1 if instrument == VR else 1]
    np.testing.assert_allclose(signs @ found[pair], signs @ views[pair][:, [0, 2]].mean(axis=1))
    assert whole(recording).phases is None


@pytest.mark.parametrize(("instrument", "phase"), [(VS, 0), (VR, 1), (IS, 0), (IR, 2)])
def test_a_missing_phase_gets_no_sound_instrument_accused(instrument, phase):
    phases = three_phases()
    phases[instrument, phase] = 0
    assert calibrate(from_arrays(phases), LINE, Settings(grid=5)).status != "biased"


def test_ends_with_no_phase_in_common_are_not_compared():
    phases = three_phases(45)
    phases[IS, 1:] = phases[IR, 0] = 0
    assert faults(phases) == [
        "The currents are dead or not recorded for phases B and C at OAK, and for phase A at ELM."
    ]


def export(path, phases, left_out=()):
    header, columns = ["time"], [np.arange(phases.shape[-1]) / 30]
    for instrument, letter in product((VS, IS, VR, IR), "ABC"):
        name = f"{PLACES[instrument]} {KINDS[instrument][0].replace('C', 'I')}{letter}"
        if name not in left_out:
            header += [f"{name} Magnitude", f"{name} Angle"]
            columns += polar(phases[instrument, "ABC".index(letter)])
    return read(write(path, header, *rows_of(*columns)), line=LINE)


@pytest.mark.parametrize("rotation", [[0, 1, 2], [0, 2, 1]], ids=["abc", "acb"])
@pytest.mark.parametrize("lost", [["ELM VB"], ["OAK IA"], ["OAK VA", "OAK VB", "OAK IA", "OAK IB"]])
@pytest.mark.parametrize("dead", [False, True])
def test_a_file_without_a_phase_gives_what_its_arrays_give(tmp_path, lost, dead, rotation):
    true = three_phases(45, amps=20, stray_amps=20)[:, rotation]
    phases = true.copy()
    for name in lost:
        phases[2 * (name[4] == "I") + (name[:3] == "ELM"), "ABC".index(name[5])] = 0
    recording = export(tmp_path / "a.csv", phases, () if dead else lost)
    code = "missing_phase" if len(lost) == 1 else "single_phase"
    assert f"at {lost[0][:3]}." in message(recording, code)
    assert message(recording, "dead_phase").count(f"T at {lost[0][:3]} reads nothing") == dead * len(lost)
    assert_holds(recording, whole(checked(phases)).phasors)


def test_a_files_stations_are_named_in_its_faults(tmp_path):
    phases = three_phases(45)
    phases[VR] = phases[VR, [1, 0, 2]]
    found = message(export(tmp_path / "a.csv", phases), "wiring")
    assert found.startswith("Phases A and B of the VTs at ELM are swapped.")
