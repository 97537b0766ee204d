"""Each correction reaches the instrument, phase and time that it was found for, or none is written."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pmucal_gpu import InputError, Settings, Source, apply_corrections, calibrate
from pmucal_gpu.io import write_recording
from tests.checks import test_phases as three
from tests.checks.test_real_lines import FRAMES, HOURS, LINE, day
from tests.io.exports import ONE_END, PLAIN, codes, end_columns, frames_of, read, rows_of, write

MIDNIGHT_S = 1_750_032_000
SECONDS = np.arange(FRAMES) * 360.0
# What each instrument reads, as a multiple of the truth, and which instruments are known to be right.
FAULTS = {
    "healthy": ((1.001, 0.9992, 0.999, 1.0012), ()),
    "vt": ((1.012, 1, 1, 1), ("vr", "ir")),
    "ct": ((1, 1, 1, 0.985), ("vs", "is")),
    "ct_angle": ((1, 1, np.exp(0.012j), 1), ("vr", "ir")),
    "clock": ((1, np.exp(0.015j), 1, np.exp(0.015j)), ("vs", "is")),
}


def measured(true, fault):
    return true * np.array(FAULTS[fault][0])[:, None]


def export(folder, values, names=("Oak", "Elm"), order=(0, 1), files=None, seconds=SECONDS):
    """`names` and `files` go with the places in the export, and `order` says which end lies in each."""
    columns = [end_columns(end, values) for end in order]
    if files:
        paths = [
            str(write(folder / f, ONE_END, *rows_of(seconds, *c)))
            for f, c in zip(files, columns, strict=True)
        ]
        return Source(file=paths[0], file_r=paths[1])
    header = ["time", *(f"{name} {cell}" for name in names for cell in ONE_END[1:])] if names else PLAIN
    return Source(file=str(write(folder / "line.csv", header, *rows_of(seconds, *columns[0], *columns[1]))))


@pytest.fixture(scope="module")
def result_of(tmp_path_factory):
    @cache
    def result(fault, layout):
        source = export(tmp_path_factory.mktemp("today"), measured(day(), fault), **LAYOUTS[layout])
        return calibrate(source, LINE, Settings(trust=FAULTS[fault][1], grid=5))

    return result


LAYOUTS = {
    "named": {},
    "reversed names": {"names": ("Elm", "Oak")},
    "upper case": {"names": ("OAK", "ELM")},
    "renamed": {"names": ("Bus 17", "Bus 4")},
    "plain": {"names": None},
    "two files": {"files": ("oak.csv", "elm.csv")},
    "reversed files": {"files": ("elm.csv", "oak.csv")},
}


def error(values, true):
    return np.abs(values / true - 1).mean(axis=-1).max()


def written(folder):
    return frames_of(read(folder / "out.csv", line=LINE)).phasors


@settings(max_examples=50, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    fault=st.sampled_from(list(FAULTS)),
    today=st.sampled_from(["named", "plain", "two files"]),
    tomorrow=st.sampled_from(list(LAYOUTS)),
    order=st.permutations([0, 1]),
    sending=st.sampled_from([None, 0, 1]),
    stored_long_ago=st.booleans(),
    amps=st.sampled_from([-700, 60, 900]),
    seed=st.integers(1, 20),
)
def test_closer_to_the_truth_or_refused(
    tmp_path, result_of, fault, today, tomorrow, order, sending, stored_long_ago, amps, seed
):
    result, true = result_of(fault, today), day(amps=amps, seed=seed)
    result = replace(result, terminals={}) if stored_long_ago else result
    source = export(tmp_path, measured(true, fault), order=order, **LAYOUTS[tomorrow])
    if sending is not None and not source.file_r:
        names = LAYOUTS[tomorrow].get("names", ("Oak", "Elm")) or ("sending", "receiving")
        source = replace(source, sending=names[sending])
    try:
        apply_corrections(result, source, tmp_path / "out.csv")
    except InputError:
        assert (tomorrow, order, sending) != (today, [0, 1], None), "the same export must be taken"
        return
    before = error(measured(true, fault), true)
    assert error(written(tmp_path), true) < (before if fault == "healthy" else before / 4)


@pytest.mark.parametrize("stored_long_ago", [False, True])
@pytest.mark.parametrize(
    ("layout", "order", "code"),
    [
        ("upper case", (0, 1), "ends"),
        ("reversed names", (1, 0), "ends_exchanged"),
        ("renamed", (0, 1), "ends_by_data"),
        ("renamed", (1, 0), "ends_exchanged"),
    ],
)
def test_another_export_of_the_same_line_is_taken(tmp_path, result_of, layout, order, code, stored_long_ago):
    result, true = result_of("ct", "named"), day(seed=1)
    assert [terminal.station for terminal in result.terminals.values()] == ["Oak", "Elm"]
    result = replace(result, terminals={}) if stored_long_ago else result
    source = export(tmp_path, measured(true, "ct"), order=order, **LAYOUTS[layout])
    assert code in codes(apply_corrections(result, source, tmp_path / "out.csv"))
    assert error(written(tmp_path), true) < 2e-3


def test_names_that_lie_are_refused_until_the_ends_are_stated(tmp_path, result_of):
    true = day(seed=1)
    source = export(tmp_path, measured(true, "vt"), names=None, order=(1, 0))
    with pytest.raises(InputError, match=r"other way round.*--sending 'receiving' --receiving 'sending'"):
        apply_corrections(result_of("vt", "plain"), source, tmp_path / "out.csv")
    apply_corrections(result_of("vt", "plain"), replace(source, sending="receiving"), tmp_path / "out.csv")
    assert error(written(tmp_path), true) < 2e-3


def test_a_new_fault_is_left_with_a_warning(tmp_path, result_of):
    true = measured(day(seed=1), "ct_angle")
    source = export(tmp_path, measured(true, "vt"))
    assert "still_disagree" in codes(
        apply_corrections(result_of("vt", "named"), source, tmp_path / "out.csv")
    )
    assert error(written(tmp_path), true) < 2e-3


@pytest.mark.parametrize("repaired_at", [0, 16])
def test_a_repaired_instrument_is_not_corrected(tmp_path, result_of, repaired_at):
    true = day(seed=1)
    source = export(tmp_path, np.where(repaired_at > HOURS, measured(true, "vt"), true))
    with pytest.raises(InputError, match="do not make its two ends agree"):
        apply_corrections(result_of("vt", "named"), source, tmp_path / "out.csv")


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_switched_reactor_and_another_reactance_do_not_hide_the_ends(tmp_path, result_of, order):
    result = replace(result_of("ct", "named"), reference=replace(LINE, reactor_r_mvar=80))
    tomorrow = day(seed=1, shunt_us=(0, -320j * (HOURS < 10)), x_share=0.6)
    source = export(tmp_path, measured(tomorrow, "ct"), ("North", "South"), order)
    apply_corrections(result, source, tmp_path / "out.csv")
    assert error(written(tmp_path), tomorrow) < 2e-3


@pytest.mark.parametrize("placed", [True, False])
@pytest.mark.parametrize("repaired", [False, True])
@pytest.mark.parametrize("origin_s", [0, MIDNIGHT_S])
def test_frames_before_a_step_do_not_get_the_later_correction(tmp_path, origin_s, repaired, placed):
    true, step = day(), 130
    faulty = (np.arange(FRAMES) >= step) != repaired
    values = np.where(faulty, measured(true, "ct"), true)
    source = export(tmp_path, values, seconds=origin_s + SECONDS)
    result = calibrate(source, LINE, Settings(trust=("vs", "is"), window="4h", grid=5))
    (change,) = result.changes
    result = replace(result, changes=(replace(change, time_s=origin_s + SECONDS[step] if placed else None),))
    applied = apply_corrections(result, source, tmp_path / "out.csv")
    assert codes(applied) - {"ends"} == {"bias_changed"} | (set() if placed else {"not_corrected"})
    unplaced = (SECONDS // 14400 == 3) & (not placed)
    np.testing.assert_allclose(written(tmp_path), np.where(unplaced, values, true), rtol=2e-3)

    # The next day has the later state throughout, even where its times count from 0 again.
    values = true if repaired else measured(true, "ct")
    source = export(tmp_path, values, seconds=SECONDS + (origin_s and origin_s + 86400))
    assert "bias_changed" not in codes(apply_corrections(result, source, tmp_path / "out.csv"))
    np.testing.assert_allclose(written(tmp_path), true, rtol=2e-3)


@pytest.mark.parametrize(
    ("fault", "hours", "multiples"),
    [("ct", (0, 24), (0, 2)), ("ct", (6, 14), (0, 2)), ("vt", (4, 20), (2, 0)), ("clock", (8, 24), (0, 2))],
)
def test_each_frame_of_a_drift_gets_the_correction_of_its_time(tmp_path, fault, hours, multiples):
    true = day()
    values = true * measured(1, fault) ** np.interp(SECONDS / 3600, hours, multiples)
    source = export(tmp_path, values, seconds=MIDNIGHT_S + SECONDS)
    result = calibrate(source, LINE, Settings(trust=FAULTS[fault][1], window="2h", grid=5))
    assert [change.kind for change in result.changes] == ["drift"]
    assert "bias_changed" in codes(apply_corrections(result, source, tmp_path / "out.csv"))
    # Its start is known only to half a window.
    np.testing.assert_allclose(written(tmp_path), true, rtol=5e-3)


def saved(path, phases):
    write_recording(three.from_arrays(phases), path)
    return path


def with_fault(phases):
    return phases * np.where(np.arange(12).reshape(4, 3, 1) == 4, 0.975, 1)


@pytest.fixture(scope="module")
def by_phase(tmp_path_factory):
    path = saved(tmp_path_factory.mktemp("phases") / "line.csv", with_fault(three.three_phases()))
    return calibrate(path, three.LINE, Settings(grid=5))


def test_each_phase_gets_its_own_correction(tmp_path, by_phase):
    true = three.three_phases(seed=1)
    applied = apply_corrections(by_phase, saved(tmp_path / "in.csv", with_fault(true)), tmp_path / "out.csv")
    assert applied.explanation.channels == ("vr_b_mag",)
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1).T
    phasors = table[1::2] * np.exp(1j * np.radians(table[2::2]))
    positive, phases = phasors[:4], phasors[4:].reshape(4, 3, -1)
    np.testing.assert_allclose(phases, true[[0, 2, 1, 3]], rtol=4e-3)
    np.testing.assert_allclose(positive, (phases / three.ABC).mean(axis=1))


@pytest.mark.parametrize("labels", [[1, 2, 0], [0, 2, 1]], ids=["rolled", "swapped"])
def test_phases_that_were_labelled_anew_are_refused(tmp_path, by_phase, labels):
    path = saved(tmp_path / "in.csv", with_fault(three.three_phases(seed=1))[:, labels])
    with pytest.raises(InputError, match="calibrate again"):
        apply_corrections(by_phase, path, tmp_path / "out.csv")


def test_phases_on_one_side_only_give_the_positive_sequence(tmp_path, by_phase):
    true = three.three_phases(seed=1)
    phases = saved(tmp_path / "phases.csv", with_fault(true))
    positive = saved(tmp_path / "positive.csv", (with_fault(true) / three.ABC).mean(axis=1))
    whole = calibrate(phases, three.LINE, Settings(grid=5, phases="positive", trust=("vs", "is")))
    for result, path, code in ((by_phase, positive, "phases_combined"), (whole, phases, "phases_left_out")):
        assert code in codes(apply_corrections(result, path, tmp_path / "out.csv"))
        frames = frames_of(read(tmp_path / "out.csv", line=three.LINE))
        assert frames.phases is None
        assert error(frames.phasors, (three.in_volts(true) / three.ABC).mean(axis=1)) < 3e-3


def test_a_file_that_lacks_a_calibrated_phase_is_refused(tmp_path, by_phase):
    phases = with_fault(three.three_phases(60))
    phases[:, 0] = 0
    with pytest.raises(InputError, match="lacks a phase"):
        apply_corrections(by_phase, saved(tmp_path / "in.csv", phases), tmp_path / "out.csv")


def test_a_phase_that_was_repaired_is_corrected_until_then(tmp_path):
    true = three.three_phases(600)
    path = saved(tmp_path / "in.csv", np.where(np.arange(600) < 330, with_fault(true), true))
    apply_corrections(calibrate(path, three.LINE, Settings(window="4s", grid=5)), path, tmp_path / "out.csv")
    phases = frames_of(read(tmp_path / "out.csv", line=three.LINE)).phases
    np.testing.assert_allclose(phases, three.in_volts(true), rtol=5e-3)
