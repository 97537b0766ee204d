"""Run each backend and search over finer and finer grids."""

import math
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import FrameStore, sample_runs
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.bench.machine import describe_machine
from pmucal_gpu.scan.bench.measure import dbscan_each_column, measure, timed, written_out
from pmucal_gpu.scan.bias_map import BiasMap, Equations
from pmucal_gpu.scan.cube import Cube, Shape
from pmucal_gpu.scan.paper import DENSE_FRAME_LIMIT, paper_equations, paper_map
from pmucal_gpu.scan.plan import (
    Plan,
    SearchName,
    check_scan_settings,
    duration,
    expected_seconds,
    named_shape,
    searches_of,
)
from pmucal_gpu.scan.search import TimedScore, execute
from pmucal_gpu.simulate.plain import PAPER_CASES, simulate

BASELINE = "baseline"
_BASELINE_GRID = (101, 101, 101)
_BASELINE_FRAME_NODES = 10_000_000
_DBSCAN_COLUMNS = 50
# A run may overshoot its estimate by this much before it is stopped.
_PATIENCE = 3


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """What to measure. `settings` gives alpha and the tolerance, and may name one backend or search."""

    settings: Settings
    grids: tuple[int, ...]
    runs: int
    limit_s: float

    def __post_init__(self) -> None:
        if not 1 <= self.runs <= 1000:
            raise InputError(f"--runs must lie between 1 and 1000; got {self.runs}.")
        if not 0 < self.limit_s < math.inf:
            raise InputError(f"--limit-s must be above 0; got {self.limit_s}.")
        # The sweep skips what would take long, so only the grid's own limit applies.
        check_scan_settings(replace(self.settings, grid=1))
        for grid in self.grids:
            check_scan_settings(Settings(grid=grid))


@dataclass(frozen=True, kw_only=True)
class Row:
    """One measurement. A baseline runs on a sample of nodes, so it has no answer."""

    backend: str
    search: str
    grid: int | None = None
    nodes: int
    seconds: float | None = None
    fastest_s: float | None = None
    slowest_s: float | None = None
    estimated_s: float | None = None
    nodes_per_second: float | None = None
    times_baseline: float | None = None
    peak_mb: float | None = None
    gpu_peak_mb: float | None = None
    inliers: int | None = None
    eps: float | None = None
    r_error_pct: float | None = None
    x_error_pct: float | None = None
    b_error_pct: float | None = None
    node: int | None = None
    note: str = ""


@dataclass(frozen=True, kw_only=True)
class Bench:
    line: str
    frames: int
    alpha: float
    tolerance: float
    runs: int
    machine: dict[str, str]
    unavailable: dict[str, str]
    rows: tuple[Row, ...]


class _TooLongError(Exception):
    pass


def built_in_line() -> tuple[str, FrameStore, Line]:
    scenario = replace(PAPER_CASES["ii"], frames=50, noise=1e-5)
    return "the paper's Case II with noise", simulate(scenario).store, scenario.reference


def run_bench(
    name: str, store: FrameStore, line: Line, sweep: Sweep, progress: Progress = no_progress
) -> Bench:
    settings, reduced = sweep.settings, paper_map(store, line, progress)
    whole = len(store) <= DENSE_FRAME_LIMIT
    equations = paper_equations(store if whole else sample_runs(store), line)
    wanted = [backend for backend in backends.BACKENDS if settings.backend in ("auto", backend)]
    unavailable: dict[str, str] = {b: reason for b in wanted if (reason := backends.obstacle(b))}
    pairs = [
        (backend, search)
        for backend in wanted
        for search in searches_of(backend)
        if backend not in unavailable and settings.search in ("auto", search)
    ]
    rows = list(_baselines(_cube(reduced.bias_map, settings, _BASELINE_GRID), equations, sweep.runs))
    if not find_spec("sklearn"):
        unavailable["scikit-learn"] = "it is not installed, so its baseline is left out"
    shapes = sorted({named_shape(replace(settings, grid=grid)) or (1, 1, 1) for grid in sweep.grids})
    for done, (shape, (backend, search)) in enumerate((shape, pair) for shape in shapes for pair in pairs):
        progress("Measuring", done, len(shapes) * len(pairs))
        plan = Plan(_cube(reduced.bias_map, settings, shape), backend, search)
        rows.append(_row(plan, equations if whole else None, sweep, rows))
    baseline = rows[0].nodes_per_second or math.inf
    return Bench(
        line=name,
        frames=reduced.frames,
        alpha=settings.alpha,
        tolerance=settings.tolerance,
        runs=sweep.runs,
        machine=describe_machine(),
        unavailable=unavailable,
        rows=tuple(
            replace(r, times_baseline=r.nodes_per_second and r.nodes_per_second / baseline) for r in rows
        ),
    )


def disagreeing_grids(bench: Bench) -> list[int]:
    """Grids on which two searches chose different nodes. There should be none."""
    answers = {(row.grid, row.node) for row in bench.rows if row.grid and row.node is not None}
    return sorted(
        {grid for grid, node in answers for other in answers if other[0] == grid and other[1] != node}
    )


def _cube(bias_map: BiasMap, settings: Settings, shape: Shape) -> Cube:
    return Cube(bias_map, shape, float(settings.alpha), float(settings.tolerance))


def _baselines(cube: Cube, equations: Equations, runs: int) -> Iterator[Row]:
    frames = len(equations.computed)
    nodes = min(_BASELINE_FRAME_NODES // frames, cube.nodes)
    jobs = [("written-out", nodes, timed(lambda: written_out(cube, equations, nodes)))]
    if find_spec("sklearn"):
        jobs.append(
            ("dbscan", _DBSCAN_COLUMNS, timed(lambda: dbscan_each_column(cube, equations, _DBSCAN_COLUMNS)))
        )
    for search, count, job in jobs:
        cost = measure(job, runs)
        rate, note = count / cost.seconds, f"a sample of nodes, {frames:,} frames"
        yield Row(
            backend=BASELINE, search=search, nodes=count, nodes_per_second=rate, note=note, **asdict(cost)
        )


def _row(plan: Plan, equations: Equations | None, sweep: Sweep, earlier: list[Row]) -> Row:
    cube = plan.cube
    row = Row(backend=plan.backend, search=plan.search, grid=cube.shape[0], nodes=cube.nodes)
    if plan.search == "dense" and equations is None:
        return replace(row, note=f"skipped: more than {DENSE_FRAME_LIMIT:,} frames")
    estimate = _estimate(plan, len(equations.computed) if equations else 0, earlier)
    if estimate > sweep.limit_s:
        return replace(row, estimated_s=estimate, note=f"skipped: would take {duration(estimate)}")
    found: list[TimedScore] = []

    def job() -> float:
        found.append(execute(plan, equations, _deadline(_PATIENCE * sweep.limit_s)))
        return found[-1].seconds

    try:
        cost = measure(job, sweep.runs, on_gpu=plan.backend == "cuda")
    except _TooLongError:
        return replace(row, note=f"stopped after {_PATIENCE * sweep.limit_s:g} s")
    best = found[-1].best
    r, x, b = cube.errors_pct(best.node)
    answer = replace(row, inliers=best.inliers, eps=best.eps, node=best.node)
    answer = replace(answer, r_error_pct=r, x_error_pct=x, b_error_pct=b)
    return replace(answer, nodes_per_second=cube.nodes / cost.seconds, **asdict(cost))


def _estimate(plan: Plan, frames: int, earlier: list[Row]) -> float:
    """From this machine's own rate, once a run was long enough to show it."""
    search: SearchName = plan.search
    if search == "pruned":
        return 0.0
    same = [row for row in earlier if (row.backend, row.search) == (plan.backend, search)]
    rates = [row.nodes_per_second for row in same if row.nodes_per_second and (row.seconds or 0) > 0.05]
    if rates:
        return plan.cube.nodes / max(rates)
    return expected_seconds(plan.cube.shape, plan.backend, frames * (search == "dense"))


def _deadline(seconds: float) -> Progress:
    """Counts from the first report, so that compilation is not held against a run."""
    began: list[float] = []

    def check(step: str, done: int, total: int) -> None:
        began[:] = began or [time.monotonic()]
        if time.monotonic() - began[0] > seconds and done < total:
            raise _TooLongError

    return check
