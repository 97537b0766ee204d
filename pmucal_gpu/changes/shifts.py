"""Steps and drifts in a series, whether of windows or of nights.

The line is the same before and after an instrument changes. So, unlike one recording, a series tells the two
ends apart: the end that moved is the one that would otherwise have changed X and B.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from pmucal_gpu.changes.observation import LINE_MOVERS, Observation
from pmucal_gpu.changes.series import Move, Series
from pmucal_gpu.common.arrays import Flags, Floats
from pmucal_gpu.estimate.faults import channels_moved
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, Channel
from pmucal_gpu.options.settings import Settings

_MOST_MOVES = 8
_LEAST_LOG_ODDS = 12.0
# A rival is ruled out at odds of 100 to 1.
_RIVAL_LOG_ODDS = 4.6
# Log odds against a drift that goes on, and one that has ended. Where both fit, the simpler story wins.
_DRIFT_PENALTY, _ENDED_PENALTY = 1.5, 4.0
_DRIFT_LENGTHS = (2, 3, 4, 6, 9, 14, 24, 45, 90, 200)
# A step makes this share of its move at once, and is this many times any move next to it.
_ABRUPT, _APART = 0.85, 5.0
# Beside a large step, anything under this share of it may be the model's own error.
_ECHO = 0.1
_SMALLEST_BIAS, _SMALLEST_OF_LINE = 5e-4, 0.01
_ROUGH, _QUIET_PU = 1.3, 1e-5


@dataclass(frozen=True, kw_only=True, eq=False)
class Shift:
    """One event. It may take several moves to follow its course."""

    # Those that could have moved, likeliest first, and how far the first had in each recording.
    movers: tuple[str, ...]
    course: Floats
    moves: tuple[Move, ...]
    # Where the course leaves zero, if it does so as a ramp.
    origin_s: float
    # The mover's disagreement in the last recording before it.
    before: float = 0.0
    # False for what is real but too small to matter, or only the echo of another shift.
    matters: bool = True

    @property
    def size(self) -> float:
        return float(self.course[-1])

    @cached_property
    def rises(self) -> Floats:
        """How far it moved into each recording."""
        return np.abs(np.diff(self.course, prepend=self.course[0]))

    @cached_property
    def _jump(self) -> tuple[int, int] | None:
        """Where it moved all at once: into one recording, or within one, which then lies part of the way."""
        at_once, in_two = self.rises, (self.rises[:-1] + self.rises[1:])[:-1]
        for length, rises in enumerate((at_once, in_two)):
            if rises.max(initial=0) > _ABRUPT * abs(self.size):
                return int(rises.argmax()), int(rises.argmax()) + length
        return None

    @property
    def kind(self) -> Literal["step", "drift"]:
        return "step" if self._jump else "drift"

    @property
    def first(self) -> int:
        """The first recording that shows it."""
        return int(min(self._jump or np.flatnonzero(self.rises)))

    @property
    def last(self) -> int:
        """The first recording that shows all of it."""
        return int(max(self._jump or np.flatnonzero(self.rises)))


def steady_ones(observations: Sequence[Observation]) -> Flags:
    """False for one that is much noisier than both its neighbours, as when a step falls within it."""
    noise = np.array([each.noise for each in observations]).reshape(-1, 2) + _QUIET_PU
    steady = np.ones(len(noise), bool)
    steady[1:-1] = (noise[1:-1] <= _ROUGH * np.maximum(noise[:-2], noise[2:])).all(axis=1)
    return steady


def find_shifts(series: Series) -> list[Shift]:
    """Add the likeliest move until none is called for, placing the earlier ones afresh each time."""
    search = _Search(series)
    chosen: list[Move] = []
    for _ in range(_MOST_MOVES):
        if not (best := search.best(chosen)):
            break
        chosen.append(best)
        for _ in range(len(chosen) if len(chosen) > 1 else 0):
            chosen.pop(0)
            chosen += filter(None, [search.best(chosen)])
    if not chosen:
        return []
    chosen = _by_phase(chosen, series)
    sizes, states = series.fitted(chosen)
    parts = [
        Shift(
            movers=search.rivals(move, [other for other in chosen if other is not move]),
            course=size * move.shape,
            moves=(move,),
            origin_s=_origin_s(move.shape, series),
        )
        for move, size in zip(chosen, sizes, strict=True)
    ]
    shifts = _merged(parts)
    return [
        replace(
            shift,
            before=_disagreement(shift.movers[0], states[shift.first - 1], series),
            matters=_matters(shift, shifts, series.settings),
        )
        for shift in shifts
    ]


def channel_of(mover: str) -> Channel:
    """A clock shows as its voltage's angle."""
    return CHANNEL_BY_NAME[f"v{CLOCK_ENDS[mover]}_ang" if mover in CLOCK_ENDS else mover]


def side(mover: str) -> int:
    """The sign with which a mover enters its quantity. Rivals at the two ends move opposite ways."""
    return 1 if mover in LINE_MOVERS or channel_of(mover).end == "s" else -1


def smallest(mover: str, settings: Settings) -> float:
    """The least move that matters: half the class limit, and for a VT of any class at most that of 0.2."""
    if mover in LINE_MOVERS:
        return _SMALLEST_OF_LINE
    channel = channel_of(mover)
    limit = class_limits(settings.accuracy_class, settings.ct_class)[channel.name]
    return max(
        min(limit, class_limits("0.2")[channel.name] if channel.is_voltage else limit) / 2, _SMALLEST_BIAS
    )


class _Search:
    def __init__(self, series: Series) -> None:
        self._series, self._movers = series, series.unknowns.movers

    def best(self, others: Sequence[Move]) -> Move | None:
        """A drift also shows as a step, so only the movers that might have stepped try every shape."""
        unexplained = self._series.unexplained.given(others)
        log_odds, sizes = (each[1:] for each in unexplained.of_steps())
        by_mover = np.where(np.abs(sizes) > _SMALLEST_BIAS / 2, log_odds, 0).max(axis=0)
        likely = [self._movers[at] for at in np.argsort(-by_mover)[:4] if by_mover[at] > _LEAST_LOG_ODDS / 3]
        if not likely:
            return None
        shapes, penalties = self._shapes
        log_odds = unexplained.of_shapes(shapes, likely)[0] - penalties[:, None]
        shape, mover = np.unravel_index(log_odds.argmax(), log_odds.shape)
        return Move(likely[mover], shapes[shape]) if log_odds.max() > _LEAST_LOG_ODDS else None

    def rivals(self, move: Move, others: Sequence[Move]) -> tuple[str, ...]:
        (log_odds,), _ = self._series.unexplained.given(others).of_shapes(move.shape[None], self._movers)
        close = [
            self._movers[at]
            for at in np.argsort(-log_odds)
            if log_odds[at] > log_odds.max() - _RIVAL_LOG_ODDS
        ]
        return tuple(dict.fromkeys((move.mover, *close)))

    @cached_property
    def _shapes(self) -> tuple[Floats, Floats]:
        """Every step, and ramps from the start or the middle of each recording, with the odds against."""
        series, count = self._series, len(self._series)
        marks_s = np.column_stack([series.start_s, series.middle_s]).ravel()
        lengths = np.array([*(2 * n for n in _DRIFT_LENGTHS if n < count), len(marks_s)])
        origins, ends = (each.ravel() for each in np.meshgrid(np.arange(1, len(marks_s) - 3), lengths))
        kept = (origins + ends < len(marks_s) - 2) | (ends == len(marks_s))
        origins, ends = origins[kept], np.minimum(origins + ends, len(marks_s) - 1)[kept]
        from_s, to_s = marks_s[origins, None], marks_s[ends, None]
        ramps = np.clip((series.middle_s - from_s) / np.maximum(to_s - from_s, 1e-9), 0, 1)
        penalties = np.where(ends == len(marks_s) - 1, _DRIFT_PENALTY, _ENDED_PENALTY)
        return np.vstack([np.tri(count).T[1:], ramps]), np.r_[np.zeros(count - 1), penalties]


def _origin_s(shape: Floats, series: Series) -> float:
    first = int(np.flatnonzero(shape)[0])
    if shape[first] == 1:
        return float(series.middle_s[first - 1])
    (early_s, late_s), (early, late) = series.middle_s[first : first + 2], shape[first : first + 2]
    at_start = early_s - early * (late_s - early_s) / (late - early)
    return float(min((series.middle_s[first - 1], series.start_s[first]), key=lambda s: abs(s - at_start)))


def _by_phase(moves: list[Move], series: Series) -> list[Move]:
    """Where all three phases moved and one of them moved back, it is the other two that moved."""
    sized = [
        (move, size * side(move.mover), CHANNEL_BY_NAME[move.mover])
        for move, size in zip(moves, series.fitted(moves)[0] if len(moves) > 1 else (), strict=False)
        if move.mover in CHANNEL_BY_NAME
    ]
    for whole, size, instrument in (each for each in sized if not each[-1].phase):
        for one, back, channel in (each for each in sized if each[-1].phase):
            undone = np.abs(size * whole.shape + back * one.shape).max() < abs(size) / 4
            if undone and channel.positive_sequence.disagreement == instrument.disagreement:
                phases = channels_moved(whole.mover, series.unknowns.channels)
                two = [
                    Move(name, whole.shape) for name in phases if CHANNEL_BY_NAME[name].phase != channel.phase
                ]
                return [*(move for move in moves if move not in (whole, one)), *two]
    return moves


def _merged(parts: list[Shift]) -> list[Shift]:
    """A course that fits none of the shapes takes several, but is one event."""
    merged: list[Shift] = []
    for part in sorted(parts, key=lambda part: part.first):
        at = next((at for at, earlier in enumerate(merged) if _continues(earlier, part)), None)
        if at is None:
            merged.append(part)
            continue
        earlier = merged[at]
        pair = sorted((earlier, part), key=lambda each: -abs(each.size))
        movers = tuple(mover for mover in pair[0].movers if mover in pair[1].movers) or pair[0].movers
        course = np.sum([each.course * side(each.movers[0]) for each in pair], axis=0) * side(movers[0])
        merged[at] = replace(earlier, movers=movers, course=course, moves=(*earlier.moves, *part.moves))
    return merged


def _continues(earlier: Shift, later: Shift) -> bool:
    if quantity_of(earlier.movers[0]) != quantity_of(later.movers[0]) or later.first > earlier.last + 1:
        return False
    if not set(earlier.movers) & set(later.movers):
        return False
    gentle, steep = sorted((earlier, later), key=lambda each: each.rises.max())
    if steep.kind == "step" and gentle.kind == "drift" and steep.rises.max() > _APART * gentle.rises.max():
        return False
    first, second = (each.size * side(each.movers[0]) for each in (earlier, later))
    return first * second > 0 or abs(second) < abs(first) / 2


def quantity_of(mover: str) -> str:
    return mover if mover in LINE_MOVERS else channel_of(mover).disagreement


def _disagreement(mover: str, state: Floats, series: Series) -> float:
    if mover in LINE_MOVERS:
        return 0.0
    channel = channel_of(mover)
    own, other = (series.unknowns.moved_by(each.name) for each in (channel, channel.opposite))
    return float((own - other) @ state / own.sum())


def _matters(shift: Shift, shifts: Sequence[Shift], settings: Settings) -> bool:
    """Switched equipment upsets the pi model, so no instrument is blamed just when the line changed."""

    def hides(other: Shift) -> bool:
        if other is shift or not other.first <= shift.first <= other.last:
            return False
        if other.movers[0] in LINE_MOVERS and abs(other.size) >= _SMALLEST_OF_LINE:
            return abs(other.size) > abs(shift.size)
        return other.last >= shift.last and _ECHO * abs(other.size) > abs(shift.size)

    return abs(shift.size) >= smallest(shift.movers[0], settings) and not any(map(hides, shifts))
