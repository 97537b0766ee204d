"""Charts over time: R through a recording, and a line's figures over its windows or its nights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.common.text import LINE_UNITS, in_display_units
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import (
    CHANNEL_BY_NAME,
    CHANNELS,
    CLOCK_ENDS,
    DISAGREEMENTS,
    PHASE_DISAGREEMENTS,
    PHASES,
    Channel,
)
from pmucal_gpu.report.readings import as_errors
from pmucal_gpu.report.svg import Axis, Chart, Tick, axis_over
from pmucal_gpu.report.words import disagreement_label, part_label, transformer_label
from pmucal_gpu.result import DAY_S, Change, OverTime, Result
from pmucal_gpu.store.nights import History, Mark

_SMALL = (270, 160)
_MOST_POINTS = 40
_MOST_DOTS = 31
_MOST_MARKS = 12
# Half the least range of a disagreement's chart, in per cent or degrees, so that a quiet line looks flat.
_LEAST_REACH = 0.1
_MONTH_S = 31 * DAY_S
_TIME_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400, 21600, 43200)


@dataclass(frozen=True)
class Timeline:
    """Windows or nights. `series` gives value, low and high for each, by the names of a result."""

    time_s: Floats
    fits: Sequence[bool]
    series: Callable[[str], Floats]
    marks: Sequence[tuple[float, Change | Mark]]
    axis: Axis


@dataclass(frozen=True)
class TimeCharts:
    """Charts by heading and title."""

    groups: dict[str, dict[str, Chart]]
    has_phases: bool
    is_thinned: bool


def resistance_chart(course: OverTime, dated: bool, reference_ohm: float) -> Chart:
    time_s, value, low, high = map(
        np.array, (course.time_s, course.r_ohm, course.r_low_ohm, course.r_high_ohm)
    )
    time, ohms = _time_axis(time_s[0], time_s[-1], dated), axis_over([low, high], "R, Ω")
    chart = Chart("R through the recording", time, ohms, size=(440, 220))
    chart.band(time_s, value, low, high, "sound")
    chart.line([time.low, time.high], [reference_ohm] * 2, "best")
    return chart


def of_windows(result: Result) -> Timeline:
    windows = result.windows
    found = [{**w.line, **w.bias, **w.disagreement, **w.phase_bias, **w.phase_disagreement} for w in windows]

    def series(name: str) -> Floats:
        intervals = (each.get(name) for each in found)
        return np.array([(i.value, i.low, i.high) if i else (np.nan,) * 3 for i in intervals])

    return Timeline(
        np.array([(window.span.start_s + window.span.end_s) / 2 for window in windows]),
        [window.status != "model_mismatch" for window in windows],
        series,
        [(windows[c.window].span.start_s if c.time_s is None else c.time_s, c) for c in result.changes],
        _time_axis(windows[0].span.start_s, windows[-1].span.end_s, windows[0].span.dated),
    )


def of_nights(history: History) -> Timeline:
    nights, time_s = history.nights, history.time_s
    time = _time_axis(nights[0].start_s, max(night.end_s for night in nights), True)
    margin_s = 0.02 * (time.high - time.low)
    return Timeline(
        time_s,
        [night.status != "model_mismatch" for night in nights],
        history.series,
        [(mark.time_s, mark) for mark in history.marks],
        replace(time, low=time.low - margin_s, high=time.high + margin_s),
    )


def time_charts(timeline: Timeline, result: Result) -> TimeCharts | None:
    """None where no window or night has figures that can be used."""
    plotter = _Plotter(timeline, result.estimate.bias_model if result.estimate else "ratio")
    if not plotter.usable.any():
        return None
    names, limits = (
        Names.of(result.terminals),
        class_limits(result.settings.accuracy_class, result.settings.ct_class),
    )
    between: dict[str, Chart] = {}
    errors: dict[str, Chart] = {}
    for channel in map(CHANNEL_BY_NAME.__getitem__, CHANNELS):
        limit, unit = in_display_units(channel.name, limits[channel.name])
        family = [replace(channel, phase=phase) for phase in ("", *PHASES)]
        title = f"{transformer_label(channel, names)}: {part_label(channel)}, {unit}"
        moved = [at for at, change in timeline.marks if _moves(change, family)]
        errors[title] = plotter.chart(title, [each.name for each in family], moved, limit)
        if channel.end == "s":
            title, quantities = (
                f"{disagreement_label(channel)}, {unit}",
                [each.disagreement for each in family],
            )
            between[title] = plotter.chart(title, quantities, _times_of(timeline, quantities))
    line = {
        f"{symbol}, {unit}": plotter.chart(symbol, [name], _times_of(timeline, [name]))
        for name, (symbol, unit) in LINE_UNITS.items()
    }
    groups = {
        f"Between the ends: the error at {names.place('s')} less that at {names.place('r')}": between,
        "Each instrument's error, with the limits of its class in green": errors,
        "The line": line,
    }
    return TimeCharts(groups, plotter.has_phases, len(plotter.starts) < len(plotter.time_s))


def _times_of(timeline: Timeline, quantities: Sequence[str]) -> list[float]:
    return [at for at, change in timeline.marks if change.quantity in quantities]


def _moves(change: Change | Mark, family: Sequence[Channel]) -> bool:
    """A clock moves every angle at its end."""
    ends = {CLOCK_ENDS.get(name) for name in change.channels}
    return any(each.name in change.channels or (each.is_angle and each.end in ends) for each in family)


class _Plotter:
    """Draws runs of a long series as one point each: their mean, in a band that holds all their intervals."""

    def __init__(self, timeline: Timeline, bias_model: str) -> None:
        self._timeline, self._bias_model = timeline, bias_model
        self.usable = np.array(timeline.fits) & np.isfinite(timeline.series("x_ohm")[:, 0])
        self.time_s = timeline.time_s[self.usable]
        self.starts = self._run_starts()
        self.has_phases = False
        self._runs = self._thinned((*LINE_UNITS, *DISAGREEMENTS, *PHASE_DISAGREEMENTS, *CHANNEL_BY_NAME))

    def chart(
        self, title: str, names: Sequence[str], marks_s: Sequence[float], limit: float | None = None
    ) -> Chart:
        """`names` are the positive sequence, then any phases, which take its place where they are known."""
        runs = [self._runs[name] for name in names]
        when, rows = [at for at, _ in runs], np.array([rows for _, rows in runs])
        if is_error := names[0] not in LINE_UNITS:
            rows = as_errors(names[0], rows, self._bias_model)
        known = np.asarray(np.isfinite(rows).all(axis=2))
        known[0] &= ~known[1:].any(axis=0)
        value, low, high = rows[known].T
        # One night of weak data must not flatten all the others.
        margin = 2 * np.sort(high - low)[len(value) // 2] if len(value) else 0.0
        held = [np.maximum(low, value - margin), np.minimum(high, value + margin)]
        if limit is not None:
            held.append(np.array([-limit, limit]))
        elif is_error and len(value):
            held.append(value.mean() + np.array([-_LEAST_REACH, _LEAST_REACH]))
        time = self._timeline.axis
        chart = Chart(title, time, axis_over(np.concatenate(held)), size=_SMALL, left=46)
        for edge in (-limit, limit) if limit else ():
            chart.line([time.low, time.high], [edge, edge], "limit")
        for phase, at, series, kept in zip(("", *PHASES), when, rows, known, strict=False):
            if kept.any():
                self.has_phases |= bool(phase)
                style, (value, low, high) = f"phase-{phase}" if phase else "sound", series[kept].T
                chart.band(at[kept], value, low, high, style)
                dotted = slice(None) if len(value) <= _MOST_DOTS else slice(-1, None)
                chart.dots(at[kept][dotted], value[dotted], f"medium {style}")
        for at_s in marks_s[-_MOST_MARKS:]:
            chart.upright(at_s, "change")
        return chart

    def _run_starts(self) -> Integers:
        """The latest stands alone, and no run crosses a step."""
        count = len(self.time_s)
        even = np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(np.int64)
        steps = np.searchsorted(self.time_s, [at for at, _ in self._timeline.marks[-_MOST_MARKS:]])
        return np.union1d(even, steps[steps < count])

    def _thinned(self, names: Sequence[str]) -> dict[str, tuple[Floats, Floats]]:
        """The runs' times, and their values with bounds. All series go at once, which is far quicker."""
        if not len(self.starts):
            return {}
        every = np.array([self._timeline.series(name).T for name in names]).compress(self.usable, axis=2)
        known = np.isfinite(every[:, 0])
        counts, time_s, value = (
            np.add.reduceat(np.where(known, each, 0), self.starts, axis=1)
            for each in (1, self.time_s, every[:, 0])
        )
        counts = np.where(counts, counts, np.nan)
        low = np.fmin.reduceat(every[:, 1], self.starts, axis=1)
        high = np.fmax.reduceat(every[:, 2], self.starts, axis=1)
        runs = zip(time_s / counts, np.stack([value / counts, low, high], axis=2), strict=True)
        return dict(zip(names, runs, strict=True))


def _time_axis(start_s: float, end_s: float, dated: bool) -> Axis:
    """Dates in UTC, or else the time from the first frame."""
    axis = axis_over([start_s, end_s], padding=0) if end_s - start_s < 1e-3 else Axis(start_s, end_s)
    if not dated:
        unit, seconds = ("Hours", 3600) if end_s - start_s > 7200 else ("Seconds", 1)
        elapsed = axis_over([0, (end_s - start_s) / seconds], padding=0).marks()
        ticks = [(start_s + seconds * at, text) for at, text in elapsed]
        return replace(axis, label=f"{unit} from the first frame", ticks=ticks)
    rough_s = (end_s - start_s) / 4.2
    if rough_s > _MONTH_S / 2:
        months = next((each for each in (1, 2, 3, 6) if each * _MONTH_S >= rough_s), 0)
        ticks = _month_ticks(start_s, end_s, months or 12 * math.ceil(rough_s / (12 * _MONTH_S)))
    else:
        days_s = int(DAY_S) * math.ceil(rough_s / DAY_S)
        step = next((step for step in _TIME_STEPS_S if step >= rough_s), days_s)
        form = "%b %d" if step >= DAY_S else "%H:%M" if step >= 60 else "%H:%M:%S"
        places = range(math.ceil(start_s / step) * step, math.floor(end_s) + 1, step)
        ticks = [(at, format(_date(at), form)) for at in places]
    return Axis(axis.low, axis.high, f"UTC, from {_date(start_s):%Y-%m-%d}", ticks)


def _month_ticks(start_s: float, end_s: float, months: int) -> list[Tick]:
    """January is labelled with its year."""
    counts = range(12 * _date(start_s).year, 12 * _date(end_s).year + 12, months)
    firsts = (datetime(count // 12, count % 12 + 1, 1, tzinfo=UTC) for count in counts)
    ticks = ((first.timestamp(), format(first, "%Y" if first.month == 1 else "%b")) for first in firsts)
    return [(at, text) for at, text in ticks if start_s <= at <= end_s]


def _date(seconds: float) -> datetime:
    return datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)
