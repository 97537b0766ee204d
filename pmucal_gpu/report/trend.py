"""The small plot in each row of the fleet's page: the difference between the two ends that moved most."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.text import signed_bias
from pmucal_gpu.model.channels import CHANNEL_BY_NAME
from pmucal_gpu.store.nights import History

NIGHTS_SHOWN = 30
_WIDTH, _HEIGHT, _MARGIN = 110, 30, 3
# The least range of the plot, as a fraction or in radians, so that a quiet line looks flat. A CT's error
# follows its load, and so differs more from night to night than a VT's.
_LEAST_RANGE = {"v": 0.003, "i": 0.008}
_CHANNEL_OF = {channel.disagreement: channel for channel in CHANNEL_BY_NAME.values()}


@dataclass(frozen=True)
class Trend:
    label: str
    nights: int
    # Points are x + jy, in pixels.
    points: list[complex]
    # Where steps and drifts began.
    marks: list[float]
    # How far it moved, against what a quiet line may.
    score: float


def trend_of(history: History, faulty: Collection[str] = ()) -> Trend | None:
    """Where little has moved, it shows a disagreement that is `faulty`."""
    if len(history.nights) < 2:
        return None
    names = list(_CHANNEL_OF)
    series = np.stack([history.series(name) for name in names])
    values, lows, highs = series[..., 0], series[..., 1], series[..., 2]
    least = np.array([_LEAST_RANGE[_CHANNEL_OF[name].quantity] for name in names])
    # What lies between the nights' intervals, so that one night of weak data is no movement.
    scores = (np.fmax.reduce(lows, axis=1) - np.fmin.reduce(highs, axis=1)) / least
    marks = [mark for mark in history.marks if mark.until_s >= history.time_s[0]]
    marked = [(name in {mark.quantity for mark in marks}) + (name in faulty) / 2 for name in names]
    usable = np.isfinite(scores) & (np.isfinite(values).sum(axis=1) >= 2)
    if not usable.any():
        return None
    best = int(np.argmax(np.where(usable, scores + marked, -np.inf)))
    known = np.isfinite(values[best])
    # Pages show how instruments read, which is the opposite of their corrections.
    shown, time_s = -values[best, known], history.time_s[known]
    middle, span = (shown.max() + shown.min()) / 2, max(np.ptp(shown), least[best])
    y = _HEIGHT / 2 - (shown - middle) / span * (_HEIGHT - 2 * _MARGIN)
    return Trend(
        label=f"{_words(names[best])} {signed_bias(names[best], shown[-1], 2)}".replace("-", "−"),
        nights=len(shown),
        points=(_across(time_s, time_s) + 1j * y).tolist(),
        marks=_across(np.array([mark.time_s for mark in marks]), time_s).tolist(),
        score=max(float(scores[best]), 0.0),
    )


def _across(moments_s: Floats, time_s: Floats) -> Floats:
    return np.interp(moments_s, [time_s.min(), time_s.max()], [_MARGIN, _WIDTH - _MARGIN])


def _words(disagreement: str) -> str:
    channel = _CHANNEL_OF[disagreement]
    ends = "Vs − Vr" if channel.is_voltage else "Is − Ir"
    return f"{ends}, {channel.phase.upper()}:" if channel.phase else f"{ends}:"
