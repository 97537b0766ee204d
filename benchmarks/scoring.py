"""Estimates set against the planted truth."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import filterfalse

import numpy as np

from benchmarks.power_flows import Planted
from benchmarks.timing import check
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.model.channels import CHANNELS, is_angle
from pmucal_gpu.model.line import Line
from pmucal_gpu.result import SURE, Result

PARAMETERS = ("r_ohm", "x_ohm", "b_us")


def found_parameters(result: Result) -> Floats:
    return np.array([result.estimate.line[name].value for name in PARAMETERS])


def line_errors_pct(found: Floats, line: Line) -> Floats:
    """NaN where the true value is 0."""
    true = np.array([getattr(line, name) for name in PARAMETERS])
    return 100 * np.abs(found / np.where(true > 0, true, np.nan) - 1)


def rxb(values: Floats) -> str:
    return " / ".join(f"{value:.2f}" if value < 100 else f"{value:.0f}" for value in values)


@dataclass
class Score:
    errors: list[Floats] = field(default_factory=list)
    # For each of `PARAMETERS` and each channel, whether each line's interval held the truth.
    held: dict[str, list[bool]] = field(default_factory=lambda: defaultdict(list))
    # For each channel and whether it was faulty, whether each line's result named it.
    flagged: dict[tuple[str, bool], list[bool]] = field(default_factory=lambda: defaultdict(list))
    statuses: Counter[str] = field(default_factory=Counter)

    def add(self, result: Result, planted: Planted) -> None:
        line, estimate = planted.scenario.line, result.estimate
        truths = {name: getattr(line, name) for name in PARAMETERS} | dict(planted.scenario.bias)
        intervals = estimate.line | estimate.bias
        self.errors.append(line_errors_pct(found_parameters(result), line))
        for name, true in truths.items():
            self.held[name].append(intervals[name].low <= true <= intervals[name].high)
        for name in CHANNELS:
            self.flagged[name, name in planted.faulty].append(estimate.bias[name].p_fault > SURE)
        self.statuses[result.status] += 1

    @property
    def median_errors_pct(self) -> Floats:
        return np.nanmedian(self.errors, axis=0)

    def held_pct(self, quantities: Iterable[str] = (*PARAMETERS, *CHANNELS)) -> float:
        return 100 * float(np.mean([self.held[name] for name in quantities]))

    def flagged_pct(self, faulty: bool, channels: Iterable[str] = CHANNELS) -> float:
        flags = [flag for name in channels for flag in self.flagged[name, faulty]]
        return 100 * sum(flags) / max(len(flags), 1)

    def check_targets(
        self, name: str, errors_pct: tuple[float, float, float], located_pct: float
    ) -> list[bool]:
        limits = zip("RXB", self.median_errors_pct, errors_pct, strict=True)
        return [
            *(check(f"{name}: median {axis} error, %", error, at_most=most) for axis, error, most in limits),
            check(f"{name}: intervals hold, %", self.held_pct(), at_least=90, at_most=99.5),
            check(f"{name}: faulty channels located, %", self.flagged_pct(True), at_least=located_pct),
            check(f"{name}: healthy channels accused, %", self.flagged_pct(False), at_most=0.5),
        ]

    def __str__(self) -> str:
        magnitudes, angles = (
            self.flagged_pct(True, keep(is_angle, CHANNELS)) for keep in (filterfalse, filter)
        )
        faults = sum(len(self.flagged[name, True]) for name in CHANNELS)
        return (
            f"median R/X/B error {rxb(self.median_errors_pct)}%; intervals hold "
            f"{self.held_pct(PARAMETERS):.1f}% (line), {self.held_pct(CHANNELS):.1f}% (biases); located "
            f"{self.flagged_pct(True):.0f}% of {faults} faults ({magnitudes:.0f}% of "
            f"magnitudes, {angles:.0f}% of angles), accused {self.flagged_pct(False):.2f}% of healthy "
            f"channels; {dict(self.statuses)}"
        )
