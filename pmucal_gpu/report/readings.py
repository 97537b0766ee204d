"""How each instrument reads, and which ones to doubt.

A result holds corrections. Reports show errors, which have the opposite sign, as the verdict does: an
instrument that reads high, or leads, has a positive error.
"""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.text import in_display_units
from pmucal_gpu.diagnosis.equipment import RIVAL_CAUSE
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.diagnosis.status import finest
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, Channel
from pmucal_gpu.report.overview import overview_of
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


@dataclass(frozen=True)
class Readings:
    """In the order of a walk through the yards: by end, then VTs before CTs, then by phase."""

    transformers: list[Transformer]
    # The chance of each clock that is in doubt, by its label.
    clocks: dict[str, float]
    # Those worth an engineer's thought, and the first few of them, which are worth a crew's.
    explanations: list[Explanation]
    rivals: list[Explanation]

    @classmethod
    def of(cls, result: Result, estimate: Estimate) -> Self:
        names, suspects = Names.of(result.terminals), overview_of(result).suspects
        errors = {name: as_error(name, b, estimate.bias_model) for name, b in finest(estimate).bias.items()}
        explanations, rivals = _explanations(result, estimate)
        may_blame = all(finding.code != RIVAL_CAUSE for finding in result.findings)
        transformers = []
        for channel in sorted(map(CHANNEL_BY_NAME.__getitem__, errors), key=_walking_order):
            if channel.is_angle:
                continue
            pair = channel, replace(channel, part="ang")
            ratio, angle = (errors[each.name] for each in pair)
            faults = {name for each in pair for name in (each.name, each.positive_sequence.name)}
            by_clock = sum(
                each.probability
                for each in finest(estimate).explanations
                if channel.end in map(CLOCK_ENDS.get, each.faults) and faults.isdisjoint(each.faults)
            )
            p_fault = max(ratio.p_fault, angle.p_fault - by_clock)
            is_named = any(faults.intersection(each.faults) for each in rivals)
            is_doubted = bool(rivals) and (is_named or p_fault >= SUSPECT)
            style = "sound" if not is_doubted else "faulty" if may_blame and p_fault >= SURE else "suspect"
            label = transformer_label(channel, names)
            transformers.append(Transformer(channel, label, ratio, angle, p_fault, style))
        clocks = {f"Clock at {names.place(end)}": suspects.get(name, 0) for name, end in CLOCK_ENDS.items()}
        return cls(transformers, {label: p for label, p in clocks.items() if p}, explanations, rivals)

    def by_instrument(self, names: Names) -> dict[str, list[Transformer]]:
        """The rows of the grid, by their labels."""
        rows: dict[str, list[Transformer]] = {}
        for each in self.transformers:
            rows.setdefault(transformer_label(each.channel.positive_sequence, names), []).append(each)
        return rows


def _walking_order(channel: Channel) -> tuple[bool, bool, str]:
    return channel.end != "s", not channel.is_voltage, channel.phase


def _explanations(result: Result, estimate: Estimate) -> tuple[list[Explanation], list[Explanation]]:
    ranked = list(finest(estimate).explanations[:_MOST_EXPLANATIONS])
    if result.status not in ("biased", "ambiguous") or not ranked:
        return [], []

    def likelier_than(share: float) -> int:
        return sum(each.probability > share * ranked[0].probability for each in ranked)

    # An ambiguous verdict names at least two.
    rivals = max(2, likelier_than(1 / 4)) if result.status == "ambiguous" else 1
    return ranked[: max(rivals, likelier_than(1 / 20))], ranked[:rivals]
