"""Steps and drifts in a series of windows.

The line is the same before and after an instrument changes. So, unlike one recording, a series tells Vs
from Vr: the end that moved is the one that would otherwise have changed X and B.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate.faults import fault_table
from pmucal_gpu.options.settings import Settings

UNKNOWNS = 12
FAULTS, FAULT_EFFECT = fault_table(Settings()).names, fault_table(Settings()).effect

Kind = Literal["step", "drift"]
# What may move: an instrument's channel, a clock, or the line itself by a share of its value.
MOVERS = (*FAULTS, "x_ohm", "b_us")

_MOST_SHIFTS = 8
_SHIFT_SD = 0.015
_LEAST_LOG_ODDS = 12.0
_RIVAL_LOG_ODDS = 3.0
# A step within a window leaves that window part of the way.
_STEP_SHARES = (1.0, 0.75, 0.5, 0.25)
_DRIFT_WINDOWS = (3, 4, 6, 9, 14, 24, 45, 90, 200)
# Healthy instruments wander with load and weather, and R follows the conductor's temperature.
_BIAS_WANDER = 1e-4
_R_WANDER = 0.1
_XB_WANDER = 3e-4


@dataclass(frozen=True, eq=False)
class Evidence:
    """One window's misfit `|slope @ (unknowns - anchor) + residual|`. Biases are relative changes."""

    slope: Floats
    residual: Floats
    anchor: Floats
    start_s: float
    end_s: float


@dataclass(frozen=True, kw_only=True)
class Shift:
    kind: Kind
    # Those of `MOVERS` that could have moved, likeliest first, and how far the first did.
    movers: tuple[str, ...]
    size: float
    # The window in which it began, and the first that shows all of it. That may be past the last.
    window: int
    complete: int


class _Course(NamedTuple):
    kind: Kind
    window: int
    complete: int
    # Log odds against it. Where both fit, the simpler story wins.
    penalty: float


@dataclass(frozen=True)
class _Candidate:
    shape: int
    mover: int


def find_shifts(series: Sequence[Evidence], smallest: float) -> list[Shift]:
    """Add the likeliest shift until none is called for, placing the earlier ones afresh each time."""
    if len(series) < 2:
        return []
    search = _Search(series)
    chosen: list[_Candidate] = []
    for _ in range(_MOST_SHIFTS):
        if not (best := search.best(chosen)):
            break
        chosen.append(best)
        for _ in range(len(chosen)):
            chosen.pop(0)
            chosen += filter(None, [search.best(chosen)])
    shifts = [search.describe(one, [other for other in chosen if other is not one]) for one in chosen]
    return [shift for shift in _merged(shifts) if abs(shift.size) >= smallest]


class _Search:
    def __init__(self, series: Sequence[Evidence]) -> None:
        line = np.median([window.anchor[8:] for window in series], axis=0)
        x, b = max(abs(line[1]), 1e-9), max(abs(line[2]), 1e-4)
        slopes, targets = zip(*(_whitened(window, line, x, b) for window in series), strict=True)
        self._slopes, self._targets = np.array(slopes), np.array(targets)
        self._open_sd = np.array([0.1] * 8 + [x, x, b, 1e-3 * b])
        directions = np.zeros((UNKNOWNS, len(MOVERS)))
        directions[:8, :-2], directions[9, -2], directions[10, -1] = FAULT_EFFECT, x, b
        self._effects = self._slopes @ directions
        self._shapes, self._courses = _shapes(series)

    def best(self, others: Sequence[_Candidate]) -> _Candidate | None:
        log_odds, _ = self._weigh(others, self._shapes)
        log_odds -= np.array([[course.penalty] for course in self._courses])
        shape, mover = np.unravel_index(log_odds.argmax(), log_odds.shape)
        return _Candidate(int(shape), int(mover)) if log_odds.max() > _LEAST_LOG_ODDS else None

    def describe(self, candidate: _Candidate, others: Sequence[_Candidate]) -> Shift:
        (log_odds,), (sizes,) = self._weigh(others, self._shapes[[candidate.shape]])
        rivals = [
            mover for mover in np.argsort(-log_odds) if log_odds[mover] > log_odds.max() - _RIVAL_LOG_ODDS
        ]
        course = self._courses[candidate.shape]
        return Shift(
            kind=course.kind,
            movers=tuple(MOVERS[mover] for mover in rivals),
            size=float(sizes[rivals[0]]),
            window=course.window,
            complete=course.complete,
        )

    def _weigh(self, others: Sequence[_Candidate], shapes: Floats) -> tuple[Floats, Floats]:
        """The log odds for adding each shape on each mover, and its size."""
        columns = [self._shapes[other.shape, :, None] * self._effects[..., other.mover] for other in others]
        design = np.dstack([self._slopes, *columns])
        prior = np.concatenate([self._open_sd, np.full(len(others), _SHIFT_SD)]) ** -1
        basis = np.linalg.qr(np.vstack([design.reshape(-1, len(prior)), np.diag(prior)]))[0]
        basis = basis[: -len(prior)].reshape(design.shape)
        unexplained = self._targets - basis @ np.einsum("wrp,wr->p", basis, self._targets)
        pull = shapes @ np.einsum("wrm,wr->wm", self._effects, unexplained)
        absorbed = np.tensordot(shapes, self._effects.mT @ basis, 1)
        information = shapes**2 @ (self._effects**2).sum(axis=1) - (absorbed**2).sum(axis=2)
        precision = np.maximum(information, 0) + _SHIFT_SD**-2
        return (pull**2 / precision - np.log(precision * _SHIFT_SD**2)) / 2, pull / precision


def _whitened(window: Evidence, line: Floats, x: float, b: float) -> tuple[Floats, Floats]:
    """The window's equations in the unknowns' departure from `line` and no bias, allowing for wander."""
    # Slide along the direction that no data sees, to the common X, so that all are linear about one line.
    factor = float(np.clip(x / max(abs(window.anchor[9]), 1e-12), 0.1, 10))
    scale = np.array([1.0] * 8 + [factor, factor, 1 / factor, 1 / factor])
    anchor = window.anchor * scale + np.log(factor) * (np.arange(UNKNOWNS) < 2)
    anchor[8:11] -= line[:3]
    slope = window.slope / scale
    wander = np.array([_BIAS_WANDER] * 8 + [_R_WANDER * line[0], _XB_WANDER * x, _XB_WANDER * b, 1e-3 * b])
    left, strength, _ = np.linalg.svd(slope * wander)
    whitening = left.T / np.hypot(1, strength)[:, None]
    return whitening @ slope, whitening @ (slope @ anchor - window.residual)


def _shapes(series: Sequence[Evidence]) -> tuple[Floats, list[_Course]]:
    """For each course that a shift may take, how much of it each window shows."""
    count = len(series)
    middle_s = np.array([(window.start_s + window.end_s) / 2 for window in series])
    shapes, courses = [], []
    for first, window in enumerate(series):
        for share in _STEP_SHARES if first else ():
            shapes.append(np.clip(np.arange(count) - first + share, 0, 1))
            courses.append(_Course("step", first, first + (share < 1), 2 * (share < 1)))
        left = count - first
        for length in [*(n for n in _DRIFT_WINDOWS if n < left), left] if left >= _DRIFT_WINDOWS[0] else ():
            end_s = series[first + length - 1].end_s if length < left else middle_s[-1]
            shapes.append(np.clip((middle_s - window.start_s) / (end_s - window.start_s), 0, 1))
            courses.append(_Course("drift", first, first + length, 2 if length == left else 4))
    return np.array(shapes), courses


def _merged(shifts: list[Shift]) -> list[Shift]:
    """A shift that fits none of the courses exactly takes several, but is one event."""
    merged: list[Shift] = []
    for shift in sorted(shifts, key=lambda shift: shift.window):
        for position, earlier in enumerate(merged):
            added = shift.size * _sign(earlier.movers[0], shift.movers[0])
            undoes = earlier.size * added < 0 and abs(added) > abs(earlier.size) / 2
            touches = shift.window <= max(earlier.complete, earlier.window + 1)
            if earlier.movers[0] in shift.movers and touches and not undoes:
                main = max(earlier, shift, key=lambda part: abs(part.size))
                merged[position] = replace(
                    earlier,
                    kind=main.kind,
                    size=earlier.size + added,
                    window=main.window if main.kind == "step" else earlier.window,
                    complete=max(earlier.complete, shift.complete),
                )
                break
        else:
            merged.append(shift)
    return merged


def _sign(first: str, second: str) -> int:
    """Rivals lie at opposite ends, and so move opposite ways."""
    return 1 if is_sending(first) == is_sending(second) else -1


def is_sending(mover: str) -> bool:
    return mover == "clock_s" or mover[1] == "s"
