"""One line's HTML report."""

import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from pmucal_gpu.common.text import counted, in_display_units, moment
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, Channel
from pmucal_gpu.report import scan_charts, tables, time_charts, words
from pmucal_gpu.report.charts import Bar, class_chart, residual_charts
from pmucal_gpu.report.overview import overview_of
from pmucal_gpu.report.readings import Readings
from pmucal_gpu.report.rendering import render
from pmucal_gpu.result import DAY_S, Estimate, Interval, Result, Scan
from pmucal_gpu.store.files import write_whole
from pmucal_gpu.store.nights import History


def write_report(result: Result, path: str | os.PathLike[str]) -> None:
    """Write one HTML file that needs no network. A result that came from JSON lacks the scan's plots."""
    write_whole(Path(path), line_page(result))


def line_page(
    result: Result, name: str | None = None, index: str | None = None, history: History | None = None
) -> bytes:
    """`index` is the address of the fleet's page, to link back to."""
    history = history or History()
    details, estimate, scan = result.details, tables.usable_estimate(result), result.scan
    # Beside an estimate that cannot be used, the scan's figures cannot be either.
    shows_scan = scan and (estimate or not result.estimate)
    nights = time_charts.of_nights(history) if len(history.nights) > 1 else None
    return render(
        "line.html",
        name=name or (Path(result.source.file).name if result.source else "Line"),
        index=index,
        result=result,
        names=Names.of(result.terminals),
        sentences=words.sentences_of(result),
        history=history,
        last_good=_last_good(result, history),
        figures=_estimate_figures(result, estimate) if estimate else None,
        scan=_scan_figures(result, scan) if scan and shows_scan else None,
        nights=time_charts.time_charts(nights, result) if nights else None,
        windows=time_charts.time_charts(time_charts.of_windows(result), result) if result.windows else None,
        residual_charts=residual_charts(details.residuals) if details.residuals else {},
    )


def _last_good(result: Result, history: History) -> str:
    """When a failed line's result was recorded. A page may be read later, so the age comes with its date."""
    if not history.failure or result.status == "failed":
        return ""
    if result.span and result.span.dated:
        end_s = result.span.end_s
    elif history.nights:
        end_s = history.nights[-1].end_s
    else:
        return "from an undated recording"
    now_s = time.time()
    days = int((now_s - end_s) // DAY_S)
    age = counted(days, "day") if days > 0 else "under a day"
    today = time.strftime("%Y-%m-%d", time.gmtime(now_s))
    return f"from data up to {moment(round(end_s), True)}: {age} old on {today}"


def _estimate_figures(result: Result, estimate: Estimate) -> dict[str, Any]:
    names, readings = Names.of(result.terminals), Readings.of(result, estimate)
    ratios, angles = [], []
    for each in readings.transformers:
        label = _short_label(each.channel, names)
        ratios.append(Bar(each.channel, label, each.ratio, each.style_of(each.ratio)))
        angles.append(Bar(replace(each.channel, part="ang"), label, each.angle, each.style_of(each.angle)))
    course, alone = estimate.over_time, result.line_by_line and result.line_by_line.estimate
    dated = bool(result.span and result.span.dated)
    return {
        "readings": readings,
        "sign_note": tables.sign_note(estimate),
        "weak_data_note": tables.WEAK_DATA_NOTE,
        "class_charts": [
            class_chart("Ratio error, %", ratios, result.settings),
            class_chart("Angle error, degrees", angles, result.settings),
        ],
        "errors": tables.error_table(readings),
        "disagreement": tables.disagreement_table(estimate, names),
        "explanations": tables.explanation_table(readings, with_line=True),
        "corrections": tables.correction_table(readings, estimate, names),
        "line": tables.line_table(result, estimate),
        "resistance_chart": course and time_charts.resistance_chart(course, dated, result.reference.r_ohm),
        "temperature_note": tables.temperature_note(result, estimate),
        "network": alone and tables.network_table(estimate, alone, names),
    }


def _scan_figures(result: Result, scan: Scan) -> dict[str, Any]:
    picture, outliers = result.details.scan, scan.regions[0].outliers if scan.regions else ()
    names = Names.of(result.terminals)
    bars: dict[str, list[Bar]] = {}
    for name, value in ({} if result.estimate else scan.bias).items():
        channel, (shown, unit) = CHANNEL_BY_NAME[name], in_display_units(name, value)
        style, point = (
            "suspect" if name in outliers else "sound",
            Interval(value=shown, low=shown, high=shown),
        )
        bar = Bar(channel, _short_label(channel, names), point, style)
        bars.setdefault(f"Correction to apply, {unit}", []).append(bar)
    return {
        "line": {} if result.estimate else overview_of(result).line,
        "class_charts": [(class_chart(title, each, result.settings), each) for title, each in bars.items()],
        "maps": scan_charts.scan_maps(scan, picture) if picture else None,
        "curves": scan_charts.bias_curves(scan, picture, result.settings) if picture else [],
        "regions": scan.regions[: scan_charts.MOST_REGIONS],
        "inlier_colours": scan_charts.INLIER_COLOURS,
        "eps_colours": scan_charts.EPS_COLOURS,
    }


def _short_label(channel: Channel, names: Names) -> str:
    """For a chart's margin: "VT at ELM, B"."""
    instrument = words.transformer_label(channel.positive_sequence, names)
    return f"{instrument}, {channel.phase.upper()}" if channel.phase else instrument
