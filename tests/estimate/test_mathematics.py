"""The estimate's building blocks against finite differences, SciPy and sampling."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pmucal_gpu.estimate import exact
from pmucal_gpu.estimate.noise import variance_of_mean
from pmucal_gpu.estimate.posterior import weigh
from pmucal_gpu.estimate.priors import FAULT_EFFECT, bias_covariance, patterns
from pmucal_gpu.estimate.sketch import SKETCH_FRAMES, Sketch

seeds = st.integers(0, 2**32 - 1)


@given(seeds, st.sampled_from(["ratio", "offset"]))
def test_derivatives_agree_with_finite_differences(seed, model):
    unknowns = np.random.default_rng(seed).normal(0, [0.05] * 8 + [0.01, 0.1, 1, 0.01])
    differences = [
        (exact.residual_matrix(unknowns + step, model) - exact.residual_matrix(unknowns - step, model)) / 2e-6
        for step in 1e-6 * np.eye(12)
    ]
    np.testing.assert_allclose(exact.residual_derivatives(unknowns, model), differences, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_fault_chances_and_intervals_agree_with_sampling_from_the_prior(seed):
    rng = np.random.default_rng(seed)
    prior = patterns("0.2", ())
    factor = rng.normal(0, 150, (2, 8))
    target = factor @ np.eye(8)[seed] * 0.012
    chance = np.exp(prior.log_weight - np.linalg.slogdet(prior.precision)[1] / 2)
    drawn = rng.choice(len(chance), 400_000, p=chance / chance.sum())
    sizes, faults = rng.normal(0, prior.sd[drawn]), prior.faults[drawn]
    for _ in range(30):
        small = faults & (np.abs(sizes) < prior.limits)
        sizes[small] = rng.normal(0, prior.sd[drawn][small])
    bias = sizes @ FAULT_EFFECT.T
    weights = np.exp(-((bias @ factor.T - target) ** 2).sum(axis=1) / 2)
    weights /= weights.sum()

    posterior = weigh(factor, target, prior)
    np.testing.assert_allclose(posterior.p_fault, weights @ (faults @ FAULT_EFFECT.T > 0), atol=0.07)
    sds = np.sqrt(np.diagonal(posterior.covariance, axis1=1, axis2=2))
    low, high = posterior.bounds(posterior.mean.T, sds.T)
    np.testing.assert_allclose(weights @ ((low < bias) & (bias < high)), 0.94, atol=0.04)


def test_evidence_is_the_density_of_the_data():
    prior = patterns("0.2", ("vs", "vr", "is", "ir"))
    factor = np.random.default_rng(0).normal(0, 900, (8, 8))

    def log_density(target):
        covariances = np.eye(8) + factor @ bias_covariance(prior.sd) @ factor.T
        return np.log(
            [0.8, 0.1] @ np.array([stats.multivariate_normal(cov=c).pdf(target) for c in covariances])
        )

    far, near = np.full(8, 3.0), np.zeros(8)
    gain = weigh(factor, far, prior).log_evidence - weigh(factor, near, prior).log_evidence
    assert gain == pytest.approx(log_density(far) - log_density(near))


@pytest.mark.parametrize("likeness", [0, 0.9])
def test_variance_of_a_mean_allows_for_correlation(likeness):
    rows = np.random.default_rng(1).standard_normal((400, 1000))
    for column in range(1, rows.shape[1]):
        rows[:, column] += likeness * rows[:, column - 1]
    assert 0.85 < variance_of_mean(rows).mean() / rows.mean(axis=1).var() < 1.6


@given(st.integers(100, 3000), st.sampled_from([30, 60]))
def test_sketches_of_overlapping_recordings_share_frames(chunk, rate_hz):
    def sketch(time_s, size):
        time_ns = np.round(time_s * 1e9).astype(np.int64)
        kept = Sketch(time_ns)
        for start in range(0, len(time_ns), size):
            part = time_ns[start : start + size]
            kept.add(part, np.tile(part / 1e9, (4, 1)).astype(complex))
        return kept

    whole, in_chunks = (sketch(np.arange(6000) / 30, size) for size in (6000, chunk))
    rounded_stamps = sketch(np.round(100 + np.arange(200 * rate_hz) / rate_hz, 3), chunk)
    np.testing.assert_array_equal(whole.time_ms, in_chunks.time_ms)
    np.testing.assert_allclose(in_chunks.phasors[0].real, in_chunks.time_ms / 1e3, atol=1e-3)
    assert len(np.intersect1d(whole.time_ms, rounded_stamps.time_ms)) > SKETCH_FRAMES / 6
