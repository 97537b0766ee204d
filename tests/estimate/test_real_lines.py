"""Real days: intervals that hold, and no instrument blamed for the line."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.real_lines import study
from pmucal_gpu import Line, Settings, calibrate
from pmucal_gpu.diagnosis.proposals import proposed_values
from pmucal_gpu.model.line import PI_FIELDS
from pmucal_gpu.simulate.circuit import Reactor, Tap
from pmucal_gpu.simulate.plain import PAPER_LINE
from pmucal_gpu.simulate.weather import Period
from tests.lines import IR, IS, VR, VS, codes, faulty, holds, message, real_day, run
from tests.support import outside_data

THROUGH_THE_DAY = np.arange(1440) / 1440
BRANCH = Line(kv=500, r_ohm=2, x_ohm=42, b_us=565)


@pytest.mark.parametrize("case", ["day", "rain"])
def test_healthy_lines_from_opendss(case):
    found, statuses = study(case, lines=12, seed=11)
    assert statuses["healthy"] >= 11
    assert min(found[f"{axis} holds, %"] for axis in "RXB") >= 80
    assert found["median X error, %"] < 0.15
    assert found["median X half-width, %"] < 0.5
    assert found["median correlation of R over time"] > 0.9


def test_r_over_time_has_a_band_and_a_swing():
    within, swings = [], []
    for day in map(real_day, range(6)):
        course = day.calibrated().estimate.over_time
        true = np.interp(course.time_s, day.truth.time_s, day.truth.r_ohm)
        within.append((course.r_low_ohm <= true) & (true <= course.r_high_ohm))
        swings.append(course.temperature_swing_k / np.ptp(day.truth.temperature_c))
    assert np.mean(within) > 0.85
    assert np.median(swings) == pytest.approx(1, abs=0.2)
    assert run().estimate.over_time is None


def test_cts_of_a_declared_class_are_healthy():
    day = real_day(3, faults={"is_mag": 0.006})
    assert [day.calibrated(ct_class=each).status for each in (None, "1")] == ["ambiguous", "healthy"]


def test_only_cts_that_are_seen_to_be_flat_narrow_b():
    short = Line(kv=500, r_ohm=0.3, x_ohm=4, b_us=50)

    def b_with_curves(sending, receiving):
        def edit(phasors):
            for row, size in ((IS, sending), (IR, receiving)):
                curve = np.maximum(np.abs(phasors[row]) / np.abs(phasors[IS]).max(), 0.05) ** -0.35
                phasors[row] *= 1 - size * (1 - 1j) * (curve - curve.mean())

        return run(line=short, load="swing", edit=edit).estimate.line["b_us"]

    flat, curved = b_with_curves(0, 0), b_with_curves(2e-3, 0)
    assert holds(flat, short.b_us)
    assert holds(curved, short.b_us)
    assert holds(b_with_curves(1e-3, 1e-3), short.b_us)
    assert flat.high - flat.low < 0.5 * (curved.high - curved.low)


def test_a_long_recording_without_noise_is_exact():
    result = run(
        noise=0, rate_hz=1 / 60, frames=1440, load="swing", settings=Settings(accuracy_class="ideal")
    )
    for name, found in result.estimate.line.items():
        assert found.value == pytest.approx(getattr(PAPER_LINE, name), rel=1e-5)


@pytest.mark.parametrize("out_hours", [(0, 0), (6, 21.3), (0, 24)])
@pytest.mark.parametrize("ends", ["s", "r", "sr"])
def test_declared_reactors_in_and_out_of_service(ends, out_hours):
    first, *others = ends
    reactors = (
        Reactor(end=first, mvar=35, out_hours=out_hours),
        *(Reactor(end=end, mvar=20) for end in others),
    )
    day = real_day(4, km=180, reactors=reactors)
    result = day.calibrated()
    assert result.status == "healthy"
    assert all(holds(found, getattr(day.truth.line, name)) for name, found in result.estimate.line.items())


@pytest.mark.parametrize("is_net", [False, True])
@pytest.mark.parametrize("out_hours", [(0, 0), (6, 21.3)])
@pytest.mark.parametrize("end", "sr")
def test_an_undeclared_reactor_is_named_with_its_flag(end, out_hours, is_net):
    day = real_day(5, km=180, reactors=(Reactor(end=end, mvar=55, out_hours=out_hours),))
    b_us = day.truth.line.b_us - is_net * 55 / 345**2 * 1e6
    result = calibrate(day.recording, replace(day.reference, b_us=b_us, reactor_s_mvar=0, reactor_r_mvar=0))
    assert (result.status, faulty(result)) == ("model_mismatch", set())
    flag, size = message(result, "end_shunt").split("--reactor-")[1].split()[:2]
    assert (flag, float(size.strip(".,"))) == (f"{end}-mvar", pytest.approx(55, rel=0.15))


def test_a_reactor_declared_at_the_wrong_end_is_named():
    day = real_day(5, km=180, reactors=(Reactor(end="s", mvar=55),))
    result = calibrate(day.recording, replace(day.reference, reactor_s_mvar=0, reactor_r_mvar=55))
    assert result.status == "model_mismatch"
    assert "--reactor-s-mvar 5" in message(result, "end_shunt")


@pytest.mark.parametrize("trust", [(), ("vs",)])
@pytest.mark.parametrize("mw", [1.5, 25, -3])
def test_a_steady_tap_is_named_and_allowed_for(mw, trust):
    day = real_day(6, kv=500, tap=Tap(mw=mw))
    result = day.calibrated(trust=trust)
    assert (result.status, "shunt_load" in codes(result)) == ("healthy", True)
    assert result.estimate.equipment["shunt_load_mw"].value == pytest.approx(mw, abs=0.6)
    assert holds(result.estimate.line["r_ohm"], day.truth.line.r_ohm)


def test_a_transformer_is_named():
    def wind(phasors):
        phasors[1::2] *= [[1.025], [1 / 1.025]]

    result = run(edit=wind, line=Line(kv=500, r_ohm=0.5, x_ohm=30, b_us=0))
    assert (result.status, faulty(result)) == ("model_mismatch", set())
    assert "2.5% off" in message(result, "turns_ratio")


def test_a_series_capacitor_is_named_with_its_time_and_size():
    def insert(phasors):
        middle = (phasors[VS] + phasors[VR]) / 2
        phasors[:2] = middle + (phasors[:2] - middle) * np.where(THROUGH_THE_DAY < 0.5, 0.6, 1)

    result = run(edit=insert, load="swing", frames=1440, rate_hz=1 / 60, noise=1e-4)
    assert result.status == "model_mismatch"
    assert re.search(r"\(\+6[67]%\) at 431[5-9]\d", message(result, "series_capacitor"))


def test_a_reference_far_outside_the_cube_blames_no_instrument():
    day = real_day(7)
    result = calibrate(day.recording, replace(day.reference, x_ohm=0.6 * day.truth.line.x_ohm))
    assert (result.status, faulty(result), "outside_cube" in codes(result)) == ("model_mismatch", set(), True)
    assert holds(result.estimate.line["x_ohm"], day.truth.line.x_ohm)


def test_a_small_step_is_placed_and_not_taken_for_weather():
    result = real_day(8, faults={"vr_mag": 0.004 * (THROUGH_THE_DAY >= 0.6)}).calibrated()
    assert result.status == "model_mismatch"
    assert "receiving end (Vr) seems to have stepped by 0.4" in result.verdict
    assert " 14:2" in result.verdict


def test_a_drifting_vt_does_not_pass_for_a_wrong_x():
    day = real_day(0, faults={"vr_mag": 0.007 * (THROUGH_THE_DAY + 0.5)})
    result = day.calibrated()
    assert result.status != "healthy"
    assert "voltage magnitudes drift by 0." in message(result, "unsteady")
    assert result.estimate.line["x_ohm"].value == pytest.approx(day.truth.line.x_ohm, rel=0.012)


def test_a_narrow_load_proposes_no_r_and_a_whole_day_does():
    def proposed(period):
        day = real_day(9, period=period, noise=1e-5)
        reference = replace(day.truth.line, r_ohm=day.truth.line.r_ohm * 0.84)
        result = calibrate(day.recording, reference)
        return proposed_values(result.status, result.estimate, reference), " ".join(result.advice)

    assert "r_ohm" not in proposed(Period(hours=0.2))[0]
    values, advice = proposed(Period())
    assert "r_ohm" in values
    assert "temperature" in advice


def test_the_sample_days():
    folder = outside_data("days")
    truths, held = json.loads((folder / "truth.json").read_text()), []
    for row in csv.DictReader((folder / "lines.csv").read_text().splitlines()):
        line = Line(**{name: float(row[name] or 0) for name in (*PI_FIELDS, "reactor_r_mvar")})
        result = calibrate(folder / row["file"], line, Settings(ct_class=row["ct_class"] or None))
        truth = truths[row["name"]]
        assert (result.status == "healthy") == (not truth["faults"]), row["name"]
        held += [holds(found, truth[name]) for name, found in result.estimate.line.items()]
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize(
    ("name", "line", "status", "code"),
    [
        ("steady_tap", BRANCH, "healthy", "shunt_load"),
        ("series_capacitor", BRANCH, "model_mismatch", "series_capacitor"),
        ("transformer", Line(kv=500, r_ohm=0.5, x_ohm=30, b_us=0), "model_mismatch", "turns_ratio"),
        ("plain", replace(BRANCH, x_ohm=25.2), "model_mismatch", "outside_cube"),
    ],
)
def test_the_sample_branches(name, line, status, code):
    result = calibrate(outside_data(f"branches/{name}.csv"), line)
    assert (result.status, code in codes(result), faulty(result)) == (status, True, set())


def test_a_field_lines_verdict_does_not_hang_on_the_guessed_r():
    lines = (Line(kv=345, r_ohm=r_ohm, x_ohm=39, b_us=500) for r_ohm in (3, 4, 5))
    results = [calibrate(outside_data("field/line_1_11.csv"), line) for line in lines]
    intervals = [result.estimate.line["r_ohm"] for result in results]
    assert {result.status for result in results} == {"ambiguous"}
    assert max(each.low for each in intervals) < min(each.high for each in intervals)


def test_three_minutes_of_flat_load_propose_no_r():
    result = calibrate(outside_data("field/line_4_6.csv"), Line(kv=345, r_ohm=1.5, x_ohm=28, b_us=360))
    assert result.status == "healthy"
    assert "r_ohm" not in proposed_values(result.status, result.estimate, result.reference)


@pytest.mark.parametrize("is_net", [False, True])
def test_a_short_lines_reactor_is_named_though_it_barely_parts_the_ends(is_net):
    day = real_day(10, kv=230, km=35, reactors=(Reactor(end="r", mvar=3.8),))
    b_us = day.truth.line.b_us - is_net * 3.8 / 230**2 * 1e6
    result = calibrate(day.recording, replace(day.reference, b_us=b_us, reactor_r_mvar=0))
    assert (result.status, "end_shunt" in codes(result)) == ("healthy" if is_net else "model_mismatch", True)
    assert "end_shunt" not in codes(real_day(10, kv=230, km=35).calibrated())
