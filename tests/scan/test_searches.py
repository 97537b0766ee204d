"""Every backend and search returns the rule's node, to the last bit."""

import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings

from pmucal_gpu import Line, Settings, calibrate
from pmucal_gpu.scan.backends import numba_loops
from pmucal_gpu.scan.bench.selftest import self_test
from pmucal_gpu.scan.cube import places_in
from tests.scan.cubes import KINDS, STARTS, by_the_book, cubes, random_cube, searched
from tests.support import outside_data

ON_CPU = [
    ("numpy", "exhaustive"),
    ("numpy", "dense"),
    ("numpy", "pruned"),
    ("numba", "exhaustive"),
    ("numba", "pruned"),
]
ON_GPU = [("cuda", "exhaustive"), ("cuda", "dense"), ("cuda", "pruned")]


@settings(max_examples=200)
@given(cubes(), STARTS)
def test_each_search_returns_the_rules_node(cube, start):
    expected = by_the_book(cube)
    assert {pair: searched(cube, *pair, start) for pair in ON_CPU} == dict.fromkeys(ON_CPU, expected)


@settings(max_examples=80)
@given(cubes(longest=260))
def test_pruned_equals_exhaustive_on_finer_grids(cube):
    expected = searched(cube, "numba", "exhaustive")
    assert searched(cube, "numpy", "pruned", "guess") == expected
    assert searched(cube, "numba", "pruned") == expected


@pytest.mark.parametrize("backend", ["numpy", "numba"])
def test_the_doctors_self_test_passes(backend):
    assert {check.failure for check in self_test(backend)} == {None}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tolerance", [1e-3, 100.0])
def test_pruning_a_billion_nodes_needs_little_memory_and_beats_nodes_near_and_far(kind, tolerance):
    cube = random_cube(1, kind, (1001, 1001, 1001), tolerance)
    searched(random_cube(1), "numba", "pruned")
    tracemalloc.start()
    try:
        best = searched(cube, "numba", "pruned", "guess")
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    around = cube.places(np.array([best.node])) + places_in((21, 21, 21)) - 10
    rivals = np.hstack([around.clip(0, 1000), 40 * places_in((26, 26, 26))])
    assert best == by_the_book(cube, places=rivals)


@pytest.mark.parametrize("kind", ["plain", "healthy", "steep", "outside"])
def test_no_node_in_a_billion_beats_the_pruned_winner(kind):
    cube = random_cube(1, kind, (1001, 1001, 1001), 1e-3)
    assert searched(cube, "numba", "pruned", "guess") == searched(cube, "numba", "exhaustive", "guess")


@pytest.mark.parametrize(("backend", "search"), ON_CPU + ON_GPU)
def test_the_papers_cases_give_the_published_rule(backend, search, request):
    if backend == "cuda":
        request.getfixturevalue("device")
    # A dense search pays for every frame, so it takes the middle of the same grid, which holds each answer.
    grid, alpha = (47, 0.092) if search == "dense" else (101, 0.2)
    for name, case in json.loads(outside_data("paper/expected.json").read_text()).items():
        chosen = Settings(method="paper", grid=grid, alpha=alpha, backend=backend, search=search)
        scan = calibrate(outside_data("paper") / name, Line(kv=case["kv"], **case["reference"]), chosen).scan
        expected = case["paper_rule_at_grid_101"]
        assert (scan.backend, scan.search, scan.nodes) == (backend, search, grid**3)
        assert scan.inliers == expected["inliers"]
        assert scan.eps == pytest.approx(expected["eps"], rel=2e-3)
        assert scan.line_error_pct == pytest.approx(expected["line_error_pct"], abs=1e-9)


def test_the_numba_kernel_is_vectorised():
    kernel = numba_loops.compile_kernel(cache=False)
    assembly = kernel.inspect_asm(kernel.signatures[0])
    packed = ("fmadd132ps", "fmadd213ps", "fmadd231ps", "mulps", ".4s")
    assert np.sum([assembly.count(name) for name in packed]) >= 7 * 7
