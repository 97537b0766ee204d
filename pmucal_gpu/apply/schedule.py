"""Which biases hold when: the chosen explanation's now, and earlier ones before a step or a drift."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Flags, Integers
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, end_of
from pmucal_gpu.model.corrections import corrected
from pmucal_gpu.model.line import Line, phasor_bases
from pmucal_gpu.model.recording import Frames, Rotation, balanced_phases, positive_sequence
from pmucal_gpu.options.settings import BiasModel
from pmucal_gpu.result import DAY_S, SURE, SUSPECT, Change, Estimate, Explanation, Result, Span, Window

# Seconds since 1970 are coarser than a stamp, and the first frame after a step must not fall before it.
_SLACK_S = 1e-4
# A drift is followed in this many stairs.
_STAIRS = 32


@dataclass(frozen=True)
class _Spell:
    """The time over which one change happened."""

    change: Change
    began_s: float
    over_s: float
    # The channel or clock whose drift can be followed, if any.
    drifter: str | None


@dataclass(frozen=True)
class Period:
    start_s: float
    bias: Mapping[str, float]
    # The channels whose bias is not known at this time, and which stay as they were measured.
    unknown: tuple[str, ...] = ()
    # A drift's straight line is too rough to judge the ends by.
    drifting: bool = False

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
        spells = [
            _Spell(change, *_edges(change, result.windows), _drifter(change, estimate, chosen))
            for change in result.changes
            if change.channels
        ]
        stairs = (np.linspace(spell.began_s, spell.over_s, _STAIRS + 1).tolist() for spell in spells)
        edges = sorted({edge for each in stairs for edge in each})
        periods = [
            _period(start, stop, spells, result.windows, chosen)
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
        """Frames within a drift count only where it leaves too few others."""
        periods = np.searchsorted([period.start_ns for period in self.periods[1:]], time_ns, "right")
        known = np.array([not period.unknown for period in self.periods])[periods]
        settled = known & np.array([not period.drifting for period in self.periods])[periods]
        return settled if 4 * settled.sum() > known.sum() else known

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


def _edges(change: Change, windows: Sequence[Window]) -> tuple[float, float]:
    """When a change began, and when it was over."""
    span, last = windows[change.window].span, windows[-1].span
    if change.kind == "drift":
        start_s = (span.start_s + span.end_s) / 2 if change.time_s is None else change.time_s
        if not change.rate_per_day:
            return start_s, (last.start_s + last.end_s) / 2
        return start_s, start_s + DAY_S * change.size / change.rate_per_day
    if change.time_s is None:
        return span.start_s, span.end_s + 2 * _SLACK_S
    return change.time_s, change.time_s


def _period(
    start_s: float, stop_s: float, spells: Sequence[_Spell], windows: Sequence[Window], chosen: Explanation
) -> Period:
    """A window misjudges a bias that moves within it, so a drift is taken as a straight line."""
    bias, moved = dict(chosen.bias), set()
    for spell in (spell for spell in spells if start_s < spell.over_s):
        if spell.drifter:
            share = np.interp((start_s + stop_s) / 2, (spell.began_s, spell.over_s), (1, 0))
            to_come = spell.change.size * share
            for name in _moved_at_its_end(spell.drifter, chosen):
                bias[name] -= to_come if end_of(spell.drifter) == "s" else -to_come
        else:
            moved |= {*_moved(spell.change.channels, chosen)}
    bounds = [at for spell in spells if not spell.drifter for at in (spell.began_s, spell.over_s)]
    from_s = max((at for at in bounds if at <= start_s), default=-math.inf)
    to_s = min((at for at in bounds if at >= stop_s), default=math.inf)
    steady = [
        window
        for window in windows
        if from_s - _SLACK_S <= window.span.start_s <= window.span.end_s < to_s
        and window.status in ("healthy", "biased", "ambiguous")
        and all((from_s, to_s) != (spell.began_s, spell.over_s) for spell in spells)
    ]
    then = {name: _bias_then(name, steady) for name in bias if name in moved}
    unknown = tuple(name for name, value in then.items() if value is None)
    drifting = any(spell.began_s <= start_s < spell.over_s for spell in spells)
    return Period(start_s, bias | {name: value or 0.0 for name, value in then.items()}, unknown, drifting)


def _drifter(change: Change, estimate: Estimate, chosen: Explanation) -> str | None:
    """If a drift made the fault, the candidate that the explanation blames. Else one that has no rival."""
    if change.kind != "drift":
        return None
    now = (estimate.disagreement | (estimate.phases or estimate).disagreement).get(change.quantity)

    def blame(mover: str) -> float:
        return min((abs(chosen.bias[name]) for name in _moved_at_its_end(mover, chosen)), default=0)

    if now and abs(now.value - change.size) < abs(change.size) / 2:
        return next((mover for mover in change.channels if blame(mover) > abs(change.size) / 2), None)
    return change.channels[0] if len(change.channels) == 1 else None


def _moved_at_its_end(mover: str, chosen: Explanation) -> list[str]:
    return [name for name in _moved([mover], chosen) if end_of(name) == end_of(mover)]


def _moved(movers: Sequence[str], chosen: Explanation) -> list[str]:
    """Both ends' channels of the kind that moved, since the explanation may blame either."""

    def moves(mover: str, name: str) -> bool:
        channel = CHANNEL_BY_NAME[name]
        if mover in CLOCK_ENDS:
            return channel.is_angle
        named = CHANNEL_BY_NAME[mover]
        alike = (named.quantity, named.part) == (channel.quantity, channel.part)
        return alike and (named.phase == channel.phase or not named.phase or not channel.phase)

    return [name for name in chosen.bias if any(moves(mover, name) for mover in movers)]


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
