"""The estimate's building blocks against full enumeration, SciPy and sampling."""

from itertools import product

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

from pmucal_gpu import Settings
from pmucal_gpu.estimate.faults import fault_table
from pmucal_gpu.estimate.noise import variance_of_mean
from pmucal_gpu.estimate.posterior import Reading, regimes, weigh
from pmucal_gpu.estimate.sketch import SKETCH_FRAMES, Sketch
from pmucal_gpu.model.recording import Frames

seeds = st.integers(0, 2**32 - 1)
TABLE = fault_table(Settings())


def every_pattern(table):
    """Each pattern's faults, their spreads and its prior chance."""
    every = np.array(list(product([False, True], repeat=len(table.names))))
    every = every[~(every & ~table.possible).any(axis=1)]
    count, clocks = every.sum(axis=1), every[:, table.is_clock].sum(axis=1)
    listed = []
    for regime in regimes(table):
        clocks_allowed = (clocks == 0) | (clocks == 1) & (count <= 4) | (regime.most <= 3)
        faults = every[(regime.fewest <= count) & (count <= regime.most) & clocks_allowed]
        chance = regime.share * np.where(faults, table.chance / (1 - table.chance), 1).prod(axis=1)
        listed.append((faults, np.where(faults, regime.faulty, regime.healthy), chance))
    return [np.concatenate(each) for each in zip(*listed, strict=True)]


@settings(max_examples=30)
@example(seed=0, rows=7, planted=5, sharpness=1e5)
@given(seeds, st.integers(2, 8), st.integers(0, 5), st.sampled_from([100, 1e3, 1e5]))
def test_the_bounded_search_agrees_with_the_full_enumeration(seed, rows, planted, sharpness):
    rng = np.random.default_rng(seed)
    factor = rng.normal(0, sharpness, (rows, len(TABLE.channels)))
    is_faulty = rng.permutation(len(TABLE.names)) < planted
    target = factor @ TABLE.effect @ rng.normal(0, np.where(is_faulty, TABLE.faulty, TABLE.healthy))
    _, sd, chance = every_pattern(TABLE)
    covariance = np.eye(rows) + factor @ TABLE.covariance(sd) @ factor.T
    misfit = np.linalg.solve(covariance, target) @ target + np.linalg.slogdet(covariance)[1]
    log_weight = np.log(chance) - misfit / 2

    bounded, unbounded = (weigh([Reading(factor, target)], TABLE, *beam) for beam in ((), (10**4,)))
    assert bounded.log_evidence == pytest.approx(np.logaddexp.reduce(log_weight), abs=0.02)
    assert unbounded.log_evidence == pytest.approx(np.logaddexp.reduce(log_weight), abs=5e-3)
    np.testing.assert_allclose(bounded.p_fault, unbounded.p_fault, atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_fault_chances_and_intervals_agree_with_sampling_from_the_prior(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(0, 150, (2, 8))
    target = factor @ np.eye(8)[seed] * 0.012
    patterns, spreads, chance = every_pattern(TABLE)
    drawn = rng.choice(len(chance), 200_000, p=chance / chance.sum())
    sd, faults = spreads[drawn], patterns[drawn]
    sizes = rng.normal(0, sd)
    for _ in range(12):
        small = faults & (np.abs(sizes) < TABLE.limits)
        sizes[small] = rng.normal(0, sd[small])
    bias = sizes @ TABLE.effect.T
    weights = np.exp(-((bias @ factor.T - target) ** 2).sum(axis=1) / 2)
    weights /= weights.sum()

    posterior = weigh([Reading(factor, target)], TABLE)
    np.testing.assert_allclose(posterior.p_fault, weights @ (faults @ TABLE.effect.T > 0), atol=0.07)
    sds = np.sqrt(np.diagonal(posterior.covariance, axis1=1, axis2=2))
    low, high = posterior.bounds(posterior.mean.T, sds.T)
    np.testing.assert_allclose(weights @ ((low < bias) & (bias < high)), 0.94, atol=0.04)


def test_evidence_is_the_density_of_the_data():
    table = fault_table(Settings(trust=("vs", "vr", "is", "ir")))
    factor = np.random.default_rng(0).normal(0, 900, (8, 8))
    _, sd, chance = every_pattern(table)

    def log_density(target):
        covariances = np.eye(8) + factor @ table.covariance(sd) @ factor.T
        return np.log(chance @ np.array([stats.multivariate_normal(cov=c).pdf(target) for c in covariances]))

    far, near = np.full(8, 3.0), np.zeros(8)
    gain = (
        weigh([Reading(factor, far)], table).log_evidence - weigh([Reading(factor, near)], table).log_evidence
    )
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
            frames = Frames(part, np.tile(part / 1e9, (4, 1)).astype(complex))
            kept.add(frames.take(kept.wanted(part, np.ones(len(part), bool))))
        return kept

    whole, in_chunks = (sketch(np.arange(6000) / 30, size) for size in (6000, chunk))
    rounded_stamps = sketch(np.round(100 + np.arange(200 * rate_hz) / rate_hz, 3), chunk)
    np.testing.assert_array_equal(whole.time_ms, in_chunks.time_ms)
    np.testing.assert_allclose(in_chunks.phasors[0].real, in_chunks.time_ms / 1e3, atol=1e-3)
    assert len(np.intersect1d(whole.time_ms, rounded_stamps.time_ms)) > SKETCH_FRAMES / 6
