"""Small networks whose lines are named for their buses: "ab" runs from bus a to bus b."""

import zlib
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from benchmarks.accuracy import listed_branches
from benchmarks.network_accuracy import jointly, one_round
from benchmarks.power_flows import solved_branches
from benchmarks.scoring import Score
from pmucal_gpu import Recording, Settings, calibrate
from pmucal_gpu.model.line import parameters_pu, phasor_bases
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.network.joint import calibrate_network
from pmucal_gpu.network.types import NetworkLine
from pmucal_gpu.simulate.plain import PAPER_LINE, Scenario, phasors_between, record
from tests.lines import codes, complex_noise, faulty, holds
from tests.support import outside_data

FRAMES = 300
TIME_NS = np.round(np.arange(FRAMES) / 30 * 1e9).astype(np.int64)


def generator(text):
    return np.random.default_rng(zlib.crc32(text.encode()))


def bus_voltage(bus):
    if bus == "A":
        # Too near bus a for a comparison of two lines to tell them apart.
        return 1.002 * bus_voltage("a")
    if bus == "m":
        # Nothing but the lines from a and to c meets here.
        r, x, b = parameters_pu(PAPER_LINE)
        return (bus_voltage("a") + bus_voltage("c")) / (2 + 1j * b * complex(r, x))
    rng = generator(bus)
    return (1 + rng.uniform(-0.03, 0.03, FRAMES)) * np.exp(1j * rng.uniform(-0.1, 0.1, FRAMES))


def network(names, *, errs=None, shared=(), labels=None, frames=None, trust=None, complete="", noise=3e-4):
    """`errs` multiplies a line's Vs, Vr, Is and Ir. At a bus in `shared`, all lines read one VT."""
    lines = []
    for name in names.split():
        pu = phasors_between(PAPER_LINE, bus_voltage(name[0]), bus_voltage(name[1]))
        pu = pu * np.reshape((errs or {}).get(name, (1, 1, 1, 1)), (4, -1))
        for row in range(4):
            source = f"VT {name[row]}" if row < 2 and name[row] in shared else f"{name} {row}"
            pu[row] += noise * complex_noise(generator(source), FRAMES)
        kept = (frames or {}).get(name, slice(None))
        data = Recording(Frames(TIME_NS[kept], (pu * np.array(phasor_bases(PAPER_LINE))[:, None])[:, kept]))
        result = calibrate(data, PAPER_LINE, Settings(grid=3, trust=(trust or {}).get(name, ())))
        start, end = (labels or {}).get(name, name[:2])
        lines.append(
            NetworkLine(
                name=name,
                from_bus=start,
                to_bus=end,
                result=result,
                from_complete=start in complete,
                to_complete=end in complete,
            )
        )
    return calibrate_network(lines)


def accused(outcome):
    return {(name, channel) for name, result in outcome.results.items() for channel in faulty(result)}


def statuses(outcome):
    return [result.status for result in outcome.results.values()]


def left_out(outcome):
    return {(item.code, item.line, item.bus) for item in outcome.summary.left_out}


VS_HIGH, VR_HIGH = (1.01, 1, 1, 1), (1, 1.01, 1, 1)


@pytest.mark.parametrize("noise", [0, 3e-4])
def test_one_neighbour_locates_a_voltage_fault(noise):
    outcome = network("ab bc", errs={"ab": VR_HIGH}, noise=noise)
    result = outcome.results["ab"]
    assert (result.line_by_line.status, statuses(outcome)) == ("ambiguous", ["biased", "healthy"])
    assert accused(outcome) == {("ab", "vr_mag")}
    assert holds(result.estimate.bias["vr_mag"], 1 / 1.01 - 1)
    assert result.estimate.line["x_ohm"].value == pytest.approx(PAPER_LINE.x_ohm, rel=2e-3)
    assert (outcome.summary.settled, outcome.summary.left_out) == (("ab",), ())


def test_a_clock_is_located():
    turn = np.exp(0.02j)
    outcome = network("ab bc ca", errs={"ab": (turn, 1, turn, 1)})
    assert outcome.results["ab"].estimate.explanations[0].faults == ("clock_s",)
    assert accused(outcome) == {("ab", "vs_ang"), ("ab", "is_ang")}


def test_parallel_lines_and_separate_islands():
    outcome = network("ab ab2 xy yz pq", errs={"ab2": VS_HIGH, "yz": VR_HIGH, "pq": VS_HIGH})
    assert accused(outcome) == {("ab2", "vs_mag"), ("yz", "vr_mag")}
    assert (outcome.summary.islands, outcome.results["pq"].status) == (3, "ambiguous")
    assert [check.settles for check in outcome.summary.field_checks] == [("pq",)]


def test_a_shared_vt_is_one_instrument():
    outcome = network("ab ac", errs={"ab": VS_HIGH, "ac": VS_HIGH}, shared="a")
    assert accused(outcome) == {("ab", "vs_mag"), ("ac", "vs_mag")}


def test_shared_vts_are_no_witnesses_for_each_other():
    errs = dict.fromkeys(["ab", "ab2"], VS_HIGH)
    outcome = network("ab ab2", errs=errs, shared="ab")
    assert statuses(outcome) == ["ambiguous"] * 2
    assert [check.settles for check in outcome.summary.field_checks] == [("ab", "ab2")]
    trusting = network("ab ab2", errs=errs, shared="ab", trust={"ab": ("vr",)})
    assert accused(trusting) == {("ab", "vs_mag"), ("ab2", "vs_mag")}


@pytest.mark.parametrize("error", [VS_HIGH, (np.exp(0.02j), 1, np.exp(0.02j), 1)])
def test_two_against_two_stays_ambiguous_until_trust_or_a_majority(error):
    errs = {"ab": error, "ac": error}
    outcome = network("ab ac", errs=errs)
    assert statuses(outcome) == ["ambiguous"] * 2
    assert "no_majority" in codes(outcome.results["ab"])
    assert statuses(network("ab ac", errs=errs, trust={"ab": ("vr",)})) == ["biased"] * 2
    assert statuses(network("ab ac bd", errs=errs)) == ["biased", "biased", "healthy"]


@pytest.mark.parametrize(
    ("buses", "count", "ratio"), [("bcdef", 4, 1.03), ("bcdef", 5, 1.02), ("bcdefg", 4, 1.02)]
)
def test_several_vts_that_err_alike_are_outvoted(buses, count, ratio):
    names = list(map("".join, combinations(buses, 2)))
    errs = dict.fromkeys(names[::2][:count], (ratio, 1, 1, 1))
    assert accused(network(" ".join(names), errs=errs)) == {(name, "vs_mag") for name in errs}


def test_one_wrong_ratio_at_both_ends_is_found_by_the_neighbours():
    outcome = network("ab bc cd", errs={"bc": (1.015, 1.015, 1, 1)})
    assert outcome.results["bc"].line_by_line.status == "healthy"
    assert (accused(outcome), left_out(outcome)) == ({("bc", "vs_mag"), ("bc", "vr_mag")}, set())


def test_a_complete_bus_locates_a_current_fault():
    errs = {"am": (1, 1, 1, 1.01)}
    assert statuses(network("am mc", errs=errs)) == ["ambiguous", "healthy"]
    outcome = network("am mc", errs=errs, complete="m")
    assert (accused(outcome), outcome.summary.balanced_buses) == ({("am", "ir_mag")}, 1)


def test_a_bus_wrongly_declared_complete_is_named():
    outcome = network("ab bc", complete="b")
    assert (left_out(outcome), statuses(outcome)) == ({("unbalanced_bus", None, "b")}, ["healthy"] * 2)


def test_overlap_in_part_is_enough_and_none_is_named():
    errs = {"ab": VR_HIGH}
    partly = network("ab bc", errs=errs, frames={"ab": slice(170), "bc": slice(140, None)})
    assert accused(partly) == {("ab", "vr_mag")}
    apart = network("ab bc", errs=errs, frames={"ab": slice(150), "bc": slice(150, None)})
    assert statuses(apart) == ["ambiguous", "healthy"]
    assert {item.code for item in apart.summary.left_out} == {"no_overlap"}


def test_a_wrong_bus_label_is_named_and_spoils_nothing():
    outcome = network("ab ac xy", errs={"ab": VS_HIGH}, labels={"xy": "ay"})
    assert left_out(outcome) == {("wrong_bus", "xy", "a")}
    assert accused(outcome) == {("ab", "vs_mag")}
    assert "wrong_bus" in codes(outcome.results["xy"])


def test_a_third_of_a_turn_at_both_ends_is_a_matter_of_labels():
    turned = np.exp(2j * np.pi / 3) * np.array(VS_HIGH)
    outcome = network("ab ac ad", errs={"ab": turned})
    assert (accused(outcome), left_out(outcome)) == ({("ab", "vs_mag")}, set())
    assert ["phase_labels" in codes(result) for result in outcome.results.values()] == [True, False, False]


def test_a_split_bus_is_tied_in_its_parts():
    outcome = network("ab ac xy xz", errs={"ab": VS_HIGH, "xy": VR_HIGH}, labels={"xy": "ay", "xz": "az"})
    assert {item.code for item in outcome.summary.left_out} == {"split_bus"}
    assert accused(outcome) == {("ab", "vs_mag"), ("xy", "vr_mag")}


def test_a_mismatched_line_is_left_out():
    tapped = np.ones((4, FRAMES))
    tapped[2] += generator("tap").uniform(0, 1, FRAMES)
    outcome = network("ab bc bd", errs={"ab": VR_HIGH, "bd": tapped})
    assert left_out(outcome) == {("model_mismatch", "bd", None)}
    assert statuses(outcome) == ["biased", "healthy", "model_mismatch"]


def test_a_loop_that_does_not_close_is_cut():
    outcome = network("ab bc cA", labels={"cA": "ca"})
    assert {item.code for item in outcome.summary.left_out} == {"loop_conflict"}
    assert statuses(outcome) == ["healthy"] * 3


@pytest.mark.parametrize("noise", [1e-4, 3e-4, 1e-3])
@pytest.mark.parametrize(("name", "channel"), [("8-30", "vr_mag"), ("26-30", "vr_mag"), ("30-38", "vs_mag")])
def test_a_fault_at_bus_30_of_the_118_bus_recordings(name, channel, noise):
    rng, lines = np.random.default_rng(0), []
    for branch in listed_branches(outside_data("ieee118/lines.csv")):
        scenario = Scenario(
            line=branch.line, noise=noise, bias={channel: 0.01} if branch.name == name else {}
        )
        data = record(scenario, np.arange(1800) / 30, branch.true_pu, rng)
        start, end = map(str, branch.buses)
        result = calibrate(data, branch.line, Settings(grid=3))
        lines.append(NetworkLine(name=branch.name, from_bus=start, to_bus=end, result=result))
    outcome = calibrate_network(lines)
    assert (outcome.results[name].line_by_line.status, outcome.results[name].status) == (
        "ambiguous",
        "biased",
    )
    assert (accused(outcome), left_out(outcome)) == ({(name, channel)}, set())


def test_the_39_bus_network_from_pandapower():
    trials = one_round(solved_branches("case39", flows=60), seed=0)
    alone, joint = Score(), Score()
    for trial, result in zip(trials, jointly(trials, balances=True), strict=True):
        alone.add(replace(result, estimate=result.line_by_line.estimate), trial.planted)
        joint.add(result, trial.planted)
    assert joint.held_pct() >= 90
    assert joint.flagged_pct(faulty=False) == 0
    assert joint.flagged_pct(faulty=True) > alone.flagged_pct(faulty=True)
