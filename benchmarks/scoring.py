"""Estimates set against the planted truth."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from benchmarks.power_flows import Planted
from benchmarks.timing import check
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.model.line import Line
from pmucal_gpu.result import Result


def line_errors_pct(found: Floats, line: Line) -> Floats:
    """NaN where the true value is 0."""
    true = np.array([line.r_ohm, line.x_ohm, line.b_us])
    return 100 * np.abs(found / np.where(true > 0, true, np.nan) - 1)


def rxb(values: Floats) -> str:
    return " / ".join(f"{value:.2f}" if value < 100 else f"{value:.0f}" for value in values)


@dataclass
class Score:
    errors: list[Floats] = field(default_factory=list)
    held: list[list[bool]] = field(default_factory=list)
    faulty: list[np.ndarray] = field(default_factory=list)
    flagged: list[list[bool]] = field(default_factory=list)
    statuses: Counter[str] = field(default_factory=Counter)

    def add(self, result: Result, planted: Planted) -> None:
        line, estimate = planted.scenario.line, result.estimate
        truths = [line.r_ohm, line.x_ohm, line.b_us, *planted.bias]
        intervals = [*estimate.line.values(), *estimate.bias.values()]
        self.errors.append(line_errors_pct(np.array([found.value for found in intervals[:3]]), line))
        self.held.append(
            [found.low <= true <= found.high for found, true in zip(intervals, truths, strict=True)]
        )
        self.faulty.append(planted.faulty)
        self.flagged.append([bias.p_fault > 0.9 for bias in estimate.bias.values()])
        self.statuses[result.status] += 1

    @property
    def median_errors_pct(self) -> Floats:
        return np.nanmedian(self.errors, axis=0)

    def held_pct(self, quantities: slice = slice(None)) -> float:
        return 100 * float(np.mean(np.array(self.held)[:, quantities]))

    def flagged_pct(self, faulty: bool, channels: slice = slice(None)) -> float:
        chosen = np.array(self.faulty)[:, channels] == faulty
        return 100 * float(np.array(self.flagged)[:, channels][chosen].sum() / max(chosen.sum(), 1))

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
        magnitudes, angles = self.flagged_pct(True, slice(4)), self.flagged_pct(True, slice(4, 8))
        return (
            f"median R/X/B error {rxb(self.median_errors_pct)}%; intervals hold "
            f"{self.held_pct(slice(3)):.1f}% (line), {self.held_pct(slice(3, None)):.1f}% (biases); located "
            f"{self.flagged_pct(True):.0f}% of {np.sum(self.faulty)} faults ({magnitudes:.0f}% of "
            f"magnitudes, {angles:.0f}% of angles), accused {self.flagged_pct(False):.2f}% of healthy "
            f"channels; {dict(self.statuses)}"
        )
