"""One scan from start to end."""

from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.errors import InputError, PmucalError
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import FrameStore
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Scan, ScanPicture
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.backends.device import GpuError, reason_to_avoid
from pmucal_gpu.scan.bias_map import BiasMap, Equations, equations_of
from pmucal_gpu.scan.doubts import doubts, low_excitation
from pmucal_gpu.scan.paper import paper_equations, paper_map
from pmucal_gpu.scan.picture import picture
from pmucal_gpu.scan.plan import Plan, check_scan_settings, make_plan
from pmucal_gpu.scan.regions import near_best, zero_regions
from pmucal_gpu.scan.rule import Scores
from pmucal_gpu.scan.search import execute

_SENSITIVITY_STEP = 0.1
_LARGEST_BIAS = 1e100


@dataclass(frozen=True, eq=False)
class ScanOutcome:
    scan: Scan
    picture: ScanPicture
    findings: tuple[Finding, ...]


def paper_scan(
    store: FrameStore, line: Line, settings: Settings, progress: Progress = no_progress
) -> tuple[ScanOutcome, int]:
    """The scan of `--method paper`, and the number of frames that it used."""
    equations = paper_equations(store, line) if settings.search == "dense" else None
    reduced = paper_map(store, line, progress)
    outcome = run_scan(reduced.bias_map, settings, progress, equations=equations)
    return replace(outcome, findings=(*low_excitation(reduced), *outcome.findings)), reduced.frames


def run_scan(
    bias_map: BiasMap,
    settings: Settings,
    progress: Progress = no_progress,
    *,
    equations: Equations | None = None,
) -> ScanOutcome:
    """`equations` are the frames behind the map, which only `--search dense` reads."""
    check_scan_settings(settings)
    if not (np.abs(np.column_stack([bias_map.slope, bias_map.offset])) < _LARGEST_BIAS).all():
        raise InputError("The recording gives biases too large to compute. Check its units and columns.")
    plan, seconds, near, fallback = _search(bias_map, settings, equations or equations_of(bias_map), progress)
    # The points are too few ever to repay loading cuML, so `auto` leaves them to the CPU.
    regions = zero_regions(plan.cube, near, on_gpu=settings.backend == "cuda")
    scan = Scan(
        backend=plan.backend,
        search=plan.search,
        grid=plan.cube.shape,
        nodes=plan.cube.nodes,
        seconds=seconds,
        inliers=regions[0].inliers,
        eps=regions[0].eps,
        line_error_pct=regions[0].line_error_pct,
        bias=regions[0].bias,
        regions=regions,
        condition=bias_map.condition,
        sensitivity={
            axis: dict(zip(SCAN_CHANNELS, (_SENSITIVITY_STEP * column).tolist(), strict=True))
            for axis, column in zip(AXES, bias_map.slope.T, strict=True)
        },
    )
    findings = (*doubts(plan.cube, near, automatic=settings.grid == "auto"), *fallback)
    return ScanOutcome(scan, picture(plan.cube, near), findings)


def _search(
    bias_map: BiasMap, settings: Settings, equations: Equations, progress: Progress
) -> tuple[Plan, float, Scores, list[Finding]]:
    """Under `--backend auto`, a GPU that fails hands over to the CPU and says so."""
    frames = len(equations.computed)
    plan = make_plan(bias_map, settings, frames)
    try:
        chosen = plan.backend == "cuda" and settings.backend == "auto"
        if chosen and (reason := reason_to_avoid() or backends.obstacle("cuda")):
            raise GpuError(reason)
        return plan, *_seconds_and_near_best(plan, equations, progress), []
    except GpuError as error:
        if settings.backend != "auto":
            raise PmucalError(
                f"--backend cuda failed: {error}. --backend auto falls back to the CPU."
            ) from None
        cause = error
    plan = make_plan(bias_map, settings, frames, gpu=False)
    message = f"The GPU could not be used, so the scan ran on {plan.backend}. The cause: {cause}."
    return plan, *_seconds_and_near_best(plan, equations, progress), [Finding("gpu_fallback", message)]


def _seconds_and_near_best(plan: Plan, equations: Equations, progress: Progress) -> tuple[float, Scores]:
    """The near-best nodes are found without the backend, so they also check it."""
    found = execute(plan, equations, progress)
    near = near_best(plan.cube, found.best)
    if near.best() == found.best:
        return found.seconds, near
    if plan.backend == "cuda":
        raise GpuError(f"the GPU's {plan.search} search missed the best node; run `pmucal doctor`")
    raise PmucalError(
        f"The {plan.search} search on {plan.backend} did not return the best node. "
        "Run `pmucal doctor`, and use --backend numpy meanwhile."
    )
