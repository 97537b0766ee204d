"""A real day on seven three-phase lines in two loops. Only lines meet at YEW.

ELM - OAK - ASH
 |     |     |
FIR - YEW - PINE
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from benchmarks.real_network import network_line
from pmucal_gpu import Recording, Settings, calibrate
from pmucal_gpu.diagnosis.conclusion import revised
from pmucal_gpu.diagnosis.status import finest
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, PHASES, PHASORS
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.simulate.network import draw_network, record_network
from pmucal_gpu.simulate.nights import night_of
from tests.lines import codes, holds

FRAMES = 288
NIGHT = night_of(0, FRAMES)


@cache
def day():
    return {each[0].name: each for each in record_network(draw_network(7, phases=3), NIGHT, {})}


def line(name, *, faults=None, labels="abc", frames=slice(None), vs_of=None, **settings):
    """`faults` are planted here, as corrections. `vs_of` names the line whose sending VTs this one reads."""
    branch, recording, _ = day()[name]
    phases = recording.store.phases.copy()
    if vs_of:
        phases[0] = day()[vs_of][1].store.phases[0]
    for fault, size in (faults or {}).items():
        channel = CHANNEL_BY_NAME[fault]
        at = PHASORS.index(channel.instrument), PHASES.index(channel.phase) if channel.phase else slice(None)
        phases[at] /= np.exp(1j * size) if channel.is_angle else 1 + size
    vs, vr, i_s, i_r = phases[:, [PHASES.index(label) for label in labels], frames]
    time_s = recording.store.time_ns[frames] / 1e9
    data = Recording.from_arrays(time_s=time_s, vs_kv=vs / 1e3, vr_kv=vr / 1e3, is_a=i_s, ir_a=i_r)
    return network_line(branch, calibrate(data, branch.reference, Settings(grid=3, **settings)))


@cache
def sound(name, phases="auto"):
    return line(name, phases=phases)


def mesh(*changed, positive=()):
    lines = {each.name: each for each in changed}
    return calibrate_network(
        [lines.get(name) or sound(name, "positive" if name in positive else "auto") for name in day()]
    )


def accused(outcome):
    return {
        (name, channel)
        for name, result in outcome.results.items()
        for channel, bias in finest(result.estimate).bias.items()
        if bias.p_fault > 0.9
    }


def statuses(outcome):
    return [result.status for result in outcome.results.values()]


def width(result, channel):
    bias = finest(result.estimate).bias[channel]
    return bias.high - bias.low


@pytest.mark.parametrize("positive", [(), ("ELM-OAK", "FIR-YEW")])
def test_a_sound_network_is_healthy_and_nothing_is_left_out(positive):
    outcome = mesh(positive=positive)
    summary = outcome.summary
    assert (summary.islands, summary.tied_buses, summary.balanced_buses, summary.left_out) == (1, 6, 1, ())
    assert statuses(outcome) == ["healthy"] * 7
    held = [
        holds(bias, day()[name][2].bias[channel])
        for name, result in outcome.results.items()
        for channel, bias in finest(result.estimate).bias.items()
    ]
    assert np.mean(held) >= 0.9
    assert width(outcome.results["OAK-YEW"], "vr_b_mag") < 0.7 * width(sound("OAK-YEW").result, "vr_b_mag")


@pytest.mark.parametrize("positive", [(), ("FIR-YEW", "YEW-PINE")])
@pytest.mark.parametrize("channel", ["is_b_mag", "ir_b_mag"])
def test_a_complete_bus_says_at_which_end_a_ct_fails(channel, positive):
    outcome = mesh(line("OAK-YEW", faults={channel: 0.02}), positive=positive)
    result = outcome.results["OAK-YEW"]
    assert (result.line_by_line.status, result.status) == ("ambiguous", "biased")
    assert (accused(outcome), outcome.summary.left_out) == ({("OAK-YEW", channel)}, ())
    assert result.estimate.phases.bias[channel].value == pytest.approx(0.02, abs=0.003)


def test_elsewhere_the_field_check_names_the_phase():
    outcome = mesh(line("ELM-OAK", faults={"ir_c_mag": 0.02}), line("ASH-PINE", faults={"is_mag": 0.02}))
    checks = {check.line: check for check in outcome.summary.field_checks}
    assert len(outcome.summary.field_checks) == 2
    assert (checks["ELM-OAK"].instrument, checks["ELM-OAK"].bus) in {("is_c", "ELM"), ("ir_c", "OAK")}
    assert (checks["ASH-PINE"].instrument, checks["ASH-PINE"].bus) in {("is", "ASH"), ("ir", "PINE")}


@pytest.mark.parametrize("positive", [(), ("ELM-FIR", "OAK-ASH", "OAK-YEW")])
def test_neighbours_locate_a_whole_set_of_vts(positive):
    outcome = mesh(line("ELM-OAK", faults={"vr_mag": 0.015}), positive=positive)
    assert outcome.results["ELM-OAK"].line_by_line.status == "ambiguous"
    assert accused(outcome) == {("ELM-OAK", f"vr_{phase}_mag") for phase in PHASES}


def test_a_gross_fault_of_one_phase_is_not_put_on_neighbours_without_phases():
    outcome = mesh(line("ELM-OAK", faults={"vr_a_mag": 0.1}), positive=("ELM-FIR", "OAK-ASH", "OAK-YEW"))
    assert (accused(outcome), outcome.summary.left_out) == ({("ELM-OAK", "vr_a_mag")}, ())
    true = day()["OAK-ASH"][2].bias["vs_mag"]
    assert holds(outcome.results["OAK-ASH"].estimate.bias["vs_mag"], true)


def test_lines_with_phases_locate_a_fault_on_a_line_without():
    outcome = mesh(line("ELM-OAK", faults={"vs_mag": 0.01}, phases="positive"))
    assert (accused(outcome), outcome.summary.settled) == ({("ELM-OAK", "vs_mag")}, ("ELM-OAK",))


def test_one_phase_wrong_at_both_ends_is_no_wrong_bus():
    outcome = mesh(line("OAK-ASH", faults={"vs_b_mag": 0.01, "vr_b_mag": 0.01}))
    assert accused(outcome) == {("OAK-ASH", "vs_b_mag"), ("OAK-ASH", "vr_b_mag")}
    assert outcome.summary.left_out == ()


@pytest.mark.parametrize("labels", ["bca", "acb", "cba"])
def test_other_labels_are_named_and_the_fault_keeps_the_lines_own(labels):
    outcome = mesh(line("OAK-YEW", faults={"ir_b_mag": 0.02}, labels=labels))
    own = PHASES[labels.index("b")]
    assert (accused(outcome), outcome.summary.left_out) == ({("OAK-YEW", f"ir_{own}_mag")}, ())
    assert {name for name, result in outcome.results.items() if "phase_labels" in codes(result)} == {
        "OAK-YEW"
    }
    at_oak, _ = (each for each in outcome.results["OAK-YEW"].findings if each.code == "phase_labels")
    first, second, third = labels.upper()
    assert f"its phases A, B and C are {first}, {second} and {third} on ELM-OAK and OAK-ASH" in at_oak.message


@pytest.mark.parametrize(("labels", "words"), [("bca", "120° behind"), ("cab", "120° ahead of")])
def test_other_labels_show_in_the_positive_sequence_too(labels, words):
    outcome = mesh(line("OAK-YEW", labels=labels, phases="positive"))
    assert (statuses(outcome), outcome.summary.left_out) == (["healthy"] * 7, ())
    assert any(words in each.message for each in outcome.results["OAK-YEW"].findings)


@pytest.mark.parametrize(
    ("other", "channel"),
    [({}, "vs_b_mag"), ({"labels": "bca"}, "vs_a_mag"), ({"phases": "positive"}, "vs_mag")],
)
def test_shared_vts_are_one_set(other, channel):
    fault = {"vs_b_mag": 0.03}
    pair = [line("ELM-FIR", faults=fault, vs_of="ELM-OAK", **other), line("ELM-OAK", faults=fault)]
    outcome = calibrate_network(pair)
    assert accused(outcome) == {("ELM-OAK", "vs_b_mag"), ("ELM-FIR", channel)}
    assert not any("no_majority" in codes(result) for result in outcome.results.values())


def test_trust_in_one_phase_carries_to_the_line_that_shares_it():
    fault = {"vs_a_mag": 0.015}
    other = line("ELM-FIR", faults=fault, vs_of="ELM-OAK", labels="bca")
    assert other.result.estimate.phases.bias["vs_c_mag"].p_fault > 0.9
    outcome = calibrate_network([other, line("ELM-OAK", faults=fault, trust=("vs_a",))])
    bias = outcome.results["ELM-FIR"].estimate.phases.bias
    assert bias["vs_c_mag"].p_fault == 0
    assert bias["vr_c_mag"].p_fault > 0.9


def test_two_against_two_in_one_phase_needs_trust():
    def cts(**settings):
        first = line("FIR-YEW", faults={"is_a_mag": 0.02}, **settings)
        others = [line(name, faults={end: 0.02}) for name, end in far_ends.items()]
        return calibrate_network([first, *others])

    far_ends = {"OAK-YEW": "is_a_mag", "YEW-PINE": "ir_a_mag"}
    outcome = cts()
    assert statuses(outcome) == ["ambiguous"] * 3
    assert [set(check.settles) for check in outcome.summary.field_checks] == [set(outcome.results)]
    assert accused(cts(trust=("ir_a",))) == {("FIR-YEW", "is_a_mag"), *far_ends.items()}


def test_recordings_that_overlap_in_part():
    early, late = slice(170), slice(110, None)
    lines = [line(name, frames=late if count % 2 else early) for count, name in enumerate(day())]
    outcome = calibrate_network(lines)
    assert (statuses(outcome), outcome.summary.left_out) == (["healthy"] * 7, ())
    assert outcome.summary.balanced_buses == 1


def test_a_missing_branch_and_a_wrong_label_still_show_on_a_real_day():
    lines = [sound(name) for name in day() if name not in ("FIR-YEW", "ELM-FIR")]
    outcome = calibrate_network([*lines, replace(sound("ELM-FIR"), to_bus="OAK")])
    left_out = {(each.code, each.line, each.bus) for each in outcome.summary.left_out}
    assert left_out == {("unbalanced_bus", None, "YEW"), ("wrong_bus", "ELM-FIR", "OAK")}


@cache
def mixed_and_relabelled():
    changed = line("OAK-YEW", faults={"ir_b_mag": 0.02}, labels="cba"), sound("FIR-YEW", "positive")
    lines = [*changed, sound("ELM-OAK"), sound("YEW-PINE")]
    return lines, calibrate_network(lines).results


@hypothesis_settings(max_examples=5)
@given(st.permutations(range(4)))
def test_the_order_of_the_lines_changes_nothing(order):
    lines, expected = mixed_and_relabelled()
    for name, result in calibrate_network([lines[at] for at in order]).results.items():
        assert (result.status, codes(result)) == (expected[name].status, codes(expected[name]))
        for channel, bias in finest(expected[name].estimate).bias.items():
            assert finest(result.estimate).bias[channel].value == pytest.approx(bias.value, abs=1e-4)


def test_a_revised_result_carries_its_revised_likelihood():
    result = mesh(line("OAK-YEW", faults={"ir_b_mag": 0.02})).results["OAK-YEW"]
    again = revised(result, result.details.summary.likelihood)
    assert (again.status, again.estimate) == ("biased", result.estimate)
