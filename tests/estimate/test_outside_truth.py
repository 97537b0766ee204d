"""The estimate on phasors that this project did not make."""

import json

import numpy as np
import pytest

from benchmarks.accuracy import NOISES, listed_branches, refined
from benchmarks.baselines import trusting_sending_end
from benchmarks.power_flows import solved_branches
from pmucal_gpu import Line, Settings, Source, calibrate
from pmucal_gpu.checks import read_recording
from pmucal_gpu.model.line import parameters_pu
from tests.lines import faulty, scaled
from tests.support import outside_data

LINE_4_6 = Line(kv=345, r_ohm=1.5, x_ohm=28, b_us=360)
LINE_1_11 = Line(kv=345, r_ohm=4, x_ohm=39, b_us=500)


@pytest.mark.parametrize("name", ["case_ii.csv", "case_iii.csv", "case_iv.csv"])
def test_the_papers_cases_five_times_closer_than_its_tables(name):
    truth = json.loads(outside_data("paper/expected.json").read_text())[name]
    line = Line(kv=truth["kv"], **truth["reference"])
    result = calibrate(outside_data("paper") / name, line, Settings(accuracy_class="ideal"))
    assert result.status == "biased"
    assert faulty(result) == {channel for channel, bias in truth["true_bias"].items() if bias}
    assert {c: bias.value for c, bias in result.estimate.bias.items()} == pytest.approx(
        truth["true_bias"], abs=3e-5
    )
    for field, found in result.estimate.line.items():
        assert abs(found.value - truth["true_line"][field]) < 4e-4 * truth["reference"][field]


@pytest.mark.parametrize(("name", "line"), [("line_4_6.csv", LINE_4_6), ("line_1_11.csv", LINE_1_11)])
@pytest.mark.parametrize("factors", [(1, 1, 1.01, 1), (1, 1, 1, 1 / 1.01)])
def test_one_per_cent_planted_on_a_field_current_shows(name, line, factors):
    recording = read_recording(Source(file=str(outside_data("field") / name)), line)
    before, after = (calibrate(data, line) for data in (recording, scaled(recording, factors)))
    moved = after.estimate.disagreement["i_mag"].value - before.estimate.disagreement["i_mag"].value
    assert moved == pytest.approx(-0.01, abs=0.002)
    assert after.status != "healthy"


@pytest.mark.parametrize("accuracy_class", ["ideal", "0.1", "0.2", "0.5", "1"])
def test_the_line_with_negative_losses_is_never_healthy(accuracy_class):
    result = calibrate(
        outside_data("field/line_1_11.csv"), LINE_1_11, Settings(accuracy_class=accuracy_class)
    )
    assert result.status != "healthy"


@pytest.mark.parametrize("noise", NOISES)
def test_intervals_hold_on_narrow_load_ranges(noise):
    score = refined(listed_branches(outside_data("ieee118/lines.csv")), NOISES[noise], rounds=1)
    assert score.held_pct() >= 90
    assert score.flagged_pct(faulty=False) == 0


def test_pandapower_lines_with_spikes():
    branches = solved_branches("case39", flows=60)
    score = refined(branches, NOISES["3% spikes"], rounds=1)
    assert score.held_pct() >= 90
    assert score.flagged_pct(faulty=False) == 0
    assert (score.median_errors_pct < [6, 0.6, 0.2]).all()
    for branch in branches:
        baseline = trusting_sending_end(branch.true_pu).parameters_pu
        np.testing.assert_allclose(baseline, parameters_pu(branch.line), atol=1e-4)
