"""What is kept of a line from night to night."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.model.channels import CHANNELS, DISAGREEMENTS, PHASE_CHANNELS, PHASE_DISAGREEMENTS
from pmucal_gpu.result import Interval, Result, Status

NewsCode = Literal["new_fault", "step", "drift", "failed", "stale", "cleared"]
# A line lags the rest of its fleet, or a run brought it nothing new.
Staleness = Literal["", "lagging", "waiting"]

# The rows of `Night.values`. Archives hold them in this order, so add only at the end.
_BALANCED = ("r_ohm", "x_ohm", "b_us", *DISAGREEMENTS, *CHANNELS)
_ROWS = {name: row for row, name in enumerate((*_BALANCED, *PHASE_DISAGREEMENTS, *PHASE_CHANNELS))}
_NUMBER = np.dtype("<f4")
_UNKNOWN = np.full((len(_ROWS), 3), np.nan, _NUMBER).tobytes()


@dataclass(frozen=True)
class Night:
    """One recording of one line. An undated one is placed at an instant: the time of its file."""

    start_s: float
    end_s: float
    dated: bool
    # The hash of its files' bytes.
    content: str
    status: Status
    # Estimates and their intervals, packed for plots.
    values: bytes
    # What the search for steps and drifts keeps of it.
    record: bytes

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s

    def shared_s(self, other: "Night") -> float:
        return min(self.end_s, other.end_s) - max(self.start_s, other.start_s)

    def replaced(self, nights: Sequence["Night"]) -> list["Night"]:
        """Those of `nights` that are this recording: run again, exported again, or since grown.

        An export that only overlaps others, or that covers several, replaces none.
        """
        touching = (night for night in nights if night.end_s >= self.start_s and night.start_s <= self.end_s)
        nested = list(filter(self._nests_with, touching))
        grown = len(nested) == 1 and nested[0].length_s <= self.length_s
        again = [
            night
            for night in nested
            if grown or self.shared_s(night) >= 0.6 * max(self.length_s, night.length_s)
        ]
        same = [night for night in nights if night.content == self.content and self.content]
        return list(dict.fromkeys(again + same))

    def _nests_with(self, other: "Night") -> bool:
        shorter = min(self.length_s, other.length_s)
        return self.dated == other.dated and self.shared_s(other) >= shorter - min(0.02 * shorter, 3600)


@dataclass(frozen=True, kw_only=True)
class Mark:
    """A step or a drift in a line's history. It happened between `since_s` and `until_s`."""

    kind: Literal["step", "drift"]
    quantity: str
    channels: tuple[str, ...]
    size: float
    description: str
    # The best guess at a step's moment, or at a drift's start.
    time_s: float
    since_s: float
    until_s: float


@dataclass(frozen=True, kw_only=True)
class News:
    """`channels` lists every candidate, by phase where the line has phases."""

    line: str
    code: NewsCode
    channels: tuple[str, ...] = ()
    message: str


@dataclass(frozen=True)
class Fault:
    """A standing fault: its suspects, and the size of the disagreement that shows it."""

    channels: tuple[str, ...]
    size: float


@dataclass(frozen=True, kw_only=True)
class LineState:
    """What has been archived and told of a line, so that each thing is news once."""

    # The `LineLabel.key` of the last result that was archived, and of the last that was searched for news.
    archived: str = ""
    told: str = ""
    # The ends of its first and its latest recording, and the run that brought the latest.
    first_end_s: float | None = None
    end_s: float | None = None
    arrival_run: int = 0
    # By disagreement.
    faults: dict[str, Fault] = field(default_factory=dict)
    marks: tuple[Mark, ...] = ()
    failure: str = ""
    stale: Staleness = ""


@dataclass(frozen=True, kw_only=True)
class History:
    """A line's nights, oldest first. If it has a `failure`, its stored result is the last good one."""

    nights: tuple[Night, ...] = ()
    marks: tuple[Mark, ...] = ()
    failure: str = ""

    @cached_property
    def time_s(self) -> Floats:
        return np.array([(night.start_s + night.end_s) / 2 for night in self.nights])

    def series(self, name: str) -> Floats:
        """A row for each night: value, low and high, or NaN. Of R, X or B, a disagreement or a channel."""
        return self._values[:, _ROWS[name]].astype(np.float64)

    @cached_property
    def _values(self) -> Floats:
        size = len(_UNKNOWN)
        padded = b"".join(night.values[:size] + _UNKNOWN[len(night.values) :] for night in self.nights)
        return np.frombuffer(padded, _NUMBER).reshape(len(self.nights), len(_ROWS), 3)  # type: ignore[return-value]

    def before(self, tonight: Night) -> list[Night]:
        """The nights that are evidence apart from `tonight` and from each other, oldest first."""
        replaced = tonight.replaced(self.nights)
        kept = [tonight]
        for night in reversed(self.nights):
            later = kept[-1]
            if night.dated != tonight.dated or night.start_s >= later.start_s or night in replaced:
                continue
            if night.end_s <= later.start_s or night.shared_s(later) <= 0.1 * min(
                night.length_s, later.length_s
            ):
                kept.append(night)
        return kept[:0:-1]

    def including(self, tonight: Night) -> tuple[Night, ...]:
        replaced = tonight.replaced(self.nights)
        nights = [*(night for night in self.nights if night not in replaced), tonight]
        return tuple(sorted(nights, key=lambda night: (night.start_s, night.end_s)))


def packed_values(result: Result) -> bytes:
    """For `Night.values`."""
    if not (estimate := result.estimate):
        return b""
    phases = estimate.phases.disagreement if estimate.phases else {}
    return with_biases_of(result, _overwritten(b"", estimate.line | estimate.disagreement | phases))


def with_biases_of(result: Result, values: bytes) -> bytes:
    """Neighbours and earlier nights settle a bias. The other values stay as the one recording gave them."""
    if not (estimate := result.estimate):
        return values
    return _overwritten(values, {**estimate.bias, **(estimate.phases.bias if estimate.phases else {})})


def _overwritten(values: bytes, rows: Mapping[str, Interval]) -> bytes:
    table = np.frombuffer(values + _UNKNOWN[len(values) :], _NUMBER).reshape(-1, 3).copy()
    names = rows.keys() & _ROWS.keys()
    with np.errstate(over="ignore"):
        for name in names:
            table[_ROWS[name]] = rows[name].value, rows[name].low, rows[name].high
    used = max(len(values) // table[0].nbytes, *(_ROWS[name] + 1 for name in names))
    return table[:used].tobytes()
