"""From a likelihood to the estimate, the status and the words, for one line alone or within a network."""

from collections.abc import Sequence
from dataclasses import dataclass

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.estimate import quality, verdict, wording
from pmucal_gpu.estimate.fit import Fit
from pmucal_gpu.estimate.posterior import weigh
from pmucal_gpu.estimate.priors import patterns
from pmucal_gpu.estimate.survey import Survey
from pmucal_gpu.estimate.tabulate import Context, tabulate
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Estimate, Likelihood, Status

# What `conclude` finds afresh each time.
OWN_FINDINGS = ("outside_cube", "implausible_bias", "no_explanation", "low_excitation")
_USUAL_FREQUENCY_HZ = 60.0


@dataclass(frozen=True)
class Conclusion:
    status: Status
    verdict: str
    advice: tuple[str, ...]
    estimate: Estimate
    findings: tuple[Finding, ...]


def conclude_fit(
    seen: Survey,
    fit: Fit,
    likelihood: Likelihood,
    known: Sequence[Finding],
    frequency_hz: float | None = None,
) -> Conclusion:
    problem = fit.problem
    frequency_hz = problem.settings.frequency_hz or frequency_hz or _USUAL_FREQUENCY_HZ
    context = Context(likelihood, problem.line, problem.model, quality.frame_noise(seen, fit), frequency_hz)
    known = [*known, *quality.quality_findings(seen, fit)]
    return conclude(likelihood.factor, likelihood.target, context, problem.settings, known)


def conclude(
    factor: Floats, target: Floats, context: Context, settings: Settings, known: Sequence[Finding]
) -> Conclusion:
    """`factor` and `target` are the likelihood of the biases, from the line itself or its network too."""
    posterior = weigh(factor, target, patterns(settings.accuracy_class, tuple(settings.trust)))
    estimate = tabulate(posterior, context)
    findings = [*known, *verdict.mismatch_findings(estimate, posterior, context, settings.alpha)]
    hidden = verdict.hidden_faults(factor, settings)
    weak = verdict.is_weak(estimate, hidden)
    if weak:
        findings.append(wording.weakness(context.likelihood.load_range_a, hidden))
    status = verdict.status_of(estimate, posterior, findings, weak)
    return Conclusion(
        status,
        wording.verdict_for(status, estimate, findings, settings),
        wording.advice_for(status, estimate, findings, context.line, settings),
        estimate,
        tuple(findings),
    )
