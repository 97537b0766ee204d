"""The little that a fleet's page and tables need of each line."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from pmucal_gpu.common.text import LINE_UNITS
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.diagnosis.proposals import proposed_values
from pmucal_gpu.model.channels import AXES, CHANNEL_BY_NAME, CLOCK_ENDS, PHASES, PHASORS
from pmucal_gpu.model.line import Line
from pmucal_gpu.report.trend import Trend
from pmucal_gpu.report.words import STATUS_LABELS
from pmucal_gpu.result import SUSPECT, Bias, Estimate, Interval, Phases, Result, Span, Status
from pmucal_gpu.store.nights import Staleness


@dataclass(frozen=True, kw_only=True)
class LineOverview:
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
    # What sentences call the ends, by "s" and "r".
    stations: dict[str, str]
    line: dict[str, Interval]
    bias: dict[str, Bias]
    phase_bias: dict[str, Bias]
    bias_model: str
    # Each magnitude's bias as a share of its reading, which under the offset model is not the bias itself.
    relative: dict[str, float]
    # The database values to change.
    edits: dict[str, float]
    # The probability of a fault in each instrument (vr), single transformer (vr_b) or clock that may have
    # one, likeliest first.
    suspects: dict[str, float]
    # The largest total vector error among the instruments that the first explanation blames.
    tve_pct: float | None
    changes: tuple[str, ...]
    # The codes of the findings that are more than notes.
    findings: tuple[str, ...]
    # Of a failed line, whose dates and numbers are then those of its last good result.
    last_good_status: Status | None = None
    last_good_verdict: str = ""

    def after_failure(self, failed: "LineOverview") -> "LineOverview":
        return replace(
            self,
            **{
                name: getattr(failed, name) for name in ("status", "verdict", "advice", "findings", "changes")
            },
            status_alone=None,
            last_good_status=self.status,
            last_good_verdict=self.verdict,
        )


@dataclass(frozen=True, kw_only=True)
class FleetRow:
    """Files are relative to the fleet's folder, and empty for a line that could not be stored."""

    name: str
    from_bus: str
    to_bus: str
    result_file: str
    page: str
    overview: LineOverview
    stale: Staleness = ""
    # How long ago its recording ended, or an undated one was written.
    age_s: float | None = None
    trend: Trend | None = None


def end_of(suspect: str) -> str:
    return CLOCK_ENDS.get(suspect) or CHANNEL_BY_NAME[f"{suspect}_mag"].end


def instrument_of(suspect: str) -> str:
    return suspect if suspect in CLOCK_ENDS else CHANNEL_BY_NAME[f"{suspect}_mag"].instrument


def overview_of(result: Result) -> LineOverview:
    line, bias = _values(result)
    estimate = result.estimate
    faulty = (estimate.phases or estimate) if estimate and result.status in ("biased", "ambiguous") else None
    suspects = _suspects(faulty) if faulty else {}
    return LineOverview(
        status=result.status,
        status_alone=result.line_by_line.status if result.line_by_line else None,
        verdict_alone=result.line_by_line.verdict if result.line_by_line else None,
        verdict=result.verdict,
        advice=result.advice,
        frames_used=result.frames.used,
        frames_read=result.frames.read,
        span=result.span,
        reference=result.reference,
        stations=dict(Names.of(result.terminals).stations),
        line=line,
        bias=bias,
        phase_bias=estimate.phases.bias if estimate and estimate.phases else {},
        bias_model=estimate.bias_model if estimate else "offset" if bias else "",
        relative=_relative(estimate) if estimate else {},
        edits=proposed_values(result.status, estimate, result.reference),
        suspects=suspects,
        tve_pct=_worst_tve_pct(faulty) if faulty and suspects else None,
        changes=tuple(change.description for change in result.changes),
        findings=tuple(dict.fromkeys(each.code for each in result.findings if each.level != "note")),
    )


def ranked(rows: Iterable[FleetRow]) -> list[FleetRow]:
    """By status, then by the size of the error.

    A line that changed ranks at least with the ambiguous, and one that lags with the failed.
    """
    order = list(STATUS_LABELS)

    def need(row: FleetRow) -> tuple[float, ...]:
        line = row.overview
        like: list[Status] = [line.status, line.last_good_status or "healthy"]
        like += [
            "ambiguous" if line.changes else "healthy",
            "failed" if row.stale == "lagging" else "healthy",
        ]
        level = min(map(order.index, like))
        return level, -(line.tve_pct or 0), -len(line.changes), -len(line.findings), -len(line.edits)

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


def _relative(estimate: Estimate) -> dict[str, float]:
    shares: dict[str, float] = {}
    parts: list[Estimate | Phases] = [estimate, estimate.phases] if estimate.phases else [estimate]
    for part in parts:
        if estimate.bias_model == "ratio":
            shares |= {name: b.value for name, b in part.bias.items() if not CHANNEL_BY_NAME[name].is_angle}
        elif part.explanations:
            corrections = part.explanations[0].corrections.items()
            shares |= {f"{name}_mag": each.ratio_correction_factor - 1 for name, each in corrections}
    return shares


def _suspects(part: Estimate | Phases) -> dict[str, float]:
    channels = {CHANNEL_BY_NAME[name]: bias.p_fault for name, bias in part.bias.items()}
    chances: dict[str, float] = {}
    for clock, end in CLOCK_ENDS.items():
        here = {channel: p_fault for channel, p_fault in channels.items() if channel.end == end}
        all_angles = min(p_fault for channel, p_fault in here.items() if channel.is_angle)
        by_clock = sum(each.probability for each in part.explanations if clock in each.faults)
        # A clock turns every angle at its end. That is no reason to test the VTs and the CTs.
        chances[clock] = all_angles if by_clock > all_angles / 2 else 0.0
        for channel, p_fault in here.items():
            own = p_fault - chances[clock] if channel.is_angle else p_fault
            chances[channel.transformer] = max(own, chances.get(channel.transformer, 0.0))
    for instrument in PHASORS:
        three = [f"{instrument}_{phase}" for phase in PHASES]
        likeliest = max(chances.get(name, 0.0) for name in three)
        if all(chances.get(name, 0.0) > 0.8 * likeliest for name in three):
            chances[instrument] = max(chances.pop(name) for name in three)
    return {name: p for name, p in sorted(chances.items(), key=lambda item: -item[1]) if p >= SUSPECT}


def _worst_tve_pct(part: Estimate | Phases) -> float | None:
    errors = (each.tve_before_pct for first in part.explanations[:1] for each in first.corrections.values())
    return max(filter(math.isfinite, errors), default=None)
