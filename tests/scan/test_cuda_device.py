"""The checks that only a real GPU can make."""

import numpy as np
import pytest
from hypothesis import given

from pmucal_gpu.scan import backends, dbscan
from pmucal_gpu.scan.bench.selftest import self_test
from tests.scan.cubes import STARTS, by_the_book, cubes, random_cube, searched

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not backends.cuda_is_expected(), reason="no NVIDIA GPU")]


def test_the_doctors_self_test_passes():
    assert backends.obstacle("cuda") is None
    assert {check.failure for check in self_test("cuda")} == {None}


@given(cubes(), STARTS)
def test_each_search_returns_the_rules_node(cube, start):
    for search in ("exhaustive", "pruned", "dense"):
        assert searched(cube, "cuda", search, start) == by_the_book(cube)


def test_more_than_four_billion_nodes():
    cube = random_cube(0, shape=(1701, 1701, 1701))
    assert searched(cube, "cuda", "exhaustive") == searched(cube, "numpy", "pruned", "guess")


def test_cuml_finds_the_cpus_clusters():
    pytest.importorskip("cuml")
    assert dbscan.cuml_obstacle() is None
    points = np.random.default_rng(0).integers(0, 30, (1500, 3)).astype(float)
    assert np.array_equal(dbscan.cluster(points, 1.8, on_gpu=True), dbscan.cluster(points, 1.8))
