"""From a recording's points to a likelihood: choose the bias model, give the scan its map, settle the fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate import exact
from pmucal_gpu.estimate.fit import Fit, Problem, bounded, converge, likelihood_of, linearise, open_cost
from pmucal_gpu.estimate.posterior import Posterior, weigh
from pmucal_gpu.estimate.priors import patterns
from pmucal_gpu.estimate.survey import Survey
from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Likelihood, Region
from pmucal_gpu.scan.bias_map import BiasMap

# CTs and VTs err by a ratio, so the offset model has to be about 400 times likelier to be chosen.
_OFFSET_MARGIN = 6.0
_MAP_BIAS_SD = 0.05


def pilot_fit(seen: Survey, line: Line, settings: Settings) -> Fit:
    """A fit from the reference, which finds the noise and the bias model."""
    first = "ratio" if settings.bias_model == "auto" else settings.bias_model
    fit = converge(Problem(seen.points, seen.rounding, line, settings, first), exact.unbiased(line))
    if settings.bias_model != "auto":
        return fit
    start = fit.unknowns.copy()
    start[:4] = 0
    offset = converge(replace(fit.problem, model="offset"), start)
    # Evidence compares only under one noise. The offset model's own lets it show what it gains.
    ratio = linearise(fit.problem, fit.unknowns, offset.noise)
    # An error that follows the load, as a healthy CT's does, looks like an offset but leaves a slow misfit.
    margin = _OFFSET_MARGIN * offset.noise.inflation
    if open_cost(offset) + margin > open_cost(ratio):
        return fit
    return offset if _log_evidence(offset) > _log_evidence(ratio) + margin else fit


def weighted_map(fit: Fit) -> BiasMap:
    """The paper's equation 21 with the fit's weights and bias model, so that the scan shows what it sees."""
    reference = exact.unbiased(fit.problem.line)[8:11]
    anchor = fit.unknowns[:7] - np.repeat([0, fit.unknowns[7]], [4, 3])
    by_bias, by_line = fit.root[:, :7], fit.root[:, 8:11]
    # One factor on all four phasors cannot be seen. Fix it so that the likely healthy magnitudes centre on 0.
    healthy = 1 - posterior_of(likelihood_of(fit), fit.problem.settings).p_fault[:4] + 1e-3
    gauge = np.concatenate([healthy**2 / (healthy**2).sum(), np.zeros(3)]) * 1e3
    h = np.vstack([by_bias, np.eye(7) / _MAP_BIAS_SD, gauge])
    inverse = np.linalg.pinv(h)[:, : len(by_bias)]
    at_reference = fit.root[:, -1] + by_line @ (reference - fit.unknowns[8:11]) - by_bias @ anchor
    return BiasMap(-inverse @ by_line * reference, -inverse @ at_reference, float(np.linalg.cond(h)))


def final_fit(pilot: Fit, regions: Sequence[Region] = ()) -> Fit:
    """Fit from the scan's best-fitting zero region, and end at the likeliest explanation."""
    problem, noise, fit = pilot.problem, pilot.noise, pilot
    if regions:
        starts = [linearise(problem, _unknowns_at(region, problem.line), noise) for region in regions[:3]]
        fit = min(converge(problem, min(starts, key=open_cost).unknowns, noise), pilot, key=open_cost)
    for _ in range(3):
        likelihood = likelihood_of(fit)
        posterior = posterior_of(likelihood, problem.settings)
        bias = posterior.mean[posterior.explanations()[0][0]]
        line = likelihood.line_offset + likelihood.line_slope @ bias
        fit = linearise(problem, bounded(np.concatenate([bias, line])), noise)
        if np.abs(bias - likelihood.anchor).max() < 0.02:
            break
    return fit


def posterior_of(likelihood: Likelihood, settings: Settings) -> Posterior:
    return weigh(
        likelihood.factor, likelihood.target, patterns(settings.accuracy_class, tuple(settings.trust))
    )


def _log_evidence(fit: Fit) -> float:
    likelihood = likelihood_of(fit)
    return likelihood.log_scale + posterior_of(likelihood, fit.problem.settings).log_evidence


def _unknowns_at(region: Region, line: Line) -> Floats:
    unknowns = exact.unbiased(line)
    unknowns[:7] = [region.bias[channel] for channel in SCAN_CHANNELS]
    unknowns[8:11] *= [1 + region.line_error_pct[axis] / 100 for axis in AXES]
    return bounded(unknowns)
