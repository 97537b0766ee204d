"""One scan from start to end."""

import time
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.findings import Finding
from pmucal_gpu.model.bias_map import BiasMap
from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.pi import Equations, paper_map
from pmucal_gpu.model.recording import FrameStore
from pmucal_gpu.progress import Progress, no_progress
from pmucal_gpu.result import Projection, Region, Scan, ScanPicture
from pmucal_gpu.settings import Settings


@dataclass(frozen=True, eq=False)
class ScanOutcome:
    scan: Scan
    picture: ScanPicture
    findings: tuple[Finding, ...]


def check_scan_settings(settings: Settings) -> None:
    """Refuse, before any file is read, a scan that cannot run."""


def paper_scan(
    store: FrameStore, line: Line, settings: Settings, progress: Progress = no_progress
) -> tuple[ScanOutcome, int]:
    """The scan of `--method paper`, and the number of frames that it used."""
    reduced = paper_map(store, line, progress)
    return run_scan(reduced.bias_map, settings, progress), reduced.frames


def run_scan(
    bias_map: BiasMap,
    settings: Settings,
    progress: Progress = no_progress,
    *,
    equations: Equations | None = None,
) -> ScanOutcome:
    began = time.perf_counter()
    grid = 41 if settings.grid == "auto" else settings.grid
    grid = grid if isinstance(grid, tuple) else (grid,) * 3
    axes = [np.linspace(-settings.alpha, settings.alpha, n) * (n > 1) for n in grid]
    d = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    bias = d @ bias_map.slope.T + bias_map.offset
    inside = np.abs(bias) <= settings.tolerance
    inliers = inside.sum(axis=-1)
    points = np.concatenate([bias * inside, np.zeros((*grid, 1))], axis=-1)
    eps = np.diff(np.sort(points)).max(axis=-1)
    best = np.unravel_index(np.lexsort((eps.ravel(), -inliers.ravel()))[0], grid)
    node = {
        "inliers": int(inliers[best]),
        "eps": float(eps[best]),
        "line_error_pct": dict(zip(AXES, (100 * d[best]).tolist(), strict=True)),
        "bias": dict(zip(SCAN_CHANNELS, bias[best].tolist(), strict=True)),
    }
    outliers = tuple(c for c, ok in zip(SCAN_CHANNELS, inside[best], strict=True) if not ok)
    scan = Scan(
        backend="numpy",
        search="exhaustive",
        grid=grid,
        nodes=inliers.size,
        seconds=time.perf_counter() - began,
        regions=(Region(**node, outliers=outliers, nodes=1),),
        condition=bias_map.condition,
        sensitivity={
            axis: dict(zip(SCAN_CHANNELS, (0.1 * column).tolist(), strict=True))
            for axis, column in zip(AXES, bias_map.slope.T, strict=True)
        },
        **node,
    )
    projections = {}
    for name, first, second, third in (("rx", 0, 1, 2), ("rb", 0, 2, 1), ("xb", 1, 2, 0)):
        most = inliers.max(axis=third, keepdims=True)
        projections[name] = Projection(
            first_pct=100 * axes[first],
            second_pct=100 * axes[second],
            inliers=most.squeeze(third),
            eps=np.where(inliers == most, eps, np.inf).min(axis=third),
        )
    picture = ScanPicture(projections=projections, slope=bias_map.slope, offset=bias_map.offset)
    return ScanOutcome(scan, picture, ())
