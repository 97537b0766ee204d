"""How each instrument reads, and which ones to doubt.

A result holds corrections. Reports show errors, which have the opposite sign, as the verdict does: an
instrument that reads high, or leads, has a positive error.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.text import in_display_units
from pmucal_gpu.diagnosis.equipment import RIVAL_CAUSE
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.diagnosis.status import finest
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, Channel
from pmucal_gpu.report.words import transformer_label
from pmucal_gpu.result import SURE, SUSPECT, Bias, Estimate, Explanation, Interval, Result

_MOST_EXPLANATIONS = 6
_Interval = TypeVar("_Interval", bound=Interval)


def fault_style(p_fault: float) -> str:
    return "faulty" if p_fault >= SURE else "suspect" if p_fault >= SUSPECT else "sound"


def as_errors(name: str, corrections: Floats, bias_model: str) -> Floats:
    """Of a channel or a disagreement, in per cent or degrees. The last axis holds value, low and high."""
    channel = CHANNEL_BY_NAME.get(name)
    is_ratio = channel and not channel.is_angle and bias_model == "ratio"
    errors = -corrections / np.maximum(1 + corrections, 1e-6) if is_ratio else -corrections
    return in_display_units(name, 1.0)[0] * errors[..., [0, 2, 1]]


def as_error(name: str, correction: _Interval, bias_model: str) -> _Interval:
    bounded = np.array([correction.value, correction.low, correction.high])
    value, low, high = as_errors(name, bounded, bias_model).tolist()
    return replace(correction, value=value, low=low, high=high)


@dataclass(frozen=True)
class Transformer:
    """One VT or CT, or the positive sequence of three. Its errors are in per cent and degrees."""

    channel: Channel
    label: str
    ratio: Bias
    angle: Bias
    # The chance that the fault is its own, and not its clock's.
    p_fault: float
    style: str

    def style_of(self, part: Bias) -> str:
        """Of its ratio or its angle, one of which may be in less doubt than the other."""
        if part.p_fault >= min(max(self.ratio.p_fault, self.angle.p_fault), SURE):
            return self.style
        return "suspect" if part.p_fault >= SUSPECT and self.style != "sound" else "sound"


class Clock(NamedTuple):
    label: str
    p_fault: float
    style: str


@dataclass(frozen=True)
class Readings:
    """In the order of a walk through the yards: by end, then VTs before CTs, then by phase."""

    transformers: list[Transformer]
    # Those in doubt.
    clocks: list[Clock]
    # Those worth an engineer's thought, and the first few of them, which are worth a crew's.
    explanations: list[Explanation]
    rivals: list[Explanation]

    @classmethod
    def of(cls, result: Result, estimate: Estimate) -> Self:
        names, channels = Names.of(result.terminals), finest(estimate)
        explanations, rivals = _explanations(result, estimate)
        named = {fault for each in rivals for fault in each.faults}
        may_blame = all(finding.code != RIVAL_CAUSE for finding in result.findings)

        def style(faults: set[str], p_fault: float) -> str:
            if not rivals or (p_fault < SUSPECT and not faults & named):
                return "sound"
            return "faulty" if may_blame and p_fault >= SURE else "suspect"

        transformers, clocks = [], []
        for clock, end in CLOCK_ENDS.items():
            by_clock = [each for each in channels.explanations if clock in each.faults]
            chance = sum(each.probability for each in by_clock)
            clocks.append(Clock(f"Clock at {names.place(end)}", chance, style({clock}, chance)))
            for channel in _ratios_at(end, channels.bias):
                pair = channel, replace(channel, part="ang")
                ratio, angle = (as_error(c.name, channels.bias[c.name], estimate.bias_model) for c in pair)
                faults = {name for each in pair for name in (each.name, each.positive_sequence.name)}
                clock_alone = sum(each.probability for each in by_clock if faults.isdisjoint(each.faults))
                p_fault, label = (
                    max(ratio.p_fault, angle.p_fault - clock_alone),
                    transformer_label(channel, names),
                )
                transformers.append(
                    Transformer(channel, label, ratio, angle, p_fault, style(faults, p_fault))
                )
        return cls(transformers, [each for each in clocks if each.style != "sound"], explanations, rivals)

    def by_instrument(self, names: Names) -> dict[str, list[Transformer]]:
        """The rows of the grid, by their labels."""
        rows: dict[str, list[Transformer]] = {}
        for each in self.transformers:
            rows.setdefault(transformer_label(each.channel.positive_sequence, names), []).append(each)
        return rows


def _ratios_at(end: str, names: Iterable[str]) -> list[Channel]:
    channels = (
        each for each in map(CHANNEL_BY_NAME.__getitem__, names) if each.end == end and not each.is_angle
    )
    return sorted(channels, key=lambda each: (not each.is_voltage, each.phase))


def _explanations(result: Result, estimate: Estimate) -> tuple[list[Explanation], list[Explanation]]:
    ranked = list(finest(estimate).explanations[:_MOST_EXPLANATIONS])
    if result.status not in ("biased", "ambiguous") or not ranked:
        return [], []

    def likelier_than(share: float) -> int:
        return sum(each.probability > share * ranked[0].probability for each in ranked)

    # An ambiguous verdict names at least two.
    rivals = max(2, likelier_than(1 / 4)) if result.status == "ambiguous" else 1
    return ranked[: max(rivals, likelier_than(1 / 20))], ranked[:rivals]
