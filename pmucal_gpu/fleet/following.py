"""Tonight's result among a line's earlier nights: where it lies in time, and what changed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from pmucal_gpu.fleet.fingerprint import Fingerprint
from pmucal_gpu.model.channels import CHANNEL_BY_NAME
from pmucal_gpu.result import DAY_S, Change, Result, Span
from pmucal_gpu.store.nights import History, Mark, Night, packed_values

_CHANNEL_OF = {channel.disagreement: channel for channel in CHANNEL_BY_NAME.values()}


@dataclass(frozen=True)
class Followed:
    """`result` is revised by the earlier nights; `night` keeps what the recording alone gave."""

    result: Result
    night: Night
    marks: tuple[Mark, ...]


def follow(own: Result, history: History, fingerprint: Fingerprint, date: str, written_s: float) -> Followed:
    """An undated recording takes the `date` in its path, or else the time at which it was written."""
    assert own.span
    span = _placed(own.span, history, fingerprint.content, date, written_s)
    night = Night(
        span.start_s, span.end_s, span.dated, fingerprint.content, own.status, packed_values(own), b""
    )
    earlier = history.before(night)
    record, across, revised = _across_nights(earlier, replace(own, span=span))
    # The moment of a step is uncertain by about a night, and may move as more nights arrive.
    doubt_s = 0.75 * min(span.end_s - earlier[-1].end_s if earlier else DAY_S, DAY_S)
    within = (
        replace(change, time_s=min(span.start_s + _time_of(change, own) - own.span.start_s, span.end_s))
        for change in own.changes
    )
    marks = merged((), (_mark(change, span, doubt_s) for change in (*within, *across)))
    return Followed(replace(revised, span=own.span), replace(night, record=record), marks)


def first_night(
    own: Result, fingerprint: Fingerprint, written_s: float
) -> tuple[Night | None, tuple[Mark, ...]]:
    if own.status == "failed" or not own.span:
        return None, ()
    followed = follow(own, History(), fingerprint, "", written_s)
    return followed.night, followed.marks


def _across_nights(earlier: Sequence[Night], result: Result) -> tuple[bytes, tuple[Change, ...], Result]:
    """Tonight's record, the changes that the series shows, and the result as the series revises it."""
    from pmucal_gpu.changes import follow_nights, night_record

    return night_record(result), *follow_nights([night.record for night in earlier if night.record], result)


def merged(known: Iterable[Mark], found: Iterable[Mark]) -> tuple[Mark, ...]:
    """`known`, with its drifts brought up to date, and then those of `found` that are other changes."""
    marks = list(known)
    for mark in found:
        at = next((at for at, old in enumerate(marks) if _is_same_change(old, mark)), None)
        if at is None:
            marks.append(mark)
        elif mark.kind == "drift" and mark.until_s >= marks[at].until_s:
            marks[at] = replace(mark, since_s=min(mark.since_s, marks[at].since_s))
    return tuple(marks)


def same_quantity(first: str, second: str) -> bool:
    """A phase's disagreement is also that of the positive sequence."""
    one, other = _CHANNEL_OF.get(first), _CHANNEL_OF.get(second)
    if not one or not other or (one.phase and other.phase):
        return first == second
    return one.positive_sequence == other.positive_sequence


def _is_same_change(old: Mark, new: Mark) -> bool:
    return (
        old.kind == new.kind
        and same_quantity(old.quantity, new.quantity)
        and (old.size > 0) == (new.size > 0)
        and max(old.since_s, new.since_s) <= min(old.until_s, new.until_s)
    )


def _placed(span: Span, history: History, content: str, date: str, written_s: float) -> Span:
    if span.dated:
        return span
    if date:
        midnight_s = datetime.fromisoformat(date).replace(tzinfo=UTC).timestamp()
        return Span(start_s=midnight_s, end_s=midnight_s + span.end_s - span.start_s, dated=True)
    if undated := [night for night in history.nights if not night.dated]:
        last = undated[-1]
        written_s = last.end_s if last.content == content else max(written_s, last.end_s + 1)
    return Span(start_s=written_s, end_s=written_s, dated=False)


def _time_of(change: Change, result: Result) -> float:
    return result.windows[change.window].span.start_s if change.time_s is None else change.time_s


def _mark(change: Change, tonight: Span, doubt_s: float) -> Mark:
    time_s = tonight.start_s if change.time_s is None else change.time_s
    return Mark(
        kind=change.kind,
        quantity=change.quantity,
        channels=change.channels,
        size=change.size,
        description=change.description,
        time_s=time_s,
        since_s=min(time_s - doubt_s, change.earliest_s or time_s),
        until_s=tonight.end_s if change.kind == "drift" else time_s + doubt_s,
    )
