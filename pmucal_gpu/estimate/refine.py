"""From a recording's points to a likelihood: choose the model's terms, and settle the fit."""

from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.estimate.daily import (
    CT_CURVES,
    daily_terms,
    failing_instruments,
    flat_cts,
    rain,
    varying_load,
)
from pmucal_gpu.estimate.fit import Fit, Model, converge, linearise, moved_to
from pmucal_gpu.estimate.likelihood import evidence_of, likelihood_of, posterior_of
from pmucal_gpu.estimate.posterior import Posterior
from pmucal_gpu.estimate.quality import Quality, is_exact, quality_of
from pmucal_gpu.estimate.reactors import reactor_terms
from pmucal_gpu.estimate.reduction import Reduction
from pmucal_gpu.estimate.reported import (
    course_times,
    drift_of,
    load_swing_mw,
    prior_only,
    quantities,
    unconfirmed,
)
from pmucal_gpu.estimate.steady import (
    Sizes,
    bias_terms,
    line_terms,
    lone_phase_terms,
    unbalance_terms,
)
from pmucal_gpu.estimate.steps import Step, StepSearch
from pmucal_gpu.estimate.suspects import Suspect, adopted, weigh_suspects
from pmucal_gpu.estimate.tabulate import Context
from pmucal_gpu.estimate.terms import Term
from pmucal_gpu.model.channels import AXES
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.options.settings import BiasModel, Settings
from pmucal_gpu.result import Evidence, Likelihood

# CTs and VTs err by a ratio, so the offset model has to be about 400 times likelier to be chosen.
_OFFSET_MARGIN = 6.0
# In log evidence, for a term that few recordings need.
_RARE_MARGIN = 5.0
# About one line in six is taken to have flat CTs.
_FLAT_MARGIN = 1.6
_USUAL_FREQUENCY_HZ = 60.0
# Further than this from where it was made linear, a fit is made linear again.
_LINEAR_RANGE = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class Analysis:
    """All that the estimator has to say of one recording, as numbers."""

    fit: Fit
    likelihood: Likelihood
    evidence: Evidence
    context: Context
    quality: Quality
    steps: tuple[Step, ...]
    # How far each disagreement moved, where the ends were found to drift apart unannounced.
    drift: dict[str, float]
    # Likeliest first. The model holds the one that is `adopted`.
    suspects: tuple[Suspect, ...]
    # Of a tapped load that was found to vary, from lowest to highest; else 0.
    load_swing_mw: float


def analyse(
    seen: Reduction,
    line: Line,
    settings: Settings,
    frequency_hz: float | None = None,
    *,
    drifting: bool = False,
) -> Analysis:
    """With `drifting`, the ends are known to drift apart. A bias is then its mean over the recording."""
    fit, sizes = _steady_fit(seen, line, settings)
    search = StepSearch(seen.fine.phase_count, sizes, settings)
    fit = search.add_switchings(fit)
    if not (exact := is_exact(seen, fit)):
        points, left = fit.model.points, fit.circuit.residuals(fit.model.points)
        daily = daily_terms(points, line, sizes, settings) + [failing_instruments(points)] * drifting
        fit = search.add_steps(converge(fit.model.having([*daily, *rain(points, left, sizes)]), fit))
        fit = _with_rare_term(fit, [failing_instruments(points), varying_load(points, left)])
        fit = _with_flat_cts(fit)
    if settings.bias_model == "auto" and _favours_offsets(fit, line, settings):
        return analyse(seen, line, replace(settings, bias_model="offset"), frequency_hz, drifting=drifting)
    fit = fit.believing(line_terms(line, sizes, settings, seen.fine.phase_count))

    posterior, _ = _weighed(fit, line, settings)
    suspects = weigh_suspects(fit, posterior, line, sizes, settings)
    wanted = quantities(fit, line)
    if suspect := adopted(suspects):
        fit, wanted = converge(fit.model.having(suspect.terms), fit), wanted | suspect.reported
        posterior, _ = _weighed(fit, line, settings)
    fit = _at_likeliest(fit, posterior, line, settings)

    likelihood = replace(likelihood_of(fit, line, wanted), time_s=course_times(fit))
    quality, stated_hz = quality_of(seen, fit), settings.frequency_hz or frequency_hz
    context = Context(
        line=line,
        bias_model=_bias_model(settings),
        noise=quality.noise,
        frequency_hz=stated_hz or _USUAL_FREQUENCY_HZ,
        frequency_assumed=not stated_hz,
        prior_only=prior_only(fit, likelihood, wanted),
        unconfirmed=() if exact and not seen.lacks_phases else unconfirmed(fit, likelihood),
    )
    return Analysis(
        fit=fit,
        likelihood=likelihood,
        evidence=evidence_of(fit),
        context=context,
        quality=quality,
        steps=search.steps(fit),
        drift={} if drifting else drift_of(fit),
        suspects=tuple(suspects),
        load_swing_mw=load_swing_mw(fit),
    )


def _steady_fit(seen: Reduction, line: Line, settings: Settings) -> tuple[Fit, Sizes]:
    """A first fit, with little regard for the reference, and the line's size as it shows there."""
    points, sizes = seen.points, Sizes.of(*parameters_pu(line))
    count = points.phase_count
    steady = (
        *bias_terms(count, _bias_model(settings)),
        *line_terms(line, sizes, settings, count, doubted=AXES),
        *unbalance_terms(sizes, count),
        *reactor_terms(seen, line),
        *(lone_phase_terms(sizes) if seen.lacks_phases else []),
    )
    fit = converge(Model(steady, points, seen.rounding))
    sizes = sizes.revised(fit["r"], fit["x"], fit["b"])
    resized = [*line_terms(line, sizes, settings, count, doubted=AXES), *unbalance_terms(sizes, count)]
    return fit.believing(resized), sizes


def _with_rare_term(fit: Fit, rare: list[Term]) -> Fit:
    """With the one of these rare slow terms that explains most, if any is called for."""
    rare = [term for term in rare if term.size and term.name not in fit.model]
    if not rare or not fit.may_hide_slow_misfit:
        return fit
    quick = fit.against_quick_noise()
    if quick.extended(rare).log_evidence < quick.log_evidence:
        return fit
    term = max(rare, key=lambda term: quick.extended([term]).log_evidence)
    richer = converge(fit.model.having([term]), fit)
    plain = linearise(fit.model, fit.values, richer.noise)
    return richer if richer.log_evidence > plain.log_evidence + _RARE_MARGIN else fit


def _with_flat_cts(fit: Fit) -> Fit:
    """Where the CTs are seen to have no curve, room for one would only blur B and hide faulty angles.

    Three phases show those angles anyway, and six slight curves pass too easily for none.
    """
    if CT_CURVES not in fit.model or fit.model.points.phase_count > 1:
        return fit
    flat = fit.believing([flat_cts(fit.model[CT_CURVES])])
    return flat if flat.log_evidence > fit.log_evidence + _FLAT_MARGIN else fit


def _bias_model(settings: Settings) -> BiasModel:
    return "offset" if settings.bias_model == "offset" else "ratio"


def _favours_offsets(fit: Fit, line: Line, settings: Settings) -> bool:
    terms = bias_terms(fit.model.points.phase_count, "offset")
    # Offsets beside the ratios show at little cost whether the offset model is worth a fit.
    hint = fit.extended([replace(terms[0], name="offsets", labels=())])
    if fit.least_cost - hint.least_cost < 2 * _OFFSET_MARGIN + terms[0].size:
        return False
    offset = converge(fit.model.having(terms), fit)
    # Evidence compares only under one noise. The offset model's own lets it show what it gains.
    ratio = linearise(fit.model, fit.values, offset.noise)
    gain = _weighed(offset, line, settings)[1] - _weighed(ratio, line, settings)[1]
    # An error that follows the load looks like an offset, but leaves a slow misfit.
    return gain > _OFFSET_MARGIN * offset.noise.inflation


def _weighed(fit: Fit, line: Line, settings: Settings) -> tuple[Posterior, float]:
    likelihood = likelihood_of(fit, line)
    posterior = posterior_of(likelihood, settings)
    return posterior, likelihood.log_scale + posterior.log_evidence


def _at_likeliest(fit: Fit, posterior: Posterior, line: Line, settings: Settings) -> Fit:
    """Made linear at the likeliest explanation, whose figures are the ones reported."""
    channels = posterior.table.channels
    for _ in range(3):
        bias = posterior.mean[posterior.ranked()[0][0]]
        distance = np.abs(bias - [fit[name] for name in channels]).max()
        fit = moved_to(fit, dict(zip(channels, bias, strict=True)))
        if distance < _LINEAR_RANGE:
            break
        posterior, _ = _weighed(fit, line, settings)
    return fit
