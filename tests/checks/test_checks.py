import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import Line, Recording, calibrate
from pmucal_gpu.checks import check_conventions
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.model.line import base_amps, base_volts
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.simulate.plain import Scenario, simulate
from tests.io.exports import (
    LINE,
    ONE_END,
    PLAIN,
    SECONDS,
    TRUE,
    assert_holds,
    both_columns,
    codes,
    end_columns,
    message,
    phasors,
    plain_rows,
    read,
    rows_of,
    write,
    write_ends,
)
from tests.support import outside_data

ROOT_3 = math.sqrt(3)
ROLL = np.exp(2j * np.pi / 3)
FIELD_LINE = Line(kv=345, r_ohm=1.5, x_ohm=28, b_us=360)
BIASED = phasors(600, noise=3e-4, bias={"vs_mag": 0.02, "ir_mag": -0.015, "vr_ang": 0.01, "ir_ang": 0.01})


def recorded(values, factors=(1, 1, 1, 1)):
    time_ns = np.round(np.arange(values.shape[1]) * 1e9 / 30).astype(np.int64)
    return Recording(Frames(time_ns, values * np.array(factors)[:, None]))


def late(values, lag):
    """With the receiving end stamped `lag` frames late."""
    shifted = values.copy()
    shifted[1::2] = np.roll(values[1::2], lag, axis=1)
    return shifted[:, abs(lag) : -abs(lag)]


def mismatches(recording):
    return " ".join(f"{f.code}: {f.message}" for f in recording.findings if f.level == "mismatch")


@settings(max_examples=150)
@given(
    kv=st.sampled_from([69, 138, 345, 765]),
    length=st.floats(0.02, 1),
    charged=st.booleans(),
    load=st.sampled_from(["varied", "swing", "flat"]),
    frames=st.sampled_from([4, 50, 300]),
    noise=st.sampled_from([0, 1e-4, 1e-3]),
    bias=st.dictionaries(st.sampled_from(CHANNELS), st.floats(-0.025, 0.025), max_size=3),
    errors=st.tuples(*[st.floats(-20, 20)] * 3),
    swapped=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_good_data_is_left_alone(kv, length, charged, load, frames, noise, bias, errors, swapped, seed):
    km = length * kv / 2
    line = Line(kv=kv, r_ohm=0.04 * km, x_ohm=0.38 * km, b_us=4 * km * charged)
    scenario = Scenario(
        line=line, load=load, frames=frames, noise=noise, bias=bias, line_error_pct=errors, seed=seed
    )
    values = simulate(scenario).store.phasors[[1, 0, 3, 2] if swapped else [0, 1, 2, 3]]
    checked = check_conventions(recorded(values), scenario.reference)
    assert codes(checked) <= {"possible_time_offset"}
    assert_holds(checked, values)


@pytest.mark.parametrize(
    ("factors", "code", "words"),
    [
        ((ROOT_3, ROOT_3, 1, 1), "line_to_line", "divided by √3"),
        ((1, 1, 1, -1), "current_flipped", "receiving current"),
        ((1, 1, -1, 1), "current_flipped", "sending current"),
        ((ROOT_3, ROOT_3, -1, -1), "current_flipped", "Both currents"),
    ],
)
def test_conventions_are_mended_and_named(factors, code, words):
    checked = check_conventions(recorded(BIASED, factors), LINE)
    assert_holds(checked, BIASED)
    assert words in message(checked, code)


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ((1, 1, 10, 1), "scaling: Is reads too high by a factor of 10,"),
        ((1, 0.1, 1, 1), "scaling: Vr reads too low by a factor of 10,"),
        ((ROOT_3, 1, 1, 1), "scaling: Vs reads too high by a factor of √3"),
        ((1, 1, 1, 1 / ROOT_3), "scaling: Ir reads too low by a factor of √3"),
        ((1, 1, 1, 0.75), "CT tap"),
        ((1, 1, 10, 10), "scaling: Both currents read too high"),
        ((10, 10, 1, 1), "scaling: The voltages"),
        ((1, ROLL, 1, ROLL), "wiring: Against the sending end, Vr and Ir are turned by +120°"),
        ((1, 1, 1 / ROLL, 1), "wiring: Is is turned by -120°"),
        ((1, -1, 1, 1), "wiring: Vr is turned by +180°"),
        ((1, 1, 1, 2j), "not_one_line"),
    ],
)
def test_gross_faults_are_named_and_are_no_bias(factors, words):
    recording = recorded(BIASED, factors)
    assert words in mismatches(check_conventions(recording, LINE))
    assert calibrate(recording, LINE).status == "model_mismatch"


@pytest.mark.parametrize(
    ("factor", "words"),
    [
        (0.5, "the total"),
        (1e-3, "in mS"),
        (1e-6, "in S:"),
        (1e3, "in nS"),
        (345**2 / 1e8, "in mS or per unit"),
    ],
)
def test_a_reference_b_that_is_half_or_in_another_unit(factor, words):
    checked = check_conventions(recorded(BIASED), replace(LINE, b_us=LINE.b_us * factor))
    assert words in mismatches(checked)
    assert "outside the cube" in mismatches(checked)


@pytest.mark.parametrize("lag", [1, -1, 4, -30])
@pytest.mark.parametrize("load", ["varied", "swing"])
def test_a_time_offset_is_named_and_undone(lag, load):
    values = phasors(600, load=load, noise=1e-4, bias={"is_mag": 0.01})
    checked = check_conventions(recorded(late(values, lag)), LINE)
    start = abs(lag) + max(-lag, 0)
    assert_holds(checked, values[:, start : start + 600 - 3 * abs(lag)], {"unpaired": abs(lag)})
    assert f"too {'late' if lag > 0 else 'early'}" in message(checked, "time_offset")


def test_a_time_offset_in_a_long_recording():
    values = phasors(40_000)
    assert_holds(check_conventions(recorded(late(values, 1)), LINE), values[:, 1:-2], {"unpaired": 1})


def test_on_a_steady_load_a_time_offset_is_named_as_possible():
    values = phasors(600, load="flat", noise=1e-4) * np.exp(2j * np.pi * 0.01 * np.arange(600) / 30)
    assert "0.24°" in message(check_conventions(recorded(late(values, 1)), LINE), "possible_time_offset")
    clock_error = np.exp(1j * np.radians([0, 1, 0, 1]))
    assert not check_conventions(recorded(values, clock_error), LINE).findings


def test_faults_planted_on_a_field_line():
    values = read(outside_data("field/line_4_6.csv"), line=FIELD_LINE).store.phasors
    assert not check_conventions(recorded(values), FIELD_LINE).findings
    assert "1 frame (33 ms) too late" in message(
        check_conventions(recorded(late(values, 1)), FIELD_LINE), "time_offset"
    )
    assert_holds(check_conventions(recorded(values, (1, 1, -1, 1)), FIELD_LINE), values)
    assert "the total" in mismatches(check_conventions(recorded(values), replace(FIELD_LINE, b_us=180)))


@pytest.mark.parametrize("columns", [[2], [8], [2, 6], [2, 4, 6, 8]])
@pytest.mark.parametrize(
    "values", [TRUE, TRUE * np.exp(-1j * np.angle(TRUE[0]) + 0.01j)], ids=["turning", "fixed"]
)
def test_radians_under_a_heading_of_degrees(tmp_path, columns, values):
    table = [
        [math.radians(c) if at in columns else c for at, c in enumerate(row)]
        for row in plain_rows(values=values)
    ]
    recording = read(write(tmp_path / "a.csv", PLAIN, *table))
    assert all(repr(PLAIN[at]) in message(recording, "angle_unit") for at in columns)
    assert_holds(recording, values)


def test_small_angles_in_degrees_stay_degrees(tmp_path):
    values = phasors(line=replace(LINE, x_ohm=10))
    values = values * np.exp(-1j * np.angle(values[1]))
    for header in (PLAIN, [name.removesuffix("_deg") for name in PLAIN]):
        assert_holds(
            read(write(tmp_path / "a.csv", header, *plain_rows(values=values)), line=replace(LINE, x_ohm=10)),
            values,
        )


def test_unstated_units_that_differ_between_channels(tmp_path):
    columns = both_columns(kv=False)
    columns[3], columns[4] = np.radians(columns[3]), columns[4] / 1e3
    recording = read(write(tmp_path / "a.csv", [name[:6] for name in PLAIN], *rows_of(SECONDS, *columns)))
    assert_holds(recording)
    assert "radians, since no unit is stated: 'is_ang'" in message(recording, "angle_unit")


@pytest.mark.parametrize(
    "sizes", [(1e3, 1e3), (base_volts(LINE), base_amps(LINE))], ids=["kV and kA", "per unit"]
)
def test_unstated_magnitudes(tmp_path, sizes):
    values = TRUE / np.repeat(sizes, 2)[:, None]
    assert_holds(
        read(
            write(
                tmp_path / "a.csv", [n[:6] for n in PLAIN], *rows_of(SECONDS, *both_columns(values, kv=False))
            )
        )
    )


def test_angles_that_are_unwrapped_or_near_180_degrees(tmp_path):
    values = TRUE * np.exp(1j * (np.pi + 0.3 * np.arange(TRUE.shape[1])))
    columns = both_columns(values, deg=False)
    columns[1::2] = np.unwrap(columns[1::2])
    assert_holds(
        read(write(tmp_path / "a.csv", [name[:6] for name in PLAIN], *rows_of(SECONDS, *columns))), values
    )


def test_one_ends_file_may_be_line_to_line(tmp_path):
    values = TRUE * np.array([[1], [ROOT_3], [1], [1]])
    recording = read(
        *write_ends(tmp_path, *(rows_of(SECONDS, *end_columns(end, values)) for end in (0, 1)), ONE_END)
    )
    assert_holds(recording)
    assert "receiving voltage" in message(recording, "line_to_line")


def test_frozen_values_and_a_line_switched_out_are_dropped_and_counted(tmp_path):
    values = phasors(900, noise=1e-4)
    values[1, 100:160] = values[1, 99]
    values[2:, 500:700] = 0.01 * np.exp(1j * np.arange(200)) * np.linspace(1, 2, 200)
    result = calibrate(write(tmp_path / "a.csv", PLAIN, *plain_rows(np.arange(900) / 30, values)), LINE)
    assert (result.status, result.frames.dropped) == ("healthy", {"frozen": 60, "switched_out": 200})
