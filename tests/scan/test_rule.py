"""eps and the zero regions' clusters, against scikit-learn's DBSCAN."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from sklearn.cluster import DBSCAN

from pmucal_gpu.scan import dbscan
from pmucal_gpu.scan.rule import largest_gap


def joins_all(points, radius):
    return set(DBSCAN(eps=radius, min_samples=3, algorithm="kd_tree").fit_predict(points[:, None])) == {0}


@given(st.lists(st.integers(-1000, 1000), min_size=2, max_size=7))
def test_eps_is_the_least_radius_at_which_dbscan_joins_the_inliers(millionths):
    assume(any(millionths))
    inliers = np.array(millionths) * 1e-6
    (eps,) = largest_gap(np.pad(inliers, (0, 7 - len(inliers)))[:, None])
    assert joins_all(np.append(inliers, 0), eps * (1 + 1e-9))
    assert not joins_all(np.append(inliers, 0), eps * (1 - 1e-9))


def test_the_sorting_network_sorts():
    values = np.random.default_rng(0).integers(-4, 5, (7, 20_000)).astype(float)
    points = np.sort(np.vstack([values, np.zeros(20_000)]), axis=0)
    assert np.array_equal(largest_gap(values), np.diff(points, axis=0).max(axis=0))


def partition(labels):
    return {tuple(np.flatnonzero(labels == label)) for label in set(labels)}


@given(st.integers(0, 1000), st.integers(1, 300))
def test_clusters_are_scikit_learns(seed, count):
    points = np.random.default_rng(seed).integers(0, 14, (count, 3)).astype(float)
    expected = partition(DBSCAN(eps=1.8, min_samples=1).fit_predict(points))
    assert partition(dbscan.by_tree(points, 1.8)) == expected
    assert partition(dbscan.cluster(points, 1.8)) == expected


@pytest.mark.parametrize("works", [True, False])
def test_cuml_is_used_only_where_a_fit_succeeds(works, no_gpu, monkeypatch):
    fitted = []

    def cuml_dbscan(*, eps, min_samples, max_mbytes_per_batch, output_type):
        def fit_predict(points):
            if not works:
                raise RuntimeError("CUDA driver version is insufficient")
            fitted.append(len(points))
            return DBSCAN(eps=eps, min_samples=min_samples).fit_predict(points)

        return SimpleNamespace(fit_predict=fit_predict)

    monkeypatch.setitem(sys.modules, "cuml.cluster", SimpleNamespace(DBSCAN=cuml_dbscan))
    monkeypatch.setitem(sys.modules, "cuml", SimpleNamespace())
    monkeypatch.setattr(dbscan, "_FEW_POINTS", 4)
    points = np.array([[0.0, 0, 0], [5, 5, 5], [1, 1, 1], [5, 5, 6], [20, 0, 0]])
    assert dbscan.cluster(points, 1.8, on_gpu=True).tolist() == [0, 1, 0, 1, 4]
    assert (5 in fitted) == works
    obstacle = dbscan.cuml_obstacle()
    assert obstacle is None if works else obstacle.endswith("points (CUDA driver version is insufficient)")
