"""Tonight's result among a line's earlier nights: what changed, and what they add to it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pmucal_gpu.changes.hindsight import look_back
from pmucal_gpu.changes.observation import LINE_MOVERS, Observation
from pmucal_gpu.changes.records import comparable, night_record, observation_in
from pmucal_gpu.changes.series import Series
from pmucal_gpu.changes.shifts import Shift, find_shifts, steady_ones
from pmucal_gpu.changes.wording import Telling, change_of, hindsight_finding
from pmucal_gpu.common.arrays import Flags
from pmucal_gpu.diagnosis.conclusion import revised
from pmucal_gpu.diagnosis.equipment import RIVAL_CAUSE
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.result import Change, Result

# The work is the same whatever the history's length: its latest nights, its first, and a few between.
_LATEST, _FIRST, _MOST_BETWEEN = 18, 3, 14
# What a disagreement moves by from night to night, and the most that one of them counts for, in variances.
_USUAL_MOVE, _MOST_SAY = 2e-4, 16.0


def follow_nights(earlier: Sequence[bytes], result: Result) -> tuple[tuple[Change, ...], Result]:
    """The steps and drifts of the latest nights, and the result as the earlier nights revise it.

    `earlier` holds the `night_record` of each recording before this one, oldest first.
    """
    tonight = night_record(result)
    records = comparable([*earlier, tonight], tonight) if tonight else []
    if len(records) < 2 or not result.span:
        return (), result
    nights = [observation_in(record) for record in _thinned(records)]
    recent_s = nights[-_LATEST:][0].start_s
    exchanged = _exchanged(nights)
    # A step from before the ends were exchanged has been told, under their names of that time.
    told_s = max((night.end_s for night in compress(nights, exchanged)), default=-np.inf)
    nights = [
        each.with_ends_exchanged() if turn else each for each, turn in zip(nights, exchanged, strict=True)
    ]
    series = Series([*compress(nights, steady_ones(nights))], result.settings)
    shifts = find_shifts(series)

    telling = Telling(Names.of(result.terminals), result.span.dated, nightly=True)
    changes = tuple(
        change_of(shift, series, telling, _time_s(shift, series), window=-1)
        for shift in shifts
        if shift.matters and series.start_s[shift.last - 1] >= recent_s and series.end_s[shift.last] > told_s
    )
    return changes, _with_hindsight(result, series, shifts, telling, len(records) - 1)


def _time_s(shift: Shift, series: Series) -> float:
    return float(series.start_s[shift.first]) if shift.kind == "step" else shift.origin_s


def _thinned(records: list[bytes]) -> list[bytes]:
    """The stride is a power of two, so the choice seldom changes from one night to the next."""
    old = records[:-_LATEST]
    stride = 1 << (len(old) // (_MOST_BETWEEN + 1)).bit_length()
    return [*old[:_FIRST], *old[_FIRST::stride], *records[-_LATEST:]]


def _exchanged(nights: Sequence[Observation]) -> Flags:
    """Which nights have their ends the other way round from the last: every disagreement changes its sign.

    Names cannot say, since a plain file has none, and a manifest's buses may change without the data.
    """
    between_ends = [name not in LINE_MOVERS for name in nights[-1].unknowns.shown]
    shown = np.array([night.shown for night in nights])[:, between_ends]
    doubt = np.array([night.shown_sd for night in nights])[:, between_ends] ** 2 + _USUAL_MOVE**2
    same, turned = (
        np.minimum((shown[1:] - sign * shown[:-1]) ** 2 / (doubt[1:] + doubt[:-1]), _MOST_SAY).sum(axis=1)
        for sign in (1, -1)
    )
    turns = np.r_[turned < np.minimum(same / 2, same - _MOST_SAY / 2), False]
    return np.cumsum(turns[::-1])[::-1] % 2 == 1


def _with_hindsight(
    result: Result, series: Series, shifts: Sequence[Shift], telling: Telling, count: int
) -> Result:
    summary = result.details.summary
    if not summary or not summary.evidence or result.status == "model_mismatch":
        return result
    # After a change within the recording, its own earlier windows have already said that the ends agreed.
    hindsight = look_back(
        series, [replace(s, matters=False) for s in shifts] if result.changes else shifts, len(series) - 1
    )
    likelihood = hindsight.added_to(summary.likelihood, result.reference)
    finding = hindsight_finding(hindsight.located, series, telling, count)
    # Equipment that was there all along does not explain a step.
    known = tuple(each for each in result.findings if each.code != RIVAL_CAUSE or not hindsight.located)
    again = revised(replace(result, findings=known), likelihood, [finding])
    if again.status == "model_mismatch":
        return result
    advice = again.advice if finding.message in again.advice else (*again.advice, finding.message)
    return replace(
        again, advice=advice, details=replace(result.details, summary=replace(summary, likelihood=likelihood))
    )
