"""Nights of one line, each calibrated once, and long series that are made from their evidence."""

from dataclasses import replace
from functools import cache

import numpy as np

from pmucal_gpu import Settings, calibrate
from pmucal_gpu.changes import follow_nights, night_record
from pmucal_gpu.simulate.day import draw_circuit, draw_line
from pmucal_gpu.simulate.nights import night_of, record_night

DAY_S = 86400
SEED = 3
QUICK = Settings(grid=1)


@cache
def real_line(three_phase):
    rng = np.random.default_rng(SEED)
    return draw_line(draw_circuit(345, 140, not three_phase, rng), rng)


@cache
def recorded(number, faults=(), three_phase=False):
    return record_night(real_line(three_phase), night_of(number, 720, SEED), faults, three_phase, SEED)


def reference(three_phase=False):
    true = recorded(0, (), three_phase)[1].line
    return replace(true, x_ohm=0.97 * true.x_ohm, b_us=1.04 * true.b_us)


@cache
def night(number, *faults, three_phase=False):
    return calibrate(recorded(number, faults, three_phase)[0], reference(three_phase), QUICK)


def follow(*results):
    """The changes and the revised result of the last."""
    return follow_nights([*filter(None, map(night_record, results[:-1]))], results[-1])


def quiet(count=5, three_phase=False):
    return [night(number, three_phase=three_phase) for number in range(count)]


def on_day(result, day, **biases):
    """The same evidence on another day, of instruments that need these further corrections."""
    summary, start_s = result.details.summary, quiet(1)[0].span.start_s + day * DAY_S
    evidence = summary.evidence
    moved = replace(evidence, anchor=evidence.anchor + [biases.get(name, 0) for name in evidence.names])
    return replace(
        result,
        span=replace(result.span, start_s=start_s, end_s=start_s + DAY_S - 120),
        details=replace(result.details, summary=replace(summary, evidence=moved)),
    )


def planted(days, **courses):
    """A long series from five quiet nights. Each course gives a channel's bias on each day."""
    return [
        on_day(quiet()[at % 5], day, **{name: course[at] for name, course in courses.items()})
        for at, day in enumerate(days)
    ]


def told(changes):
    return [(change.kind, change.quantity) for change in changes]
