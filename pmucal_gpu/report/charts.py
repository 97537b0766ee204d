"""Charts of the estimate: biases against their class, residuals, and values over time."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from pmucal_gpu.common.text import LINE_UNITS, in_display_units
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNELS, channel_label, is_angle
from pmucal_gpu.options.settings import AccuracyClass
from pmucal_gpu.report.svg import Axis, Chart, axis_over
from pmucal_gpu.report.words import DISAGREEMENTS
from pmucal_gpu.result import SURE, SUSPECT, Bias, Change, Interval, Residuals, Result, Window

_SMALL = (260, 160)
_MOST_DOTS = 60
_DAY_S = 86400
_TIME_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200)


def fault_style(p_fault: float) -> str:
    return "faulty" if p_fault >= SURE else "suspect" if p_fault >= SUSPECT else "sound"


def bias_chart(
    bias: dict[str, Bias], styles: dict[str, str], angles: bool, accuracy_class: AccuracyClass
) -> Chart:
    """The magnitudes or the angles, each with its interval over the band that its class allows."""
    names = [name for name in bias if is_angle(name) == angles]
    scale, unit = in_display_units(names[0], 1.0)
    limits = class_limits(accuracy_class)
    extents = [
        abs(v) for name in names for v in (limits[name], bias[name].value, bias[name].low, bias[name].high)
    ]
    reach = scale * max(filter(math.isfinite, extents))
    rows = [(-float(row), name[:2].capitalize()) for row, name in enumerate(names)]
    chart = Chart(
        "Angle biases" if angles else "Magnitude biases",
        axis_over([-reach, reach], f"Correction to apply, {unit}"),
        Axis(0.4 - len(names), 0.6, ticks=rows),
        size=(520, 165),
        left=30,
    )
    for (y, _), name in zip(rows, names, strict=True):
        each, limit = bias[name], scale * limits[name]
        style = styles[name]
        chart.box((-limit, limit), (y - 0.36, y + 0.36), "allowed")
        chart.line([scale * each.low, scale * each.high], [y, y], f"whisker {style}")
        chart.dots([scale * each.value], [y], f"large {style}")
    chart.upright(0, "zero")
    return chart


def residual_charts(residuals: Residuals) -> dict[str, Chart]:
    """On a logarithmic scale, since a good fit shrinks them a hundredfold."""
    if not residuals.time_s.size:
        return {}
    elapsed = residuals.time_s - residuals.time_s[0]
    unit, seconds = ("hours", 3600) if elapsed[-1] > 7200 else ("seconds", 1)
    time = axis_over(elapsed / seconds, f"Time from the first frame, {unit}", padding=0.01)
    charts = {}
    for row, title in enumerate(("Current balance", "Voltage drop")):
        sizes = np.log10(np.abs([residuals.before[row], residuals.after[row]]).clip(1e-16))
        chart = charts[title] = Chart(title, time, _decades(axis_over(sizes)), size=(520, 200), left=58)
        chart.cloud(elapsed / seconds, sizes[0], "before")
        chart.cloud(elapsed / seconds, sizes[1], "after")
    return charts


def window_charts(result: Result) -> dict[str, dict[str, Chart]]:
    """Groups of charts, by heading and title."""
    windows = result.windows
    time = _window_axis(windows)
    groups: dict[str, dict[str, Chart]] = {}
    for heading, table, titles in (
        ("Disagreement: the sending less the receiving correction", "disagreement", DISAGREEMENTS),
        (
            "Biases, as corrections to apply",
            "bias",
            {channel: channel_label(channel) for channel in CHANNELS},
        ),
        ("Line values", "line", {name: symbol for name, (symbol, _) in LINE_UNITS.items()}),
    ):
        for name, title in titles.items():
            scale, unit = (1.0, LINE_UNITS[name][1]) if name in LINE_UNITS else in_display_units(name, 1.0)
            series = [getattr(window, table).get(name) for window in windows]
            chart = _trend(title, time, windows, series, scale)
            for change in result.changes:
                if name == change.quantity or name in _channels_of(change):
                    chart.upright(windows[change.window].span.start_s, "change")
            groups.setdefault(heading, {})[f"{title}, {unit}"] = chart
    return groups


def _channels_of(change: Change) -> list[str]:
    """A clock moves both angles at its end."""
    clocks = [name for name in change.channels if name.startswith("clock")]
    return [*change.channels, *(f"{kind}{clock[-1]}_ang" for clock in clocks for kind in "vi")]


def _trend(
    title: str, time: Axis, windows: Sequence[Window], series: Sequence[Interval | None], scale: float
) -> Chart:
    points = [
        ((window.span.start_s + window.span.end_s) / 2, each.value, each.low, each.high)
        for window, each in zip(windows, series, strict=True)
        if each
    ]
    when, value, low, high = (np.array(points).reshape(-1, 4) * [1, scale, scale, scale]).T
    chart = Chart(title, time, axis_over([value, low, high]), size=_SMALL, left=46)
    chart.area([*when, *when[::-1]], [*low, *high[::-1]], "interval")
    chart.line(when, value, "trend")
    if len(when) <= _MOST_DOTS:
        chart.dots(when, value, "medium sound")
    return chart


def _window_axis(windows: Sequence[Window]) -> Axis:
    start, end = windows[0].span.start_s, windows[-1].span.end_s
    axis = axis_over([start, end], padding=0)
    if not windows[0].span.dated:
        return replace(axis, label="Time, s")
    rough = (end - start) / 3.5
    step = next((step for step in _TIME_STEPS_S if step >= rough), _DAY_S * math.ceil(rough / _DAY_S))
    form = (
        "%y-%m-%d"
        if step > 60 * _DAY_S
        else "%b %d"
        if step >= _DAY_S
        else "%H:%M"
        if step >= 60
        else "%H:%M:%S"
    )
    places = range(math.ceil(start / step) * step, math.floor(end) + 1, step)
    epoch = datetime.fromtimestamp(0, UTC)
    ticks = [(at, format(epoch + timedelta(seconds=at), form)) for at in places]
    return replace(axis, label=f"UTC, from {epoch + timedelta(seconds=start):%Y-%m-%d}", ticks=ticks)


def _decades(axis: Axis) -> Axis:
    low, high = math.floor(axis.low), math.ceil(axis.high)
    powers = range(low, high + 1, 1 + (high - low) // 7)
    return Axis(low, high, "Misfit, per unit", [(power, f"1e{power}".replace("-", "−")) for power in powers])
