import math
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu import load_result
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.model.corrections import as_measured
from pmucal_gpu.model.recording import Terminal
from pmucal_gpu.report.readings import as_error
from pmucal_gpu.report.terminal import print_result
from pmucal_gpu.result import Interval
from tests.report.samples import KINDS, real_day, sample
from tests.store.test_format_1 import FOLDER


@pytest.fixture
def printed(capsys):
    def printed(result):
        print_result(result)
        return capsys.readouterr().out

    return printed


def row(text, label):
    """The cells after the label."""
    (line,) = (line for line in text.splitlines() if line.startswith(f"{label}  "))
    return re.split(r"\s{2,}", line)[1:]


def with_estimate(result, **changes):
    return replace(result, estimate=replace(result.estimate, **changes))


@pytest.mark.parametrize("kind", [*KINDS, "network.h5", "paper.h5", "windows.json"])
def test_every_kind_leads_with_its_verdict_and_keeps_the_scan_for_the_paper(kind, printed):
    result = sample(kind) if kind in KINDS else load_result(FOLDER / kind)
    text = printed(result)
    assert " ".join(text.split()).startswith(f"{result.status.replace('_', ' ').upper()}: {result.verdict}")
    assert bool(re.search(r"\b(nodes?|eps)\b", text)) == (result.settings.method == "paper")
    assert not re.search(r"\b(nan|inf|None)\b| $", text, re.MULTILINE)
    assert len(text.splitlines()) <= 45 + len(result.windows)


@given(st.floats(-0.2, 0.2), st.floats(-0.5, 0.5), st.sampled_from(["ratio", "offset"]))
def test_an_error_is_what_the_instrument_reads_less_the_truth(magnitude, angle, model):
    bias = {"vs_mag": magnitude, "vs_ang": angle}
    reading = as_measured(np.ones((4, 1), complex), bias, model)[0, 0]
    expected = {"vs_mag": 100 * (abs(reading) - 1), "vs_ang": np.angle(reading, deg=True)}
    for name, value in bias.items():
        error = as_error(name, Interval(value=value, low=value - 0.01, high=value + 0.01), model)
        assert error.value == pytest.approx(expected[name], abs=1e-9)
        assert error.low < error.value < error.high


def test_the_table_has_the_sign_of_the_verdict_and_the_correction_undoes_it(printed):
    text = printed(sample("biased"))
    error, correction = (
        re.split(r"\s{2,}", line) for line in text.splitlines() if line.startswith("Receiving CT")
    )
    assert "leads" in sample("biased").verdict
    assert float(error[3].rstrip("°")) == pytest.approx(math.degrees(0.015), abs=0.02)
    assert float(correction[2].rstrip("°")) == pytest.approx(-math.degrees(0.015), abs=0.02)


def test_three_phases_name_one_transformer_and_its_correction(printed):
    text, truth = printed(sample("phases")), real_day("phases")[1]
    assert ["FAULTY" in cell for cell in row(text, "VT at OAK")] == [False, True, False]
    assert (text.count("FAULTY"), text.count("SUSPECT")) == (1, 0)
    assert float(row(text, "Phase B VT at OAK")[0]) == pytest.approx(1 + truth.bias["vr_b_mag"], abs=0.002)
    assert float(row(text, "X0 (Ω)")[0]) == pytest.approx(truth.phase_line["x0_ohm"], rel=0.2)
    assert "conductor's temperature swung" in text
    assert "Data: 2025-06-16 00:00:00 to 2025-06-16 23:55:00 UTC" in text


def test_no_instrument_is_called_faulty_where_the_line_may_be_the_cause(printed):
    doubted = replace(sample("phases"), status="ambiguous", findings=(Finding("rival_cause", "A tap."),))
    assert "FAULTY" not in printed(doubted) and "SUSPECT" in row(printed(doubted), "VT at OAK")[1]


def test_what_the_data_does_not_carry_is_marked(printed):
    phases = replace(sample("phases").estimate.phases, prior_only=("r0_ohm",))
    text = printed(with_estimate(sample("phases"), phases=phases, unconfirmed=("r_ohm",)))
    assert [row(text, label)[-1] for label in ("R (Ω)", "R0 (Ω)")] == ["unconfirmed", "only assumed"]
    assert text.count("only assumed") == 1 and "temperature swung" not in text
    assert row(printed(sample("healthy")), "X (Ω)")[-1].startswith("change to 42.0")
    assert "change to" not in printed(with_estimate(sample("healthy"), unconfirmed=("x_ohm",)))


def test_a_declared_reactor_is_shown_against_its_rating(printed):
    declared, found, *_ = row(printed(sample("reactor")), "Reactor at OAK (Mvar)")
    assert (float(declared), float(found)) == (40, pytest.approx(40, rel=0.05))


def test_microseconds_say_that_the_frequency_is_assumed(printed):
    assert sample("clock").estimate.frequency_assumed
    times = re.findall(r"µs[^;#]{0,50}", " ".join(printed(sample("clock")).split()))
    assert times and all("60 Hz" in each for each in times)


def test_weak_data_clears_no_instrument(printed):
    text = printed(sample("insufficient_data"))
    assert "clear no instrument" in text and text.count("unconfirmed") == 3


def test_a_mismatch_prints_its_remedy_and_no_table(printed):
    text = printed(sample("model_mismatch"))
    assert "raise --alpha" in text and "─" not in text


def test_a_window_that_does_not_fit_has_no_figures(printed):
    first, *others = sample("windows").windows
    text = printed(replace(sample("windows"), windows=(replace(first, status="model_mismatch"), *others)))
    rows = [line for line in text.splitlines() if re.match(r"2026-01-0\d 00:00:00 [a-z]", line)]
    assert rows[0].endswith("model mismatch")
    # The sending CT reads 1% low on the last day.
    assert float(rows[-1].split()[4].rstrip("%")) == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("kind", ["phases", "reactor", "windows", "clock"])
def test_names_stay_text(kind, printed):
    text = printed(
        replace(sample(kind), terminals={"s": Terminal(station="[red]\x1b[2J"), "r": Terminal(station=":x:")})
    )
    assert "\x1b" not in text and "VT at [red]\\x1b[2J" in text and "VT at :x:" in text
