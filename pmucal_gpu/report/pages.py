"""One line's HTML report."""

import os
from pathlib import Path

from pmucal_gpu.report import charts, scan_charts
from pmucal_gpu.report.brief import brief_of
from pmucal_gpu.report.rendering import render
from pmucal_gpu.result import Result
from pmucal_gpu.store.files import write_whole


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write one HTML file that needs no network. A result that came from JSON lacks the scan's plots."""
    write_whole(Path(path), line_page(result))


def line_page(result: Result, name: str | None = None, index: str | None = None) -> bytes:
    """`index` is the address of the fleet's page, to link back to."""
    brief, details, scan = brief_of(result), result.details, result.scan
    accuracy_class = result.settings.accuracy_class
    return render(
        "line.html",
        name=name or (Path(result.source.file).name if result.source else "Line"),
        index=index,
        result=result,
        brief=brief,
        bias_charts=[
            charts.bias_chart(brief.bias, angles, accuracy_class) for angles in (False, True) if brief.bias
        ],
        window_charts=charts.window_charts(result) if result.windows else {},
        residual_charts=charts.residual_charts(details.residuals) if details.residuals else {},
        maps=scan_charts.scan_maps(scan, details.scan) if scan and details.scan else None,
        curves=scan_charts.bias_curves(scan, details.scan, result.settings) if scan and details.scan else [],
        regions=scan.regions[: scan_charts.MOST_REGIONS] if scan else (),
        inlier_colours=scan_charts.INLIER_COLOURS,
        eps_colours=scan_charts.EPS_COLOURS,
    )
