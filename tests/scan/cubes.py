"""Random cubes, degenerate ones among them, and the rule written a second time to judge them."""

import numpy as np
from hypothesis import strategies as st

from pmucal_gpu.scan.bias_map import BiasMap, equations_of
from pmucal_gpu.scan.cube import Cube, places_in
from pmucal_gpu.scan.plan import Plan
from pmucal_gpu.scan.rule import Score
from pmucal_gpu.scan.search import execute

KINDS = ("plain", "healthy", "dead axis", "rank one", "all zero", "lattice", "far away", "steep", "outside")
STARTS = st.sampled_from(["node 0", "runner-up", "guess"])


def random_cube(seed, kind="plain", shape=(9, 10, 37), tolerance=1e-2):
    rng = np.random.default_rng(seed)
    slope = rng.normal(size=(7, 3)) * 10 ** rng.uniform(-2, 0, (7, 3))
    planted = rng.normal(0, 0.02, 7) * (rng.random(7) < 0.4) * (kind != "healthy")
    truth = rng.uniform(-0.2, 0.2, 3) * (3 if kind == "outside" else 1)
    if kind == "dead axis":
        slope[:, rng.integers(3)] = 0
    elif kind == "rank one":
        slope = np.outer(slope[:, 0], slope[0])
    elif kind == "all zero":
        slope *= 0
    elif kind == "steep":
        slope *= 1e4
    offset = planted - slope @ truth + (5 if kind == "far away" else 0)
    if kind == "lattice":
        # Whole multiples of the tolerance: ties everywhere, and biases exactly on the boundary.
        steps = np.maximum(np.array(shape) - 1, 1)
        whole = rng.integers(-1, 2, (7, 4)) * 2.0**-10
        return Cube(BiasMap(whole[:, :3] * steps * 2, whole[:, 3], 1.0), shape, 0.25, 2.0**-10)
    return Cube(BiasMap(slope, offset, 1.0), shape, 0.2, tolerance)


def cubes(longest=40):
    side = st.integers(1, longest)
    tolerances = st.sampled_from([1e-9, 1e-3, 5e-3, 3e-2, 100.0])
    return st.builds(
        random_cube, st.integers(0, 2**32), st.sampled_from(KINDS), st.tuples(side, side, side), tolerances
    )


def by_the_book(cube, rank=0, places=None):
    """Steps 4 to 6 of the rule at every node, or at `places`, sharing only the biases with the product."""
    places = places_in(cube.shape) if places is None else places
    biases, nodes = cube.biases(places), np.ravel_multi_index(places, cube.shape)
    inside = np.abs(biases) <= cube.tolerance
    points = np.sort(np.vstack([np.where(inside, biases, np.nan), np.zeros(len(nodes))]), axis=0)
    eps = np.nan_to_num(np.diff(points, axis=0)).max(axis=0)
    outliers = 7 - inside.sum(axis=0)
    at = np.lexsort((nodes, eps, outliers))[min(rank, len(nodes) - 1)]
    return Score(int(outliers[at]), float(eps[at]), int(nodes[at]))


def searched(cube, backend, search, start="node 0"):
    first = by_the_book(cube, 1) if start == "runner-up" else cube.score(0) if start == "node 0" else None
    return execute(Plan(cube, backend, search), equations_of(cube.bias_map), start=first).best
