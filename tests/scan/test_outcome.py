"""What a scan chooses, refuses and reports."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from pmucal_gpu import InputError, Settings, calibrate
from pmucal_gpu.scan import run_scan
from pmucal_gpu.scan.cube import places_in
from pmucal_gpu.simulate.plain import PAPER_CASES, PAPER_LINE
from tests.lines import codes, run
from tests.scan.cubes import cubes

pytestmark = pytest.mark.usefixtures("no_gpu")


def scanned(case="ii", scenario=None, **choices):
    return run(PAPER_CASES[case], settings=Settings(method="paper", **choices), **(scenario or {}))


def test_case_ii_is_solved_on_the_automatic_grid():
    result = scanned()
    assert (result.status, result.scan.regions[0].outliers, codes(result)) == ("biased", ("is_mag",), set())
    assert result.verdict == "The best node corrects Is magnitude by +0.01000 pu."
    assert result.scan.line_error_pct == pytest.approx({"r": -2, "x": 0, "b": 0}, abs=0.05)
    for axis, nodes in zip("rxb", result.scan.grid, strict=True):
        for_ten_percent = max(map(abs, result.scan.sensitivity[axis].values()))
        assert 4 * for_ten_percent / (nodes - 1) <= 1e-3 / 4


def test_one_voltage_reading_low_and_the_other_high_are_two_regions():
    first, second, *_ = scanned(scenario={"bias": {"vs_mag": 0.01}}).scan.regions
    assert (first.outliers, second.outliers) == (("vs_mag",), ("vr_mag",))
    assert (first.bias["vs_mag"], second.bias["vr_mag"]) == pytest.approx((0.01, -0.01), abs=5e-4)


@pytest.mark.parametrize(
    ("code", "scenario", "choices"),
    [
        ("low_excitation", {"load": "flat"}, {}),
        ("coarse_grid", {}, {"grid": 11}),
        ("cube_face", {"line_error_pct": (0, 8, 0)}, {"alpha": 0.075}),
        ("few_inliers", {"noise": 1e-3}, {"tolerance": 1e-7}),
        ("rival_regions", {"bias": {"vs_mag": 0.01}}, {}),
    ],
)
def test_a_doubt_is_a_finding(code, scenario, choices):
    result = scanned(scenario=scenario, **choices)
    assert code in codes(result)
    assert code == "coarse_grid" or result.status not in ("healthy", "biased")


@pytest.mark.parametrize("zero", ["r_ohm", "b_us"])
@pytest.mark.parametrize("grid", [101, "auto"])
def test_a_reference_of_zero_is_ordinary(zero, grid):
    line = replace(PAPER_LINE, **{zero: 0})
    result = scanned(scenario={"line": line, "line_error_pct": (0, 0, 0)}, grid=grid)
    assert (result.status, result.scan.regions[0].outliers) == ("biased", ("is_mag",))
    assert result.scan.bias["is_mag"] == pytest.approx(0.01, abs=2e-4)


@given(cubes(longest=30))
def test_the_pictures_of_a_small_cube_are_its_exact_projections(cube):
    settings = Settings(grid=cube.shape, alpha=cube.alpha, tolerance=cube.tolerance)
    pictures = run_scan(cube.bias_map, settings).picture.projections
    inliers = (np.abs(cube.biases(places_in(cube.shape))) <= cube.tolerance).sum(axis=0).reshape(cube.shape)
    for name, hidden in (("rx", 2), ("rb", 1), ("xb", 0)):
        assert np.array_equal(pictures[name].inliers, inliers.max(axis=hidden))


def test_regions_and_pictures_do_not_depend_on_the_search():
    pruned, exhaustive = (scanned("iv", grid=301, search=search) for search in ("pruned", "exhaustive"))
    assert pruned.scan.regions == exhaustive.scan.regions
    for name, picture in pruned.details.scan.projections.items():
        assert np.array_equal(picture.eps, exhaustive.details.scan.projections[name].eps)
        assert picture.inliers.max() == pruned.scan.inliers


def test_auto_loads_numba_only_when_it_repays(monkeypatch):
    assert scanned(grid=101, search="exhaustive").scan.backend == "numpy"
    assert scanned(grid=501, search="exhaustive").scan.backend == "numba"
    assert scanned(grid=10001).scan.search == "pruned"
    monkeypatch.setitem(sys.modules, "numba", None)
    assert scanned(grid=501, search="exhaustive").scan.backend == "numpy"
    with pytest.raises(InputError, match="Numba is not installed"):
        scanned(backend="numba")


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"grid": 10**7}, r"at most 100,001 nodes on an axis.*would take about.*--grid auto"),
        ({"grid": 100_001, "search": "exhaustive", "backend": "numpy"}, r"would take about.*--search pruned"),
        ({"backend": "cuda"}, "--backend cuda cannot run here: CuPy is not installed"),
        ({"backend": "numba", "search": "dense"}, "runs on --backend numpy or cuda"),
    ],
)
def test_an_impossible_scan_is_refused_before_the_file_is_read(choices, message):
    with pytest.raises(InputError, match=message):
        calibrate("no such file.csv", PAPER_LINE, Settings(**choices))
