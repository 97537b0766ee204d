"""Night after night: the calendar's weather and load, and faults that step in or drift."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from pmucal_gpu.model.recording import Recording
from pmucal_gpu.simulate.day import Day, RealLine, Truth, record_day
from pmucal_gpu.simulate.weather import FIRST_DAY, Period

_WET_SHARE = 0.15
_COUNTERFLOW_SHARE = 0.1


@dataclass(frozen=True)
class Fault:
    """A bias of `size` from a night on, counted from 0. A drift grows by `size` each night."""

    channel: str
    size: float
    night: int = 0
    drifts: bool = False


@dataclass(frozen=True, kw_only=True)
class Night:
    """What all lines share in one night's export, which covers the whole day before."""

    number: int
    period: Period
    wet: bool
    # The day's peak as a share of the year's, and whether trade has turned the flows round.
    load: float
    counterflow: bool

    def day(self, faults: Iterable[Fault], three_phase: bool) -> Day:
        sizes: dict[str, float] = defaultdict(float)
        for fault in faults:
            if self.number >= fault.night:
                sizes[fault.channel] += fault.size * (self.number - fault.night + 1 if fault.drifts else 1)
        return Day(period=self.period, faults=dict(sizes), three_phase=three_phase, wet=self.wet)


def night_of(number: int, frames: int = Period.frames, seed: int = 0) -> Night:
    """Load is highest in summer and winter, and lower at weekends. The first night is dry."""
    rng = np.random.default_rng([seed, 1, number])
    period = Period(FIRST_DAY + timedelta(days=number), frames=frames)
    weekend = period.start.weekday() >= 5
    return Night(
        number=number,
        period=period,
        wet=rng.random() < _WET_SHARE and number > 0,
        load=(0.8 + 0.2 * period.summer**2) * (0.8 if weekend else 1) * rng.uniform(0.85, 1),
        counterflow=rng.random() < _COUNTERFLOW_SHARE,
    )


def record_night(
    line: RealLine, night: Night, faults: Iterable[Fault] = (), three_phase: bool = True, seed: int = 0
) -> tuple[Recording, Truth]:
    """One line by itself. Any night can be made without those before it."""
    loaded = replace(
        line, peak_mw=line.peak_mw * night.load, reversed_flow=line.reversed_flow != night.counterflow
    )
    return record_day(loaded, night.day(faults, three_phase), np.random.default_rng([seed, 2, night.number]))
