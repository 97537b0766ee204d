"""The status of an estimate, and the rules that decide it."""

from collections.abc import Sequence

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.diagnosis.equipment import RIVAL_CAUSE
from pmucal_gpu.estimate.tabulate import Assessment
from pmucal_gpu.result import SURE, SUSPECT, Estimate, Phases, Status

_WIDEST_X_INTERVAL = 0.1


def finest(estimate: Estimate) -> Estimate | Phases:
    """The biases and explanations of each phase where there are three, and else of the positive sequence."""
    return estimate.phases or estimate


def is_weak(assessment: Assessment) -> bool:
    x = assessment.estimate.line["x_ohm"]
    return bool(assessment.hidden) or x.high - x.low > _WIDEST_X_INTERVAL * abs(x.value)


def status_of(assessment: Assessment, findings: Sequence[Finding]) -> Status:
    codes, channels = {finding.code for finding in findings}, finest(assessment.estimate)
    if any(finding.level == "mismatch" for finding in findings):
        return "model_mismatch"
    if "few_frames" in codes or (assessment.p_any_fault < SURE and is_weak(assessment)):
        return "insufficient_data"
    if assessment.p_any_fault < 0.5:
        return "ambiguous" if "negative_losses" in codes else "healthy"
    chances = [channels.bias[channel].p_fault for channel in suspects(channels)]
    return "biased" if min(chances, default=0) >= SURE and RIVAL_CAUSE not in codes else "ambiguous"


def suspects(channels: Estimate | Phases) -> list[str]:
    likeliest = channels.explanations[0].channels
    return [name for name, bias in channels.bias.items() if bias.p_fault >= SUSPECT or name in likeliest]
