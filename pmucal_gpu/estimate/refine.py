"""From a recording's points to a likelihood: choose the model's terms, and settle the fit."""

from dataclasses import dataclass

import numpy as np

from pmucal_gpu.estimate.fit import Fit, Model, converge, linearise, moved_to
from pmucal_gpu.estimate.likelihood import evidence_of, likelihood_of, posterior_of
from pmucal_gpu.estimate.quality import Quality, quality_of
from pmucal_gpu.estimate.reduction import Reduction
from pmucal_gpu.estimate.steady import Sizes, bias_terms, line_terms
from pmucal_gpu.estimate.tabulate import Context
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.options.settings import BiasModel, Settings
from pmucal_gpu.result import Evidence, Likelihood

# CTs and VTs err by a ratio, so the offset model has to be about 400 times likelier to be chosen.
_OFFSET_MARGIN = 6.0
_USUAL_FREQUENCY_HZ = 60.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """All that the estimator has to say of one recording, as numbers."""

    fit: Fit
    likelihood: Likelihood
    evidence: Evidence
    context: Context
    quality: Quality


def analyse(seen: Reduction, line: Line, settings: Settings, frequency_hz: float | None = None) -> Analysis:
    fit, bias_model = _pilot_fit(seen, line, settings)
    for _ in range(3):
        likelihood = likelihood_of(fit, line)
        posterior = posterior_of(likelihood, settings)
        bias = posterior.mean[posterior.ranked()[0][0]]
        fit = moved_to(fit, dict(zip(likelihood.channels, bias, strict=True)))
        if np.abs(bias - likelihood.anchor).max() < 0.02:
            break
    quality, stated_hz = quality_of(seen, fit), settings.frequency_hz or frequency_hz
    context = Context(
        line=line,
        bias_model=bias_model,
        noise=quality.noise,
        frequency_hz=stated_hz or _USUAL_FREQUENCY_HZ,
        frequency_assumed=not stated_hz,
    )
    likelihood = likelihood_of(fit, line)
    return Analysis(
        fit=fit, likelihood=likelihood, evidence=evidence_of(fit), context=context, quality=quality
    )


def _pilot_fit(seen: Reduction, line: Line, settings: Settings) -> tuple[Fit, BiasModel]:
    points = seen.points
    phases = points.phase_count
    first: BiasModel = "ratio" if settings.bias_model == "auto" else settings.bias_model
    terms = (*bias_terms(phases, first), *line_terms(line, Sizes(*parameters_pu(line)), settings, phases))
    fit = converge(Model(terms, points, seen.rounding))
    fit = converge(
        fit.model.having(line_terms(line, Sizes(fit["r"], fit["x"], fit["b"]), settings, phases)), fit
    )
    if settings.bias_model != "auto":
        return fit, first
    offset = converge(fit.model.having(bias_terms(phases, "offset")), fit)
    # Evidence compares only under one noise. The offset model's own lets it show what it gains.
    ratio = linearise(fit.model, fit.values, offset.noise)
    # An error that follows the load, as a healthy CT's does, looks like an offset but leaves a slow misfit.
    margin = _OFFSET_MARGIN * offset.noise.inflation

    def log_evidence(fit: Fit) -> float:
        likelihood = likelihood_of(fit, line)
        return likelihood.log_scale + posterior_of(likelihood, settings).log_evidence

    if offset.cost + margin < ratio.cost and log_evidence(offset) > log_evidence(ratio) + margin:
        return offset, "offset"
    return fit, "ratio"
