"""Each phase by itself, on untransposed lines."""

from dataclasses import replace

import pytest

from benchmarks.real_lines import study
from pmucal_gpu import Settings, calibrate
from pmucal_gpu.calibration import calibrate_at
from pmucal_gpu.model.channels import CHANNELS, PHASE_CHANNELS
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.simulate.weather import Period
from tests.lines import codes, holds, real_day


def faulty_phases(result):
    return {name for name, bias in result.estimate.phases.bias.items() if bias.p_fault > 0.9}


def three_phase_day(seed, **conditions):
    return real_day(seed, three_phase=True, **conditions)


def test_faulty_vts_on_lines_from_opendss():
    found, _ = study("abc_vt", lines=6, seed=11)
    assert found["fault located, %"] > 80
    assert found["sound instrument accused, %"] == 0
    assert found["median X error, %"] < 0.15


def test_the_verdict_reads_like_a_work_order():
    day = three_phase_day(0, faults={"vr_b_mag": 0.029})
    result = calibrate_at(day.recording, day.reference, Settings(), {"s": "OAK", "r": "ELM"})
    assert (result.status, faulty_phases(result)) == ("biased", {"vr_b_mag"})
    assert result.verdict.startswith("The phase B VT at ELM reads 2.")
    assert tuple(result.estimate.phases.bias) == PHASE_CHANNELS
    fix = result.estimate.phases.explanations[0].corrections["vr_b"]
    assert fix.ratio_correction_factor == pytest.approx(1 + day.truth.bias["vr_b_mag"], abs=2e-3)

    # The released names stay those of the positive sequence.
    assert tuple(result.estimate.bias) == CHANNELS
    assert result.estimate.explanations[0].channels == ("vr_mag",)
    assert holds(result.estimate.bias["vr_mag"], day.truth.bias["vr_mag"])


def test_a_cts_ratio_gives_its_phase_and_trust_gives_its_end():
    day = three_phase_day(1, faults={"ir_c_mag": 0.02})
    result = day.calibrated()
    assert result.status == "ambiguous"
    assert result.verdict.startswith("The phase C CT is faulty at one end, and the data does not say which")
    assert "--trust is_c or --trust ir_c" in " ".join(result.advice)
    assert faulty_phases(day.calibrated(trust=("is_c",))) == {"ir_c_mag"}


@pytest.mark.parametrize(
    ("faults", "named"), [({"vs_ang": 0.015}, ("vs_ang",)), ({"vs_ang": 0.02, "is_ang": 0.02}, ("clock_s",))]
)
def test_a_whole_instrument_or_a_clock_is_one_fault(faults, named):
    result = three_phase_day(2, faults=faults).calibrated(trust=("vr",))
    assert (result.status, result.estimate.phases.explanations[0].faults) == ("biased", named)


def test_a_lopsided_grid_gets_no_vt_accused():
    assert three_phase_day(3, negative_sequence=0.015).calibrated().status == "healthy"


def test_acb_rotation_keeps_the_labels():
    day = three_phase_day(4, faults={"vs_b_ang": 0.025})
    frames = day.recording.store
    relabelled = Frames(frames.time_ns, frames.phasors, frames.phases[:, [0, 2, 1]])
    result = calibrate(replace(day.recording, store=relabelled, rotation="acb"), day.reference)
    assert faulty_phases(result) == {"vs_c_ang"}


def test_three_phases_give_the_true_x_and_the_zero_sequence():
    day = three_phase_day(5)
    result, positive = day.calibrated(), day.calibrated(phases="positive")
    assert holds(result.estimate.line["x_ohm"], day.truth.line.x_ohm)
    assert (positive.estimate.phases, "positive_sequence_only" in codes(positive)) == (None, True)
    for name, found in result.estimate.phases.line.items():
        assert holds(found, day.truth.phase_line[name]), name
    assert "x0_ohm" not in result.estimate.phases.prior_only


def test_a_minute_says_that_z0_is_only_the_prior():
    result = three_phase_day(5, period=Period(hours=1 / 60, frames=600)).calibrated()
    assert {"r0_ohm", "x0_ohm"} <= set(result.estimate.phases.prior_only)
