from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import Recording, Settings, calibrate
from pmucal_gpu.changes import follow_nights, night_record
from pmucal_gpu.diagnosis.conclusion import revised
from pmucal_gpu.model.recording import Frames, Terminal
from pmucal_gpu.result import Details
from pmucal_gpu.simulate.nights import Fault
from tests.changes.series import (
    DAY_S,
    QUICK,
    follow,
    night,
    on_day,
    planted,
    quiet,
    recorded,
    reference,
    told,
)
from tests.lines import codes, faulty, holds

CT_STEP = Fault("ir_mag", 0.01, 5)


def width(result, name):
    return result.estimate.line[name].high - result.estimate.line[name].low


def test_a_first_night_is_left_as_it_is():
    assert follow(night(0)) == ((), night(0))


def test_quiet_nights_are_no_news_and_narrow_the_line():
    changes, result = follow(*quiet())
    assert (changes, result.status) == ((), "healthy")
    assert width(result, "b_us") < 0.8 * width(night(4), "b_us")
    assert all(
        holds(found, getattr(recorded(4)[1].line, name)) for name, found in result.estimate.line.items()
    )


def test_the_same_night_a_hundred_times_does_not_remove_the_instruments_errors():
    series = [on_day(night(4), day) for day in range(100)]
    few, many = follow(*series[:5])[1], follow(*series)[1]
    assert all(width(many, name) > 0.9 * width(few, name) for name in few.estimate.line)
    # Two sound VTs and two sound CTs of class 0.2 leave the scale open by this much.
    assert width(many, "x_ohm") > 0.002 * reference().x_ohm


def test_a_ct_step_is_located_where_one_night_cannot():
    tonight = replace(
        night(5, CT_STEP), terminals={"s": Terminal(station="OAK"), "r": Terminal(station="ELM")}
    )
    (change,), result = follow(*quiet(), tonight)
    assert (change.kind, change.channels, change.time_s) == ("step", ("ir_mag",), tonight.span.start_s)
    assert (change.size, change.earliest_s) == (pytest.approx(-0.01, rel=0.15), night(4).span.end_s)
    assert change.description.startswith("The CT at ELM stepped down")
    assert (tonight.status, result.status, faulty(result)) == ("ambiguous", "biased", {"ir_mag"})
    assert "located_by_history" in codes(result)
    assert any("5 earlier recordings" in sentence for sentence in result.advice)
    # The network step starts from the stored likelihood.
    assert revised(result, result.details.summary.likelihood).estimate == result.estimate


def test_an_old_step_stays_located_and_is_not_told_again():
    later = [on_day(night(5, CT_STEP), day) for day in range(5, 500)]
    changes, result = follow(*quiet(), *later)
    assert (changes, faulty(result)) == ((), {"ir_mag"})


def test_a_fault_that_was_always_there_is_not_located():
    changes, result = follow(*(on_day(night(5, CT_STEP), day) for day in range(6)))
    assert (changes, result.status) == ((), "ambiguous")


def test_a_repair_is_a_step_to_health():
    changes, result = follow(*(on_day(night(5, CT_STEP), day) for day in range(-3, 0)), night(0))
    assert (told(changes), result.status) == ([("step", "i_mag")], "healthy")


def test_steps_in_single_phases_name_their_phases():
    tonight = night(3, Fault("vr_b_mag", 0.002, 3), Fault("is_c_mag", 0.01, 3), three_phase=True)
    changes, result = follow(*quiet(3, three_phase=True), tonight)
    channels = {change.quantity: set(change.channels) for change in changes}
    assert channels == {"v_b_mag": {"vs_b_mag", "vr_b_mag"}, "i_c_mag": {"is_c_mag"}}
    assert result.estimate.phases.bias["is_c_mag"].p_fault > 0.9
    assert len(night_record(tonight)) < 1500


@pytest.mark.parametrize(("phases", "quantities"), [("abc", {"i_mag"}), ("ac", {"i_a_mag", "i_c_mag"})])
def test_only_the_phases_that_moved_are_named(phases, quantities):
    moved = [f"ir_{phase}_mag" for phase in phases]
    tonight = night(3, *(Fault(name, 0.02, 3) for name in moved), three_phase=True)
    changes, _ = follow(*quiet(3, three_phase=True), tonight)
    assert {change.quantity for change in changes} == quantities
    assert {name for change in changes for name in change.channels} == set(moved)


def test_three_growing_days_are_a_drift():
    (change,), _ = follow(
        *(night(day, Fault("vr_mag", size)) for day, size in enumerate((0.0005, 0.0035, 0.009)))
    )
    assert (change.kind, change.quantity) == ("drift", "v_mag")
    assert 0.003 < -change.rate_per_day < 0.006
    assert change.leaves_class_s < night(2).span.start_s


def test_a_slow_drift_says_when_it_will_leave_the_class():
    days = np.arange(40)
    series = planted(days, vs_mag=1e-4 * np.maximum(days - 27, 0))
    (change,), result = follow(*series)
    assert (change.kind, change.rate_per_day) == ("drift", pytest.approx(1e-4, rel=0.3))
    left_after = (change.leaves_class_s - series[27].span.start_s) / DAY_S
    assert left_after == pytest.approx((0.002 - recorded(0)[1].bias["vs_mag"]) / 1e-4, abs=8)
    assert (result.status, "will leave class 0.2 about 2025-0" in change.description) == ("healthy", True)


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    gaps=st.lists(st.integers(1, 4), min_size=3, max_size=14),
    channel=st.sampled_from(["vs_mag", "vr_mag", "is_mag", "ir_mag", "vr_ang", "is_ang"]),
    size=st.floats(0.008, 0.05),
    sign=st.sampled_from([-1, 1]),
    data=st.data(),
)
def test_a_step_is_the_same_step_on_each_later_night(gaps, channel, size, sign, data):
    days, first = np.cumsum(gaps), data.draw(st.integers(1, len(gaps) - 2))
    series = planted(days, **{channel: sign * size * (days >= days[first])})
    for count in (first + 1, len(series)):
        (change,), _ = follow(*series[:count])
        assert (change.kind, change.time_s) == ("step", series[first].span.start_s)
        assert channel in change.channels


def test_a_year_of_seasons_is_no_news():
    days = np.arange(365)
    swing = np.cos(2 * np.pi * days / 365)
    series = planted(days, vs_mag=7e-4 * swing, vr_ang=-7e-4 * swing, is_mag=4e-4 * swing**2)
    assert [follow(*series[:count])[0] for count in range(30, 366, 30)] == [()] * 12


def test_a_restless_line_teaches_its_own_wander():
    wander = np.random.default_rng(0).normal(0, 8e-4, 40)
    series = planted(np.arange(40), vs_mag=wander)
    assert [follow(*series[:count])[0] for count in range(20, 41, 4)] == [()] * 6
    assert told(follow(*series, on_day(night(0), 40, vs_mag=0.01))[0]) == [("step", "v_mag")]


@pytest.mark.parametrize(
    ("line", "options"),
    [
        ({"kv": 330.0, "r_ohm": 6.0, "x_ohm": 58.0, "b_us": 560.0}, {}),
        ({"reactor_r_mvar": 10.0}, {}),
        ({}, {"accuracy_class": "ideal", "trust": ("vs", "ir")}),
        ({}, {"ct_class": "1", "alpha": 0.05}),
        ({}, {"bias_model": "offset"}),
    ],
)
def test_a_changed_reference_or_setting_is_no_step(line, options):
    faulty_nights = [on_day(night(5, CT_STEP), day) for day in range(3)]
    recording, _ = recorded(6, (CT_STEP,))
    tonight = calibrate(recording, replace(reference(), **line), replace(QUICK, **options))
    assert follow(*faulty_nights, tonight)[0] == ()


def test_a_step_shows_through_a_changed_reference():
    tonight = calibrate(recorded(5, (CT_STEP,))[0], replace(reference(), kv=330.0, x_ohm=56.0), QUICK)
    assert [change.channels for change in follow(*quiet(), tonight)[0]] == [("ir_mag",)]


def test_giving_up_the_phases_is_no_step():
    recording, _ = recorded(3, (), True)
    tonight = calibrate(recording, reference(True), replace(QUICK, phases="positive"))
    assert follow(*quiet(3, three_phase=True), tonight)[0] == ()


def test_exchanged_ends_are_no_step_and_keep_the_fault_at_its_instrument():
    frames = recorded(6, (CT_STEP,))[0].store
    exchanged = Recording(Frames(frames.time_ns, frames.phasors[[1, 0, 3, 2]]), dated=True)
    changes, result = follow(*quiet(), night(5, CT_STEP), calibrate(exchanged, reference(), QUICK))
    assert (changes, faulty(result)) == ((), {"is_mag"})


def test_results_without_evidence_still_show_a_step():
    stored = [replace(result, details=Details()) for result in quiet(2)]
    assert follow(*stored, night(2))[0] == ()
    assert told(follow(*stored, night(5, CT_STEP))[0]) == [("step", "i_mag")]


def test_the_papers_method_leaves_no_record():
    result = calibrate(recorded(0)[0], reference(), Settings(method="paper", grid=3))
    assert (night_record(result), follow(*quiet(2), result)) == (b"", ((), result))


def test_records_of_a_later_format_or_cut_short_are_passed_over():
    records = [night_record(result) for result in quiet(3)]
    assert follow_nights([b"\x09" + records[0][1:], records[1][:40], b"?"], night(5, CT_STEP))[0] == ()


def test_undated_nights_get_no_dates_or_rates():
    series = planted(np.arange(6), vs_mag=0.003 * np.arange(6))
    (change,), _ = follow(*(replace(each, span=replace(each.span, dated=False)) for each in series))
    assert (change.kind, change.rate_per_day, "2025" in change.description) == ("drift", None, False)
