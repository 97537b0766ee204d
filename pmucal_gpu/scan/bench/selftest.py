"""Every search of a backend, compared with the rule applied to each node in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.scan.backends import BackendName, make_kernel
from pmucal_gpu.scan.backends.cuda_kernel import cuda_kernel
from pmucal_gpu.scan.bias_map import BiasMap, Equations, equations_of
from pmucal_gpu.scan.cube import Cube, places_in
from pmucal_gpu.scan.paper import paper_equations, paper_map
from pmucal_gpu.scan.plan import Plan, searches_of
from pmucal_gpu.scan.rule import Score
from pmucal_gpu.scan.search import execute
from pmucal_gpu.simulate.plain import PAPER_CASES, simulate


@dataclass(frozen=True)
class Check:
    backend: BackendName
    search: str
    case: str
    # What went wrong, or None if the node and its score are the rule's to the last bit.
    failure: str | None


def self_test(backend: BackendName) -> Iterator[Check]:
    yield Check(backend, "exhaustive", "node indices past 2³²", _far_corner(backend))
    for name, cube, equations in _cases():
        scores = cube.scores(places_in(cube.shape))
        expected = scores.best()
        # From node 0 nearly every node passes a kernel's filters; from the runner-up only the best may.
        starts = cube.score(0), scores.take(scores.nodes != expected.node).best() if cube.nodes > 1 else None
        for search in searches_of(backend):
            plan = Plan(cube, backend, search)
            found = (execute(plan, equations, start=start).best for start in starts)
            yield Check(backend, search, name, _failure(found, expected))
        if backend == "cuda":
            walked = _in_longest_rows(cube, min(starts[0], starts[1] or expected))
            yield Check(backend, "exhaustive", f"{name}, in long rows", _failure(walked, expected))


def _cases() -> Iterator[tuple[str, Cube, Equations]]:
    for name in ("ii", "iii", "iv"):
        scenario = replace(PAPER_CASES[name], frames=20, noise=1e-5)
        store, line = simulate(scenario).store, scenario.reference
        cube = Cube(paper_map(store, line).bias_map, (33, 47, 101), 0.2, 1e-3)
        yield f"the paper's Case {name.upper()}", cube, paper_equations(store, line)
    slope, offset = cube.bias_map.slope, cube.bias_map.offset
    variants = {
        "a single node": replace(cube, shape=(1, 1, 1)),
        "a ragged grid": replace(cube, shape=(3, 2, 4099)),
        "a huge tolerance": replace(cube, shape=(20, 31, 42), tolerance=10.0),
        "no inlier anywhere": replace(cube, bias_map=BiasMap(slope, offset + 5, 1.0)),
        "ties along a dead axis": replace(cube, bias_map=BiasMap(slope * [0, 1, 1], offset, 1.0)),
    }
    # The compiled kernels have a loop for each number of outliers.
    for outliers in range(7):
        biased = BiasMap(slope, (np.arange(7) < outliers) - slope @ [0.05, -0.03, 0.01], 1.0)
        variants[f"{outliers} outliers"] = Cube(biased, (9, 40, 150), 0.2, 5e-3)
    for name, variant in variants.items():
        yield name, variant, equations_of(variant.bias_map)


def _far_corner(backend: BackendName) -> str | None:
    slope = np.cos(np.arange(21.0) ** 2).reshape(7, 3)
    cube = Cube(BiasMap(slope, -slope @ np.full(3, 0.1995), 1.0), (10001, 10001, 10001), 0.2, 1e-3)
    shape = (19, 23, 45)
    corner = np.subtract(cube.shape, shape)[:, None]
    found = (make_kernel(backend, cube).best_in(corner, shape, start) for start in [cube.score(0)])
    return _failure(found, cube.scores(corner + places_in(shape)).best())


def _in_longest_rows(cube: Cube, start: Score) -> Iterator[Score]:
    yield cuda_kernel(cube, longest_rows=True).best_in(np.zeros((3, 1), np.int64), cube.shape, start)


def _failure(searches: Iterator[Score], expected: Score) -> str | None:
    """Each search runs as its score is asked for, so its error is caught here."""
    try:
        wrong = next((found for found in searches if found != expected), None)
    except PmucalError as error:
        return str(error)
    return f"returned {wrong}, and the rule gives {expected}" if wrong else None
