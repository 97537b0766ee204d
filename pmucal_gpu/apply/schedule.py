"""Which biases hold when: the chosen explanation's now, and the windows' own before a change."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Flags, Integers
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS
from pmucal_gpu.model.corrections import corrected
from pmucal_gpu.model.line import Line, phasor_bases
from pmucal_gpu.model.recording import Frames, Rotation, balanced_phases, positive_sequence
from pmucal_gpu.options.settings import BiasModel
from pmucal_gpu.result import SURE, SUSPECT, Change, Estimate, Explanation, Result, Span, Window

# Seconds since 1970 are coarser than a stamp, and the first frame after a step must not fall before it.
_SLACK_S = 1e-4


@dataclass(frozen=True)
class Period:
    start_s: float
    bias: Mapping[str, float]
    # The channels whose bias is not known at this time, and which stay as they were measured.
    unknown: tuple[str, ...] = ()

    @property
    def start_ns(self) -> int:
        return round((self.start_s - _SLACK_S) * 1e9)


@dataclass(frozen=True)
class Schedule:
    """Periods in order of time. The first has no start, and the last no end."""

    periods: Sequence[Period]
    line: Line
    model: BiasModel

    @classmethod
    def of(cls, result: Result, estimate: Estimate, chosen: Explanation) -> Self:
        changes = [change for change in result.changes if change.channels]
        edges = sorted({edge for change in changes for edge in _edges(change, result.windows)})
        periods = [
            _period(start, stop, result, estimate, chosen)
            for start, stop in pairwise([-math.inf, *edges, math.inf])
        ]
        return cls(periods, result.reference, estimate.bias_model)

    @property
    def by_phase(self) -> bool:
        return any(CHANNEL_BY_NAME[name].phase for name in self.periods[-1].bias)

    def latest(self) -> Self:
        return replace(self, periods=[replace(self.periods[-1], start_s=-math.inf)])

    def common_part(self) -> Self:
        """Each end with the mean of both ends' corrections, which leaves their disagreement as it is."""

        def shared(bias: Mapping[str, float]) -> dict[str, float]:
            return {name: (bias[name] + bias[CHANNEL_BY_NAME[name].opposite.name]) / 2 for name in bias}

        return replace(self, periods=[replace(period, bias=shared(period.bias)) for period in self.periods])

    def largest_difference(self, span: Span) -> float:
        """Between the two ends' corrections, at any time within `span`."""
        stops = [*(period.start_s for period in self.periods[1:]), math.inf]
        return max(
            abs(value - period.bias[CHANNEL_BY_NAME[name].opposite.name])
            for period, stop_s in zip(self.periods, stops, strict=True)
            if period.start_s - _SLACK_S <= span.end_s and span.start_s < stop_s - _SLACK_S
            for name, value in period.bias.items()
        )

    def is_known(self, time_ns: Integers) -> Flags:
        periods = np.searchsorted([period.start_ns for period in self.periods[1:]], time_ns, "right")
        return np.array([not period.unknown for period in self.periods])[periods]

    def applied(self, frames: Frames, rotation: Rotation) -> Frames:
        """Phases are given only if they were both measured and calibrated."""
        if not self.by_phase:
            return Frames(frames.time_ns, self._corrected(frames.phasors, frames.time_ns))
        if frames.phases is not None:
            return Frames.of_phases(frames.time_ns, self._corrected(frames.phases, frames.time_ns), rotation)
        phases = self._corrected(frames.phasors[:, None] * balanced_phases(rotation), frames.time_ns)
        return Frames(frames.time_ns, positive_sequence(phases, rotation))

    def _corrected(self, measured: Complexes, time_ns: Integers) -> Complexes:
        bases = np.reshape(phasor_bases(self.line), (-1, *[1] * (measured.ndim - 1)))
        parts = np.split(
            measured / bases,
            np.searchsorted(time_ns, [period.start_ns for period in self.periods[1:]]),
            axis=-1,
        )
        true = [
            corrected(part, period.bias, self.model) for part, period in zip(parts, self.periods, strict=True)
        ]
        return np.concatenate(true, axis=-1) * bases


def _edges(change: Change, windows: Sequence[Window]) -> list[float]:
    """The times that part what came before a change from what came after. It is over at the last."""
    if change.kind == "drift":
        return [window.span.start_s for window in windows[change.window :]]
    if change.time_s is not None:
        return [change.time_s]
    span = windows[change.window].span
    return [span.start_s, span.end_s + 2 * _SLACK_S]


def _period(start_s: float, stop_s: float, result: Result, estimate: Estimate, chosen: Explanation) -> Period:
    unplaced = {change.window for change in result.changes if change.kind == "step" and change.time_s is None}
    windows = [
        window
        for position, window in enumerate(result.windows)
        if start_s - _SLACK_S <= window.span.start_s <= window.span.end_s < stop_s
        and window.status in ("healthy", "biased", "ambiguous")
        and position not in unplaced
    ]
    bias, unknown = dict(chosen.bias), []
    for change in result.changes:
        if not change.channels or _edges(change, result.windows)[-1] <= start_s:
            continue
        if change.kind == "drift" and windows and all(_has_ended(change, w, estimate) for w in windows):
            continue
        for name in _moved(change, chosen):
            then = _bias_then(name, windows)
            bias[name] = then or 0.0
            unknown += [name] if then is None else []
    return Period(start_s, bias, tuple(dict.fromkeys(unknown)))


def _has_ended(drift: Change, window: Window, estimate: Estimate) -> bool:
    then = (window.disagreement | window.phase_disagreement).get(drift.quantity)
    now = (estimate.disagreement | (estimate.phases or estimate).disagreement).get(drift.quantity)
    return then is not None and now is not None and abs(then.value - now.value) < 0.1 * abs(drift.size)


def _moved(change: Change, chosen: Explanation) -> list[str]:
    """Both ends' channels of the kind that moved, since the explanation may blame either."""

    def moves(mover: str, name: str) -> bool:
        channel = CHANNEL_BY_NAME[name]
        if mover in CLOCK_ENDS:
            return channel.is_angle
        named = CHANNEL_BY_NAME[mover]
        alike = (named.quantity, named.part) == (channel.quantity, channel.part)
        return alike and (named.phase == channel.phase or not named.phase or not channel.phase)

    return [name for name in chosen.bias if any(moves(mover, name) for mover in change.channels)]


def _bias_then(name: str, windows: Sequence[Window]) -> float | None:
    """From the windows that leave no doubt whether this channel was faulty."""
    values = []
    for window in windows:
        own = (window.bias | window.phase_bias).get(name)
        whole = window.bias.get(CHANNEL_BY_NAME[name].positive_sequence.name)
        if own and not SUSPECT < own.p_fault < SURE:
            values.append(own.value)
        # A fault of the positive sequence does not say in which phase it lies.
        elif not own and whole and whole.p_fault <= SUSPECT:
            values.append(whole.value)
    return median(values) if 2 * len(values) > len(windows) else None
