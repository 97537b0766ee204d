"""The little that a fleet's page and table need of each line."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from pmucal_gpu.common.text import LINE_UNITS
from pmucal_gpu.diagnosis.proposals import proposed_values
from pmucal_gpu.model.channels import AXES
from pmucal_gpu.model.line import Line
from pmucal_gpu.report.words import STATUS_LABELS
from pmucal_gpu.result import SUSPECT, Bias, Interval, Result, Span, Status


@dataclass(frozen=True, kw_only=True)
class Brief:
    """Under the paper's method, `line` and `bias` are the scan's, with no bounds or probabilities."""

    status: Status
    verdict: str
    # What the line's own data said, where the network revised it.
    status_alone: Status | None
    verdict_alone: str | None
    advice: tuple[str, ...]
    frames_used: int
    frames_read: int
    span: Span | None
    reference: Line
    line: dict[str, Interval]
    bias: dict[str, Bias]
    bias_model: str
    # The database values to change.
    edits: dict[str, float]
    # The probability of a fault in each instrument or clock that may have one, likeliest first.
    suspects: dict[str, float]
    # The largest total vector error among the instruments that the first explanation blames.
    tve_pct: float | None
    changes: tuple[str, ...]
    # The codes of the findings that are more than notes.
    findings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class FleetRow:
    """Files are relative to the fleet's folder, and empty for a line that could not be stored."""

    name: str
    from_bus: str
    to_bus: str
    result_file: str
    page: str
    brief: Brief

    def bus_of(self, instrument: str) -> str:
        return self.from_bus if instrument.endswith("s") else self.to_bus


def brief_of(result: Result) -> Brief:
    line, bias = _values(result)
    return Brief(
        status=result.status,
        status_alone=result.line_by_line.status if result.line_by_line else None,
        verdict_alone=result.line_by_line.verdict if result.line_by_line else None,
        verdict=result.verdict,
        advice=result.advice,
        frames_used=result.frames.used,
        frames_read=result.frames.read,
        span=result.span,
        reference=result.reference,
        line=line,
        bias=bias,
        bias_model=result.estimate.bias_model if result.estimate else "offset" if bias else "",
        edits=proposed_values(result.status, result.estimate, result.reference),
        suspects=_suspects(result),
        tve_pct=_worst_tve_pct(result),
        changes=tuple(change.description for change in result.changes),
        findings=tuple(dict.fromkeys(each.code for each in result.findings if each.level != "note")),
    )


def ranked(rows: Iterable[FleetRow]) -> list[FleetRow]:
    """By status, with a line that changed over time among the ambiguous; then by the size of the error."""
    order = list(STATUS_LABELS)

    def need(row: FleetRow) -> tuple[float, ...]:
        brief = row.brief
        level = min(order.index(brief.status), order.index("ambiguous") if brief.changes else len(order))
        return level, -(brief.tve_pct or 0), -len(brief.changes), -len(brief.findings), -len(brief.edits)

    return sorted(rows, key=need)


def _values(result: Result) -> tuple[dict[str, Interval], dict[str, Bias]]:
    if result.estimate:
        return result.estimate.line, result.estimate.bias
    if not result.scan:
        return {}, {}
    unknown = {"low": math.nan, "high": math.nan}
    errors = zip(LINE_UNITS, (result.scan.line_error_pct[axis] for axis in AXES), strict=True)
    line = {name: getattr(result.reference, name) * (1 + error / 100) for name, error in errors}
    return (
        {name: Interval(value=value, **unknown) for name, value in line.items()},
        {name: Bias(value=value, p_fault=math.nan, **unknown) for name, value in result.scan.bias.items()},
    )


def _suspects(result: Result) -> dict[str, float]:
    if not result.estimate or result.status not in ("biased", "ambiguous"):
        return {}
    bias, explanations = result.estimate.bias, result.estimate.explanations
    chances = {}
    for end in "sr":
        both_angles = min(bias[f"{kind}{end}_ang"].p_fault for kind in "vi")
        by_clock = sum(each.probability for each in explanations if f"clock_{end}" in each.faults)
        # A clock turns both angles at its end. That is no reason to test the VT and the CT.
        clock = chances[f"clock_{end}"] = both_angles if by_clock > both_angles / 2 else 0.0
        for name in (f"v{end}", f"i{end}"):
            chances[name] = max(bias[f"{name}_mag"].p_fault, bias[f"{name}_ang"].p_fault - clock)
    likeliest = sorted(chances, key=lambda name: -chances[name])
    return {name: chances[name] for name in likeliest if chances[name] >= SUSPECT}


def _worst_tve_pct(result: Result) -> float | None:
    if not result.estimate or not result.estimate.explanations or not _suspects(result):
        return None
    errors = [each.tve_before_pct for each in result.estimate.explanations[0].corrections.values()]
    return max(filter(math.isfinite, errors), default=None)
