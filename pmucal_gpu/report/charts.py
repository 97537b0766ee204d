"""Charts of the estimate: errors against their class, and residuals."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmucal_gpu.common.text import in_display_units
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import Channel
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.report.svg import Axis, Chart, axis_over
from pmucal_gpu.result import Interval, Residuals

_LONGEST_LABEL = 22


class Bar(NamedTuple):
    """One channel's row of a chart, in per cent or degrees."""

    channel: Channel
    label: str
    interval: Interval
    style: str


def class_chart(title: str, bars: Sequence[Bar], settings: Settings) -> Chart:
    """Magnitudes or angles, each with its interval over the band that its class allows."""
    allowed = class_limits(settings.accuracy_class, settings.ct_class)
    limits = [in_display_units(bar.channel.name, allowed[bar.channel.name])[0] for bar in bars]
    extents = [
        abs(value) for bar in bars for value in (bar.interval.value, bar.interval.low, bar.interval.high)
    ]
    reach = max(filter(math.isfinite, [*limits, *extents]))
    labels = [_shortened(bar.label) for bar in bars]
    left = 14 + round(6.4 * max(map(len, labels)))
    chart = Chart(
        title,
        axis_over([-reach, reach], title),
        Axis(0.4 - len(bars), 0.6, ticks=[(-float(row), label) for row, label in enumerate(labels)]),
        size=(440, 100 + 11 * len(bars)),
        left=left,
    )
    for row, (bar, limit) in enumerate(zip(bars, limits, strict=True)):
        chart.box((-limit, limit), (-row - 0.36, -row + 0.36), "allowed")
        chart.line([bar.interval.low, bar.interval.high], [-row, -row], f"whisker {bar.style}")
        chart.dots([bar.interval.value], [-row], f"large {bar.style}")
    chart.upright(0, "zero")
    return chart


def _shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{label[: _LONGEST_LABEL - 7]}…{label[-6:]}"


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


def _decades(axis: Axis) -> Axis:
    low, high = math.floor(axis.low), math.ceil(axis.high)
    powers = range(low, high + 1, 1 + (high - low) // 7)
    return Axis(low, high, "Misfit, per unit", [(power, f"1e{power}".replace("-", "−")) for power in powers])
