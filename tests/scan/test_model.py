"""H, its pseudo-inverse and the affine map, against finite differences and equation 21 written out."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pmucal_gpu import InputError, Line, Settings, calibrate
from pmucal_gpu.model.channels import SCAN_CHANNELS
from pmucal_gpu.model.line import parameters_pu
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.scan.paper import direct_parameters, jacobian, paper_map
from pmucal_gpu.simulate.plain import PAPER_CASES, Scenario, simulate
from tests.lines import run

LINES = st.builds(
    Line,
    kv=st.sampled_from([138, 345, 765]),
    r_ohm=st.floats(0, 8),
    x_ohm=st.floats(5, 90),
    b_us=st.floats(0, 900),
)


def finite_differences(phasors, step=1e-7):
    def moved(channel, by):
        changed, row = phasors.copy(), channel % 4
        changed[row] *= 1 + by / np.abs(phasors[row]) if channel < 4 else np.exp(1j * by)
        return direct_parameters(changed)

    return np.stack([(moved(c, step) - moved(c, -step)) / (2 * step) for c in range(7)], axis=1)


@given(LINES, st.integers(0, 1000))
def test_h_agrees_with_finite_differences(line, seed):
    phasors = simulate(Scenario(line=line, frames=12, noise=1e-3, seed=seed)).store.per_unit(line)
    h = jacobian(phasors)
    assert h == pytest.approx(finite_differences(phasors), rel=1e-5, abs=1e-6 * np.abs(h).max())


@given(LINES)
def test_equations_7_and_8_recover_a_line(line):
    computed = direct_parameters(simulate(Scenario(line=line, frames=9)).store.per_unit(line))
    assert np.allclose(computed.T, parameters_pu(line), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("frames", [3, 200, 5000])
def test_the_affine_map_is_equation_21(frames):
    scenario = replace(PAPER_CASES["iii"], frames=frames, noise=1e-4)
    store, line = simulate(scenario).store, scenario.reference
    phasors, errors = store.per_unit(line), np.array([0.11, -0.07, 0.19])
    h = jacobian(phasors).transpose(2, 0, 1).reshape(-1, 7)
    column = (np.array(parameters_pu(line)) * (1 + errors) - direct_parameters(phasors).T).ravel()
    reduced = paper_map(store, line).bias_map
    assert reduced.slope @ errors + reduced.offset == pytest.approx(np.linalg.lstsq(h, column)[0], abs=1e-9)
    assert reduced.condition == pytest.approx(np.linalg.cond(h), rel=1e-6)


def test_memory_does_not_grow_with_the_frames():
    def peak(frames):
        store = simulate(Scenario(frames=frames)).store
        tracemalloc.start()
        paper_map(store, Scenario().line)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(200_000) < 1.2 * peak(20_000)


def test_frames_without_current_are_counted_or_refused():
    scenario = PAPER_CASES["ii"]
    frames = simulate(scenario).store
    phasors = frames.phasors.copy()
    phasors[2:, :5] = 0
    assert paper_map(Frames(frames.time_ns, phasors), scenario.reference).frames == 195
    phasors[2:, :-2] = 0
    with pytest.raises(InputError, match="only 2 of 200 frames"):
        paper_map(Frames(frames.time_ns, phasors), scenario.reference)


@pytest.mark.parametrize("case", [f"i-{number}" for number in range(1, 7)])
def test_table_iii_within_the_papers_own_worst_error(case):
    scenario = PAPER_CASES[case]
    result = run(scenario, settings=Settings(method="paper", alpha=0))
    planted = {channel: scenario.bias.get(channel, 0) for channel in SCAN_CHANNELS}
    assert result.estimate is None
    assert result.scan.nodes == 1
    assert result.scan.bias == pytest.approx(planted, abs=0.533e-3)


@pytest.mark.parametrize("axis", "rxb")
def test_the_sensitivity_table_is_what_a_wrong_reference_does(axis):
    scenario, name = PAPER_CASES["ii"], {"r": "r_ohm", "x": "x_ohm", "b": "b_us"}[axis]
    line, settings = scenario.reference, Settings(method="paper", alpha=0)
    before = calibrate(simulate(scenario), line, settings).scan
    after = calibrate(simulate(scenario), replace(line, **{name: 1.1 * getattr(line, name)}), settings).scan
    moved = {channel: after.bias[channel] - before.bias[channel] for channel in SCAN_CHANNELS}
    assert before.sensitivity[axis] == pytest.approx(moved, abs=1e-10)
