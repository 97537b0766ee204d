"""How reports name things, and which of a result's sentences go where."""

import math
from dataclasses import dataclass

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import moment
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.model.channels import Channel
from pmucal_gpu.result import FrameCounts, Result, Span, Status

# In the order in which they need attention.
STATUS_LABELS: dict[Status, str] = {
    "biased": "Biased",
    "ambiguous": "Ambiguous",
    "model_mismatch": "Model mismatch",
    "failed": "Failed",
    "insufficient_data": "Insufficient data",
    "healthy": "Healthy",
}
INSTRUMENTS = {
    "vs": "sending VT",
    "vr": "receiving VT",
    "is": "sending CT",
    "ir": "receiving CT",
    "clock_s": "sending clock",
    "clock_r": "receiving clock",
}
_SCAN_DOUBTS = ("few_inliers", "low_excitation", "coarse_grid", "cube_face", "rival_regions")


@dataclass(frozen=True)
class Sentences:
    """What to do, the findings that add to that, and the scan's doubts, which bear on no estimate."""

    advice: list[str]
    findings: list[Finding]
    scan_doubts: list[Finding]


def sentences_of(result: Result) -> Sentences:
    """Says nothing twice. A finding that serves as the verdict gives the rest of its message as advice."""
    remedies, findings, doubts = [], [], []
    for finding in sorted(result.findings, key=lambda finding: finding.level == "note"):
        if result.estimate and finding.level == "note" and finding.code in _SCAN_DOUBTS:
            doubts.append(finding)
        elif finding.headline == result.verdict:
            remedies.append(finding.detail)
        elif finding.message not in result.advice:
            findings.append(finding)
    advice = (*(change.description for change in result.changes), *remedies, *result.advice)
    return Sentences(list(dict.fromkeys(filter(None, advice))), findings, doubts)


def number(value: float, spec: str = ".4g") -> str:
    return with_minus(format(value, spec)) if math.isfinite(value) else "–"


def with_minus(figures: str) -> str:
    return figures.replace("-", "−")


def capitalize_first(text: str) -> str:
    return text[:1].upper() + text[1:]


def transformer_label(channel: Channel, names: Names) -> str:
    """As in "Phase B VT at ELM". With no station it is "Receiving CT (Ir)", by the symbol that flags take."""
    phase = f"phase {channel.phase.upper()} " if channel.phase else ""
    if channel.end in names.stations:
        return capitalize_first(f"{phase}{kind_label(channel)} at {names.place(channel.end)}")
    return capitalize_first(f"{phase}{INSTRUMENTS[channel.instrument]} ({channel.instrument.capitalize()})")


def kind_label(channel: Channel) -> str:
    return "VT" if channel.is_voltage else "CT"


def part_label(channel: Channel) -> str:
    return "angle" if channel.is_angle else "ratio"


def disagreement_label(channel: Channel) -> str:
    phase = f", phase {channel.phase.upper()}" if channel.phase else ""
    return f"{kind_label(channel)} {part_label(channel)}s{phase}"


def period(span: Span) -> str:
    start, end = (moment(seconds, span.dated) for seconds in (span.start_s, span.end_s))
    return f"{start.removesuffix(' UTC')} to {end}" if span.dated else f"{start} to {end}, undated"


def frames_used(frames: FrameCounts) -> str:
    dropped = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in frames.dropped.items())
    return f"{frames.used:,} used of {frames.read:,}" + (f"; dropped {dropped}" if dropped else "")
