"""One line's HTML report."""

import os
from pathlib import Path

from pmucal_gpu.report import charts, scan_charts
from pmucal_gpu.report.brief import brief_of
from pmucal_gpu.report.rendering import render
from pmucal_gpu.result import Correction, Explanation, Result
from pmucal_gpu.store.files import write_whole

_MOST_EXPLANATIONS = 6


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write one HTML file that needs no network. A result that came from JSON lacks the scan's plots."""
    write_whole(Path(path), line_page(result))


def line_page(result: Result, name: str | None = None, index: str | None = None) -> bytes:
    """`index` is the address of the fleet's page, to link back to."""
    brief, details, scan = brief_of(result), result.details, result.scan
    accuracy_class = result.settings.accuracy_class
    explanations = _explanations(result)
    styles = {channel: charts.fault_style(bias.p_fault) for channel, bias in brief.bias.items()}
    if scan and scan.regions and not result.estimate:
        styles |= dict.fromkeys(scan.regions[0].outliers, "suspect")
    return render(
        "line.html",
        name=name or (Path(result.source.file).name if result.source else "Line"),
        index=index,
        result=result,
        brief=brief,
        advice=_advice(result),
        styles=styles,
        explanations=explanations,
        corrections=_corrections(result, explanations),
        bias_charts=[
            charts.bias_chart(brief.bias, styles, angles, accuracy_class)
            for angles in (False, True)
            if brief.bias
        ],
        window_charts=charts.window_charts(result) if result.windows else {},
        residual_charts=charts.residual_charts(details.residuals) if details.residuals else {},
        maps=scan_charts.scan_maps(scan, details.scan) if scan and details.scan else None,
        curves=scan_charts.bias_curves(scan, details.scan, result.settings) if scan and details.scan else [],
        regions=scan.regions[: scan_charts.MOST_REGIONS] if scan else (),
        inlier_colours=scan_charts.INLIER_COLOURS,
        eps_colours=scan_charts.EPS_COLOURS,
    )


def _advice(result: Result) -> list[str]:
    """With the findings that are more than notes, since they say how to mend the cause."""
    changes = [change.description for change in result.changes]
    remedies = [f.message.removeprefix(result.verdict).strip() for f in result.findings if f.level != "note"]
    return list(dict.fromkeys(filter(None, [*changes, *result.advice, *remedies])))


def _explanations(result: Result) -> list[Explanation]:
    """Those worth an engineer's thought, on a line that has a fault."""
    if not result.estimate or result.status not in ("biased", "ambiguous"):
        return []
    ranked = result.estimate.explanations[:_MOST_EXPLANATIONS]
    return [each for each in ranked if each.probability > ranked[0].probability / 20]


def _corrections(result: Result, explanations: list[Explanation]) -> list[tuple[int, str, Correction]]:
    """Each serious explanation's number, with the instruments that it blames."""
    return [
        (rank, instrument, correction)
        for rank, each in enumerate(explanations[:1] if result.status == "biased" else explanations, 1)
        for instrument, correction in each.corrections.items()
        if each.probability > explanations[0].probability / 4
        and any(channel.startswith(instrument) for channel in each.channels)
    ]
