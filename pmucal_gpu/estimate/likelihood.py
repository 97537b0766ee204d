"""What a fit says of the biases, once every other term is integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate.faults import fault_table
from pmucal_gpu.estimate.fit import Fit, triangle
from pmucal_gpu.estimate.posterior import Posterior, Reading, weigh
from pmucal_gpu.estimate.steady import channels_of
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, LINE_PARAMETERS
from pmucal_gpu.model.line import Line, base_amps
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Derived, Evidence, Likelihood

# Keeps the later linear algebra well conditioned on data without noise.
_FINEST_BIAS_SD = 1e-6
_OPEN_PHASE_SD = 0.03
# The share of grids, and each part of their true zero- and negative-sequence voltage over the positive.
_GRIDS = ((0.85, 0.0012, 0.0045), (0.15, 0.005, 0.009))
GRID_UNBALANCE = "grid_unbalance"


@dataclass(frozen=True, eq=False)
class Sum:
    """Quantities to report: `constant + weights @ (the parameters of these terms or labels)`."""

    names: tuple[str, ...]
    weights: Floats
    constant: Floats | float = 0.0


def likelihood_of(fit: Fit, line: Line, wanted: Mapping[str, Sum] | None = None) -> Likelihood:
    model, points = fit.model, fit.model.points
    channels = channels_of(points.phase_count)
    biases = model.columns(channels)
    others = np.delete(np.arange(len(fit.values)), biases)
    count = len(others)
    root = triangle(fit.with_priors(except_on=channels)[:, np.r_[others, biases, -1]])
    anchor = fit.values[biases]

    # Given the biases, every parameter is `offset + slope @ bias + spread @ unit noise`.
    inverse = np.linalg.inv(root[:count, :count])
    slope, spread = np.zeros((len(fit.values), len(biases))), np.zeros((len(fit.values), count))
    slope[biases], slope[others], spread[others] = (
        np.eye(len(biases)),
        -inverse @ root[:count, count:-1],
        inverse,
    )
    offset = fit.values - slope @ anchor - spread @ root[:count, -1]

    def derived(total: Sum) -> Derived:
        at, weights = model.columns(total.names), total.weights
        variance = ((weights @ spread[at]) ** 2).sum(axis=1)
        return Derived(
            offset=total.constant + weights @ offset[at], slope=weights @ slope[at], variance=variance
        )

    left, strength, right = np.linalg.svd(root[count:-1, count:-1])
    damping = 1 / np.hypot(1, strength * _FINEST_BIAS_SD)
    factor = (damping * strength)[:, None] * right
    # Along a direction that the data cannot see, the QR leaves an arbitrary share of the plain noise.
    misfit, unseen = left.T @ root[count:-1, -1], strength < 1e-2
    leftover = root[-1, -1] ** 2 + np.sum(misfit[unseen] ** 2)
    narrowing = np.log(np.abs(np.diag(inverse)) / model.prior[1][others]).sum()
    own = model.columns(LINE_PARAMETERS)
    relative = relative_changes(fit)
    unbalance = {GRID_UNBALANCE: _grid_unbalance(fit, anchor, relative)} if points.phase_count > 1 else {}
    return Likelihood(
        factor=factor,
        target=factor @ anchor - damping * misfit * ~unseen,
        anchor=anchor,
        line_offset=offset[own],
        line_slope=slope[own],
        line_covariance=spread[own] @ spread[own].T,
        relative=relative,
        load_range_a=points.load_range * base_amps(line),
        log_scale=float(narrowing + np.log(damping).sum() - leftover / 2),
        derived={name: derived(total) for name, total in (wanted or {}).items()} | unbalance,
    )


def posterior_of(likelihood: Likelihood, settings: Settings) -> Posterior:
    return weigh(readings_of(likelihood), fault_table(settings, likelihood.channels))


def readings_of(likelihood: Likelihood) -> list[Reading]:
    """A fault in one phase's VT shows as more unbalance at its end than grids carry, likeliest grid first."""
    unbalance = likelihood.derived.get(GRID_UNBALANCE)
    if not unbalance:
        return [Reading(likelihood.factor, likelihood.target)]
    readings = []
    for share, zero, negative in _GRIDS:
        sd = np.array([zero, negative, zero, negative])
        factor = np.vstack([likelihood.factor, unbalance.slope / sd[:, None]])
        target = np.concatenate([likelihood.target, -unbalance.offset / sd])
        readings.append(Reading(factor, target, float(np.log(share) - np.log(sd).sum())))
    return readings


def evidence_of(fit: Fit) -> Evidence:
    names = (*channels_of(fit.model.points.phase_count), *LINE_PARAMETERS)
    kept = fit.model.columns(names)
    root = fit.marginal(names)[:-1]
    scale = np.concatenate([relative_changes(fit), np.ones(len(LINE_PARAMETERS))])
    return Evidence(slope=root[:, :-1] / scale, residual=root[:, -1], anchor=fit.values[kept] * scale)


def positive_sequence_of(evidence: Evidence) -> Evidence:
    """The same evidence on the mean of each instrument's phases, whatever they differ by."""
    if evidence.channels == CHANNELS:
        return evidence
    count = len(evidence.channels)
    means = phase_means(evidence.channels)
    apart = np.linalg.svd(means)[2][len(means) :].T
    by_bias, by_line = np.hsplit(evidence.slope, [count])
    rows = np.column_stack([by_bias @ apart, by_bias @ np.linalg.pinv(means), by_line, evidence.residual])
    free = apart.shape[1]
    root = triangle(np.vstack([rows, np.eye(free, rows.shape[1]) / _OPEN_PHASE_SD]))[free:-1, free:]
    anchor = np.concatenate([means @ evidence.anchor[:count], evidence.anchor[count:]])
    return Evidence(slope=root[:, :-1], residual=root[:, -1], anchor=anchor)


@cache
def phase_means(channels: tuple[str, ...]) -> Floats:
    """Takes the biases of these channels to those of the positive sequence."""
    belongs = np.array(
        [[CHANNEL_BY_NAME[each].positive_sequence.name == name for each in channels] for name in CHANNELS]
    )
    return belongs / belongs.sum(axis=1, keepdims=True)


def relative_changes(fit: Fit) -> Floats:
    """Turns each bias into the relative change of its phasor: 1, or 1 / magnitude for an offset."""
    magnitudes = fit.model.points.magnitudes.ravel() + 1e-6
    is_offset = fit.model["magnitudes"].part == "offset"
    return np.concatenate(
        [1 / magnitudes if is_offset else np.ones(len(magnitudes)), np.ones(len(magnitudes))]
    )


def _grid_unbalance(fit: Fit, anchor: Floats, relative: Floats) -> Derived:
    """The real and then the imaginary parts of V0 / V1 and V2 / V1, as the mean of both ends."""
    points = fit.model.points
    voltages = fit.circuit.steady.corrected(points.averaged(len(points)))[..., 0]
    voltages[2:] = 0
    positive, *others = (points.to_sequences[:, None, :] * voltages).reshape(3, -1)
    by_ratio = np.array(others) / (positive.sum() + 1e-100)
    slope = np.hstack([by_ratio, 1j * by_ratio]) * relative
    offset = by_ratio.sum(axis=1) - slope @ anchor
    return Derived(
        offset=np.concatenate([offset.real, offset.imag]),
        slope=np.vstack([slope.real, slope.imag]),
        variance=np.zeros(4),
    )
