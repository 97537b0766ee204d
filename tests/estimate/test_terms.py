"""Every term's derivatives against finite differences, on one phase and on three."""

from dataclasses import replace

import numpy as np
import pytest

from pmucal_gpu import Settings
from pmucal_gpu.estimate import daily, steady, steps, suspects
from pmucal_gpu.estimate.fit import Model
from pmucal_gpu.estimate.points import real_parts
from pmucal_gpu.estimate.reactors import reactor_terms
from pmucal_gpu.estimate.reduction import reduce_frames
from pmucal_gpu.model.line import parameters_pu
from pmucal_gpu.simulate.circuit import Reactor
from tests.lines import real_day


def every_term(phasing, bias_model):
    """A model with all the terms that the estimator can use."""
    day = real_day(
        1, kv=500, wet=True, three_phase=True, reactors=(Reactor(end="r", mvar=60, out_hours=(6, 20)),)
    )
    line, settings = day.reference, Settings()
    seen = reduce_frames(day.recording.store, line, phasing)
    points, sizes = seen.points, steady.Sizes.of(*parameters_pu(line))
    count = points.phase_count
    terms = (
        *steady.bias_terms(count, bias_model),
        *steady.line_terms(line, sizes, settings, count),
        *(steady.unbalance_terms(sizes, count) or steady.lone_phase_terms(sizes)),
        *reactor_terms(seen, line),
    )
    model = Model(terms, points, seen.rounding)
    left = model.circuit(model.prior[0]).residuals(points)
    rare = [
        daily.failing_instruments(points),
        daily.varying_load(points, left),
        *daily.rain(points, left, sizes),
    ]
    model = model.having([*daily.daily_terms(points, line, sizes, settings), *rare])
    model = model.having(
        term for each in suspects.candidates(model, line, sizes, settings) for term in each.terms
    )
    return model.having(term for term, _ in steps.movers_of(count, sizes, settings).values())


@pytest.mark.parametrize("is_steady", [False, True])
@pytest.mark.parametrize("bias_model", ["ratio", "offset"])
@pytest.mark.parametrize("phasing", ["positive", "abc"])
def test_derivatives_agree_with_finite_differences(phasing, bias_model, is_steady):
    model = every_term(phasing, bias_model)
    assert {"rain", "reactor_r_switching", "vt_drift", "shunt_load", "series"} <= {
        t.name for t in model.terms
    }
    if is_steady:
        model = replace(model, terms=tuple(term for term in model.terms if term.shapes.shape[-1] == 1))
    rng, (mean, sd), points = np.random.default_rng(0), model.prior, model.points
    values = mean + 0.3 * sd * rng.standard_normal(len(sd))
    circuit = model.circuit(values)

    def residuals(step):
        return real_parts(model.circuit(values + step).residuals(points).reshape(-1, len(points)))

    for term in model.terms:
        step = np.zeros(len(values))
        direction = step[model.columns([term.name])] = 1e-5 * rng.standard_normal(term.size)
        expected = (residuals(step) - residuals(-step)) / 2
        found = np.tensordot(direction, term.derivatives(circuit, points), 1)
        np.testing.assert_allclose(
            found, expected, atol=1e-13 + 1e-7 * abs(expected).max(), err_msg=term.name
        )
        assert abs(expected).max() > 1e-12, term.name


def test_slow_modes_have_the_covariance_of_their_process():
    time_s = np.sort(np.random.default_rng(0).uniform(0, 86_400, 300))
    distance = np.sqrt(3) * np.abs(time_s[:, None] - time_s) / 7200
    centring = np.eye(300) - 1 / 300
    modes = daily.slow_modes(time_s, 7200, least=0.005)
    expected = centring @ ((1 + distance) * np.exp(-distance)) @ centring
    np.testing.assert_allclose(modes.T @ modes, expected, atol=0.02)
