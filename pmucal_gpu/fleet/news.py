"""What is new about a line, given what has been told of it. Each thing is news once."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import get_args

from pmucal_gpu.common.text import listed, moment
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.fleet.following import merged, same_quantity
from pmucal_gpu.fleet.line_files import LineLabel
from pmucal_gpu.model.channels import CHANNEL_BY_NAME
from pmucal_gpu.report.fleet_page import day_of
from pmucal_gpu.result import DAY_S, SURE, SUSPECT, Bias
from pmucal_gpu.store.nights import Fault, History, LineState, Mark, News, NewsCode, Night, Staleness

# The least probability of a fault at which a channel is a candidate.
_CANDIDATE = 0.05
# Stands for a fault with no suspects: data that fits no line, or a verdict of the paper's method.
_UNNAMED = ""
_LEAST_LAG_S = DAY_S / 2
_SLACK_S = 60.0


def by_urgency(news: Iterable[News]) -> list[News]:
    """Then by line, and a line's own in the order of its nights."""
    return sorted(news, key=lambda item: (get_args(NewsCode).index(item.code), item.line))


def news_of_night(state: LineState, label: LineLabel, night: Night, run: int) -> tuple[LineState, list[News]]:
    """A line's first recording only sets what later ones are compared with."""
    first_end_s = night.end_s if state.first_end_s is None else state.first_end_s
    marks = merged(state.marks, label.marks)
    news = [news_of_mark(label.name, mark) for mark in marks[len(state.marks) :]]
    faults, fault_news = _faults(state, label, night)
    if night.end_s == first_end_s:
        news = [item for item in fault_news if item.code == "cleared"]
    else:
        news += fault_news
    arrival_run = state.arrival_run if night.end_s == state.end_s else run
    state = replace(state, first_end_s=first_end_s, end_s=night.end_s, arrival_run=arrival_run)
    return replace(state, told=label.key, faults=faults, marks=marks), news


def news_of_mark(name: str, mark: Mark) -> News:
    return News(line=name, code=mark.kind, channels=mark.channels, message=mark.description)


def _faults(state: LineState, label: LineLabel, night: Night) -> tuple[dict[str, Fault], list[News]]:
    """Faults go by the disagreement that shows them, so that learning which end is at fault is no news."""
    line, tonight = label.overview, History(nights=(night,))
    if line.status == "insufficient_data":
        return state.faults, []
    candidates = _candidates(line.phase_bias or line.bias) if line.status in ("biased", "ambiguous") else {}
    if line.status != "healthy" and not candidates:
        news = [] if _UNNAMED in state.faults else [_new_fault(label, night, ())]
        return state.faults | {_UNNAMED: Fault((), 0.0)}, news
    chances = {quantity: sum(channels.values()) for quantity, channels in candidates.items()}
    likely = [quantity for quantity in chances if chances[quantity] >= min(SUSPECT, max(chances.values()))]
    gone = [
        quantity
        for quantity, fault in state.faults.items()
        if quantity == _UNNAMED
        or (not _among(quantity, likely) and _has_moved(fault.size, *tonight.series(quantity)[0]))
    ]
    # On a line that is healthy again, the other readings of its fault have gone with it.
    gone = list(state.faults) if {*gone} - {_UNNAMED} and not likely else gone
    standing = {quantity: fault for quantity, fault in state.faults.items() if quantity not in gone}
    fresh = [quantity for quantity in likely if not _among(quantity, standing)]
    # Beside a known fault, a doubtful second one is most often another reading of the first.
    if len(fresh) < len(likely):
        fresh = [quantity for quantity in fresh if chances[quantity] >= SURE]

    news = []
    if fresh:
        names = tuple(name for each in candidates if not _among(each, standing) for name in candidates[each])
        news.append(_new_fault(label, night, names))
    # A fault that had no name may be the one that has now got one.
    if gone and not (gone == [_UNNAMED] and likely):
        news.append(
            _cleared(label, night, tuple(name for each in gone for name in state.faults[each].channels))
        )
    for quantity in likely:
        if quantity in standing or quantity in fresh:
            standing[quantity] = Fault(tuple(candidates[quantity]), float(tonight.series(quantity)[0, 0]))
    return standing, news


def _new_fault(label: LineLabel, night: Night, channels: tuple[str, ...]) -> News:
    message = label.overview.verdict + (f" First seen{_in_recording(night)}." if night.dated else "")
    return News(line=label.name, code="new_fault", channels=channels, message=message)


def _cleared(label: LineLabel, night: Night, channels: tuple[str, ...]) -> News:
    suspects = Names(label.overview.stations).instruments(channels)
    whose = f" of {listed(suspects, 'or')}" if 0 < len(suspects) < 4 else ""
    message = f"The fault{whose} no longer shows{_in_recording(night)}."
    return News(line=label.name, code="cleared", channels=channels, message=message)


def _in_recording(night: Night) -> str:
    return f" in the recording of {day_of(night.start_s, night.end_s)}" if night.dated else ""


def _candidates(biases: dict[str, Bias]) -> dict[str, dict[str, float]]:
    """The chance of a fault in each channel that may have one, by its disagreement, likeliest first."""
    candidates: dict[str, dict[str, float]] = defaultdict(dict)
    for name, bias in sorted(biases.items(), key=lambda item: -item[1].p_fault):
        if bias.p_fault >= _CANDIDATE:
            candidates[CHANNEL_BY_NAME[name].disagreement][name] = bias.p_fault
    return candidates


def _among(quantity: str, others: Collection[str]) -> bool:
    return any(same_quantity(quantity, other) for other in others)


def _has_moved(size: float, value: float, low: float, high: float) -> bool:
    """A fault near the limit of its class comes and goes, and so does one that only --network shows.

    It has cleared only if the readings moved.
    """
    return math.isfinite(value) and not low <= size <= high and abs(value - size) > abs(size) / 3


def newest_of(nights: Iterable[Night], now_s: float) -> Night | None:
    """The recording with which the fleet's data ends. A clock that is set to the future does not count."""
    dated = sorted((night for night in nights if night.dated), key=lambda night: night.end_s)
    counted = [
        night for at, night in enumerate(dated) if 2 * at < len(dated) or not is_future(night.end_s, now_s)
    ]
    return counted[-1] if counted else None


def is_future(time_s: float, now_s: float) -> bool:
    return time_s > now_s + 2 * DAY_S


def lags(night: Night, recent: Sequence[Night], newest: Night | None) -> bool:
    """A line may be exported for part of each day, or weekly and so six days behind a daily fleet."""
    if not newest or not night.dated or night.start_s >= max(newest.start_s, newest.end_s - DAY_S) - _SLACK_S:
        return False
    gaps = [later.end_s - earlier.end_s for earlier, later in pairwise(recent[-8:])]
    usual_s = min(gaps) if len(gaps) > 1 else 0.0
    return newest.end_s - night.end_s > max(_LEAST_LAG_S, usual_s - _LEAST_LAG_S)


def stale_news(name: str, stale: Staleness, night: Night, newest: Night | None) -> News:
    if newest and stale == "lagging":
        last, fleet = (day_of(each.start_s, each.end_s) for each in (night, newest))
        if last == fleet:
            last, fleet = (moment(each.end_s, True) for each in (night, newest))
        message = f"The latest recording is of {last}, and the rest of the fleet has reached {fleet}."
    else:
        date = f" since the recording of {day_of(night.start_s, night.end_s)}" if night.dated else ""
        message = f"No new data has arrived{date}."
    return News(line=name, code="stale", message=message)
