"""The status of an estimate, and the rules that decide it."""

from collections.abc import Sequence

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import LINE_UNITS, signed_bias
from pmucal_gpu.estimate.posterior import Posterior
from pmucal_gpu.estimate.priors import FAULT_EFFECT, FAULTS, bias_covariance, spreads
from pmucal_gpu.estimate.tabulate import LINE_FIELDS, Context
from pmucal_gpu.model.channels import CHANNELS, channel_label
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import SURE, SUSPECT, Estimate, Status

_LARGEST_SURPRISE = 45.0
_LARGEST_MAGNITUDE_BIAS = 0.15
_LARGEST_ANGLE_DISAGREEMENT = 0.5
_WIDEST_X_INTERVAL = 0.1
_TYPICAL_FAULT = 0.01


def hidden_faults(factor: Floats, settings: Settings) -> list[str]:
    """The faults that, at a typical size, would stand under three standard deviations out of this data."""
    spread = spreads(settings.accuracy_class, tuple(settings.trust))
    background = np.eye(len(factor)) + factor @ bias_covariance(spread.healthy) @ factor.T
    shifts = (
        factor @ FAULT_EFFECT * np.maximum(_TYPICAL_FAULT, 15 * (FAULT_EFFECT.T * spread.healthy[:8]).max(1))
    )
    sigmas_squared = (shifts * np.linalg.solve(background, shifts)).sum(axis=0)
    return [
        fault for fault, hidden in zip(FAULTS, spread.possible & (sigmas_squared < 9), strict=True) if hidden
    ]


def is_weak(estimate: Estimate, hidden: Sequence[str]) -> bool:
    x = estimate.line["x_ohm"]
    return bool(hidden) or x.high - x.low > _WIDEST_X_INTERVAL * abs(x.value)


def mismatch_findings(
    estimate: Estimate, posterior: Posterior, context: Context, alpha: float
) -> list[Finding]:
    findings = _outside_cube(estimate, context.line, alpha) + _implausible_biases(estimate, context)
    if posterior.surprise > _LARGEST_SURPRISE and not findings:
        message = (
            "No set of instrument faults, with R, X and B near the reference, explains this data. Check the "
            "reference values, and look for a tapped load, a reactor or a transformer between the two ends."
        )
        findings.append(Finding("no_explanation", message, "mismatch"))
    return findings


def status_of(estimate: Estimate, posterior: Posterior, findings: Sequence[Finding], weak: bool) -> Status:
    if any(finding.level == "mismatch" for finding in findings):
        return "model_mismatch"
    if any(finding.code == "few_frames" for finding in findings):
        return "insufficient_data"
    some_fault = posterior.probability @ posterior.faults.any(axis=1)
    if some_fault < SURE and weak:
        return "insufficient_data"
    if some_fault < 0.5:
        return "ambiguous" if any(finding.code == "negative_losses" for finding in findings) else "healthy"
    chances = [estimate.bias[channel].p_fault for channel in suspects(estimate)]
    return "biased" if min(chances, default=0) >= SURE else "ambiguous"


def suspects(estimate: Estimate) -> list[str]:
    likeliest = estimate.explanations[0].channels
    return [name for name, bias in estimate.bias.items() if bias.p_fault >= SUSPECT or name in likeliest]


def _outside_cube(estimate: Estimate, line: Line, alpha: float) -> list[Finding]:
    findings = []
    for name in LINE_FIELDS:
        reference, found = getattr(line, name), estimate.line[name]
        if reference and max(found.low - reference, reference - found.high) > (alpha + 1e-3) * reference:
            symbol, unit = LINE_UNITS[name]
            message = (
                f"{symbol} comes out at {found.value:.4g} {unit}, {found.value / reference - 1:+.0%} from "
                f"the reference and outside the cube of ±{100 * alpha:g}%. "
                "Check the reference, or raise --alpha."
            )
            findings.append(Finding("outside_cube", message, "mismatch"))
    return findings


def _implausible_biases(estimate: Estimate, context: Context) -> list[Finding]:
    sizes = np.array([bias.value for bias in estimate.bias.values()]) * context.likelihood.relative
    excess = np.abs(sizes) / np.repeat([_LARGEST_MAGNITUDE_BIAS, _LARGEST_ANGLE_DISAGREEMENT], 4)
    worst = int(excess.argmax())
    if excess[worst] <= 1:
        return []
    channel = CHANNELS[worst]
    message = (
        f"{channel_label(channel)} would need a correction of {signed_bias(channel, sizes[worst], 1)}, "
        "more than an instrument errs by. Check its ratio and wiring, and that these ends are one line."
    )
    return [Finding("implausible_bias", message, "mismatch")]
