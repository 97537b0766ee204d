"""Every search of a backend, compared with the rule applied to each node in turn."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.scan.backends import BackendName, make_kernel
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
    for name, cube, equations in _cases():
        scores = cube.scores(places_in(cube.shape))
        expected = scores.best()
        # From node 0 nearly every node passes a kernel's filters; from the runner-up only the best may.
        starts = cube.score(0), scores.take(scores.nodes != expected.node).best() if cube.nodes > 1 else None
        for search in searches_of(backend):
            plan = Plan(cube, backend, search)
            try:
                found = [execute(plan, equations, start=start).best for start in starts]
                failure = next(filter(None, (_difference(best, expected) for best in found)), None)
            except PmucalError as error:
                failure = str(error)
            yield Check(backend, search, name, failure)
    yield Check(backend, "exhaustive", "node indices past 2³²", _far_corner(backend))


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
    try:
        found = make_kernel(backend, cube).best_in(corner, shape, cube.score(0))
    except PmucalError as error:
        return str(error)
    return _difference(found, cube.scores(corner + places_in(shape)).best())


def _difference(found: Score, expected: Score) -> str | None:
    return None if found == expected else f"returned {found}, and the rule gives {expected}"
