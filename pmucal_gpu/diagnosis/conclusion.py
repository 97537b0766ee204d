"""From a likelihood to the estimate, the status and the words, for one line alone or with outside help."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.diagnosis import equipment, wording
from pmucal_gpu.diagnosis import findings as finding_rules
from pmucal_gpu.diagnosis.names import Names, describe
from pmucal_gpu.diagnosis.status import status_of
from pmucal_gpu.estimate.refine import Analysis
from pmucal_gpu.estimate.tabulate import Assessment, Context, assess
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Estimate, Explanation, Likelihood, Result, Span, Status


@dataclass(frozen=True)
class Case:
    """What is known of a line besides its likelihood."""

    settings: Settings
    names: Names = field(default_factory=Names)
    span: Span | None = None


@dataclass(frozen=True)
class Conclusion:
    status: Status
    verdict: str
    advice: tuple[str, ...]
    estimate: Estimate
    findings: tuple[Finding, ...]


def conclude_analysis(analysis: Analysis, case: Case, known: Sequence[Finding] = ()) -> Conclusion:
    line, names = analysis.context.line, case.names
    assessment = assess(analysis.likelihood, analysis.context, case.settings)
    causes = equipment.of_steps(analysis.steps, line, names, bool(case.span and case.span.dated))
    causes = causes or equipment.of_suspects(analysis.suspects, assessment, line, names)
    if any(finding.code == "end_shunt" for finding in causes):
        # The checks put a low B down to the reference.
        known = [finding for finding in known if finding.code != "reference_b"]
    else:
        causes += equipment.of_low_charging(assessment.estimate, line, names)
    findings = [
        *known,
        *causes,
        *equipment.of_varying_load(analysis.load_swing_mw),
        *finding_rules.of_drift(analysis.drift),
        *finding_rules.of_quality(analysis.quality),
    ]
    return _conclude(assessment, line, case, findings)


def revised(
    result: Result, likelihood: Likelihood, added: Sequence[Finding] = (), settings: Settings | None = None
) -> Result:
    """A refined result weighed again, on a likelihood to which neighbours or earlier nights have added."""
    assert result.estimate
    known = [f for f in result.findings if f.level == "note" or f.code not in finding_rules.OWN_FINDINGS]
    case = Case(settings or result.settings, Names.of(result.terminals), result.span)
    assessment = assess(likelihood, Context.of(result.estimate, result.reference), case.settings)
    found = _conclude(assessment, result.reference, case, [*added, *known])
    return replace(
        result,
        status=found.status,
        verdict=found.verdict,
        advice=(*(change.description for change in result.changes), *found.advice),
        estimate=found.estimate,
        findings=found.findings,
    )


def _conclude(assessment: Assessment, line: Line, case: Case, known: Sequence[Finding]) -> Conclusion:
    settings, names = case.settings, case.names
    findings = list(known)
    # Where equipment is the cause, that the figures make no sense is no news.
    if not any(finding.code in equipment.CAUSES and finding.level == "mismatch" for finding in known):
        findings += finding_rules.of_assessment(assessment, line, settings.alpha, names, case.span)
    status, estimate = status_of(assessment, findings), _described(assessment.estimate, line, names)
    if status != "model_mismatch":
        findings += [finding for finding in finding_rules.of_method(estimate) if finding not in findings]
    return Conclusion(
        status,
        wording.verdict_for(status, estimate, findings, line, settings, names),
        wording.advice_for(status, estimate, findings, line, settings, names),
        estimate,
        tuple(findings),
    )


def _described(estimate: Estimate, line: Line, names: Names) -> Estimate:
    def worded(explanations: Sequence[Explanation]) -> tuple[Explanation, ...]:
        return tuple(
            replace(each, description=describe(each, estimate, line, names)) for each in explanations
        )

    phases = estimate.phases and replace(estimate.phases, explanations=worded(estimate.phases.explanations))
    return replace(estimate, explanations=worded(estimate.explanations), phases=phases)
