"""What the refined estimate says of lines whose truth is known."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import InputError, Recording, Settings, calibrate, result_to_dict
from pmucal_gpu.simulate.plain import PAPER_LINE, simulate
from tests.lines import IR, IS, NOISY, VR, VS, codes, complex_noise, faulty, holds, run


def test_a_healthy_line_gets_its_parameters_corrected():
    result = run()
    assert result.status == "healthy"
    assert all(holds(found, getattr(PAPER_LINE, name)) for name, found in result.estimate.line.items())
    assert "X from 45.7 to 42.0" in " ".join(result.advice)
    assert result.estimate.noise == pytest.approx({"voltage": 3e-4, "current": 3e-4}, rel=0.1)


@pytest.mark.parametrize("channel", ["vs_ang", "vr_ang", "is_ang", "ir_ang"])
def test_an_angle_fault_is_located(channel):
    result = run(bias={channel: 0.01})
    assert (result.status, faulty(result)) == ("biased", {channel})
    assert result.estimate.explanations[0].probability > 0.9
    assert result.estimate.bias[channel].value == pytest.approx(0.01, abs=2e-4)
    assert ") lags by 0.5" in result.verdict


@pytest.mark.parametrize(("wrong", "right"), [("vs", "vr"), ("ir", "is")])
def test_a_magnitude_fault_is_ambiguous_until_one_end_is_trusted(wrong, right):
    bias = {f"{wrong}_mag": 0.01}
    result = run(bias=bias)
    assert (result.status, faulty(result)) == ("ambiguous", set())
    assert {rival.channels for rival in result.estimate.explanations[:2]} == {
        (f"{wrong}_mag",),
        (f"{right}_mag",),
    }
    assert re.search(r"magnitudes disagree by (0\.99|1\.00)", result.advice[0])

    settled = run(bias=bias, settings=Settings(trust=(right,)))
    assert (settled.status, faulty(settled)) == ("biased", {f"{wrong}_mag"})
    assert settled.estimate.bias[f"{wrong}_mag"].value == pytest.approx(0.01, abs=1e-4)


@pytest.mark.parametrize("frequency_hz", [50, 60])
def test_a_clock_error_is_one_fault_in_microseconds(frequency_hz):
    turn = math.tau * frequency_hz * 40e-6
    result = run(
        bias={"vs_ang": turn, "is_ang": turn}, settings=Settings(frequency_hz=frequency_hz, trust=("vr",))
    )
    likeliest = result.estimate.explanations[0]
    assert (result.status, likeliest.faults, likeliest.channels) == (
        "biased",
        ("clock_s",),
        ("vs_ang", "is_ang"),
    )
    assert likeliest.clock_us["clock_s"] == pytest.approx(40, abs=0.5)


def test_corrections_undo_the_instrument():
    result = run(bias={"is_mag": 0.02, "is_ang": -0.01}, settings=Settings(trust=("ir",)))
    fix = result.estimate.explanations[0].corrections["is"]
    assert fix.ratio_correction_factor == pytest.approx(1.02, abs=2e-4)
    assert (fix.phase_deg, fix.phase_min) == pytest.approx((-0.573, -34.4), rel=0.02)
    assert fix.tve_before_pct == pytest.approx(100 * abs(np.exp(0.01j) / 1.02 - 1), rel=0.02)
    assert 0 < fix.tve_after_pct < 0.3


def test_the_accuracy_class_decides_what_is_a_fault():
    statuses = [run(bias={"vs_mag": 0.005}, settings=Settings(accuracy_class=c)).status for c in ("0.1", "1")]
    assert statuses == ["ambiguous", "healthy"]


@pytest.mark.parametrize("model", ["ratio", "offset"])
def test_the_bias_model_is_chosen_by_evidence(model):
    assert run(bias={"is_mag": 0.01}, bias_model=model).estimate.bias_model == model


def test_a_healthy_ct_whose_error_follows_the_load_is_not_accused():
    def droop(phasors):
        load = abs(phasors[IS]) / abs(phasors[IS]).max()
        phasors[IS] *= 1 - 5e-4 / (0.3 + load) + 5e-4j * load**2

    result = run(edit=droop, load="swing", frames=20_000, noise=1e-4)
    assert (result.status, result.estimate.bias_model) == ("healthy", "ratio")


def test_a_flat_load_is_insufficient_and_says_what_is_missing():
    result = run(load="flat")
    assert result.status == "insufficient_data"
    assert "wider range of load" in result.advice[0]
    assert holds(result.estimate.line["x_ohm"], PAPER_LINE.x_ohm)


@pytest.mark.parametrize("frames", [3, 5, 11])
def test_a_handful_of_frames_is_insufficient(frames):
    assert run(frames=frames).status == "insufficient_data"


def test_an_answer_outside_the_cube_is_a_mismatch():
    result = run(line_error_pct=(0, 35, 0))
    assert (result.status, "outside_cube" in codes(result)) == ("model_mismatch", True)
    assert run(line_error_pct=(0, 35, 0), settings=Settings(alpha=0.5)).status == "healthy"


def test_a_tapped_load_is_a_mismatch():
    def tap(phasors):
        phasors[IS] += (
            phasors[VS] / abs(phasors[VS]) * np.random.default_rng(0).uniform(0, 300, phasors.shape[1])
        )

    assert run(edit=tap).status == "model_mismatch"


@pytest.mark.parametrize("missing", ["r_ohm", "b_us"])
def test_a_reference_of_zero_is_ordinary(missing):
    result = calibrate(simulate(NOISY), replace(PAPER_LINE, **{missing: 0}))
    assert result.status == "healthy"
    assert holds(result.estimate.line[missing], getattr(PAPER_LINE, missing))


def test_bad_frames_are_counted_by_reason_and_do_no_harm():
    def spoil(phasors):
        phasors[VR, 10:1800:90] *= 1.05
        phasors[:2, 305:320] *= 0.6
        phasors[IS, 305:320] *= 5
        phasors[:, 501:541] = phasors[:, [500]]
        phasors[[IS, IR], 700:730] *= 1e-5

    result = run(frames=1800, edit=spoil)
    assert result.frames.dropped == {"spike": 20, "disturbance": 15, "frozen": 40, "switched_out": 30}
    assert result.status == "healthy"
    assert result.estimate.line["r_ohm"].value == pytest.approx(PAPER_LINE.r_ohm, rel=0.03)


def test_a_bias_that_changes_midway_is_never_healthy():
    def step(phasors):
        phasors[VS, 300:] *= 1.01

    result = run(edit=step)
    assert (result.status, "unsteady" in codes(result)) == ("model_mismatch", True)


def test_a_long_recording_streams_to_the_same_answer():
    result = run(frames=100_000, load="swing", bias={"vr_ang": 0.01})
    assert (result.frames.used, faulty(result)) == (100_000, {"vr_ang"})
    assert all(holds(found, getattr(PAPER_LINE, name)) for name, found in result.estimate.line.items())


def test_the_scans_picture_agrees_with_the_estimate():
    result = run(bias={"is_ang": 0.01})
    assert result.scan.regions[0].outliers == ("is_ang",)
    assert result.scan.line_error_pct["x"] == pytest.approx(-8, abs=0.3)


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.integers(3, 200), st.sampled_from([0, 1e-9, 1, 1e3, 1e9]))
def test_any_phasors_give_strict_json_or_a_refusal_and_are_never_healthy(seed, frames, amps):
    vs, vr, i_s, i_r = complex_noise(np.random.default_rng(seed), (4, frames))
    data = Recording.from_arrays(
        time_s=np.arange(frames), vs_kv=289 + 30 * vs, vr_kv=289 + 30 * vr, is_a=amps * i_s, ir_a=amps * i_r
    )
    try:
        result = calibrate(data, PAPER_LINE)
    except InputError:
        return
    json.dumps(result_to_dict(result), allow_nan=False)
    assert result.status in ("model_mismatch", "insufficient_data")


def test_a_located_clock_fault_sends_the_crew_to_the_clock():
    result = run(bias={"vr_ang": 0.02, "ir_ang": 0.02}, settings=Settings(trust=("vs",)))
    assert "Check the receiving end's clock, or enter the corrections in the PMU or PDC." in result.advice
