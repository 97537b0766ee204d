"""Gauss-Newton on the exact model, ending in a Gaussian likelihood of the biases."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate import exact
from pmucal_gpu.estimate.exact import BIASES, LINE, UNKNOWNS
from pmucal_gpu.estimate.noise import Noise
from pmucal_gpu.estimate.priors import line_sd
from pmucal_gpu.estimate.rounding import Rounding
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.model.line import Line, base_amps
from pmucal_gpu.options.settings import BiasModel, Settings
from pmucal_gpu.result import Likelihood

# Wide enough to leave the answer to the data, yet it pins what the data cannot see.
_OPEN_BIAS_SD = 0.03
_LARGEST_STEP = 0.3
_MOST_STEPS = 15
# Keeps the later linear algebra well conditioned on data without noise.
_FINEST_BIAS_SD = 1e-6


@dataclass(frozen=True, eq=False)
class Problem:
    points: Complexes
    rounding: Rounding
    line: Line
    settings: Settings
    model: BiasModel


@dataclass(frozen=True, eq=False)
class Fit:
    """The problem made linear at `unknowns`: a step s leaves the whitened misfit |root @ (s, 1)|."""

    problem: Problem
    unknowns: Floats
    noise: Noise
    root: Floats


def linearise(problem: Problem, unknowns: Floats, noise: Noise | None = None) -> Fit:
    """Derivatives are taken at the likeliest true phasors.

    At the measured ones they would share noise with the residuals, which biases least squares, and noise
    would count as a change in load, which makes intervals too narrow.
    """
    points, matrix = problem.points, exact.residual_matrix(unknowns, problem.model)
    noise = noise or Noise.of(points, matrix, problem.rounding)
    residuals, gain = matrix @ points, noise.denoising_gain(matrix)
    true = points.copy()
    true[:4] -= gain @ residuals
    if problem.model == "offset":
        true[4:] *= exact.unit(true[:4] * points[:4].conj())
        true[:4] -= gain @ (matrix @ true)
    features = true[: 4 if problem.model == "ratio" else 8]

    # Everything is linear in these rows, so their mean and a triangle for the rest stand in for all points.
    parts = np.vstack([features.real, features.imag, exact.real_parts(residuals)])
    mean = parts.mean(axis=1)
    shrinking = noise.trust * np.repeat([noise.reliability, 1], [len(parts) - 4, 4])
    triangle = np.vstack([mean * np.sqrt(points.shape[1]), _triangle(parts.T - mean) * shrinking])
    derivatives = exact.residual_derivatives(unknowns, problem.model)[..., : len(features)]
    by_parts = exact.real_parts(np.concatenate([derivatives, 1j * derivatives], axis=-1))
    columns = np.concatenate([by_parts @ triangle[:, :-4].T, triangle[None, :, -4:].transpose(0, 2, 1)])
    whitened = [noise.mean_whitening @ columns[..., :1], noise.change_whitening @ columns[..., 1:]]
    rows = np.concatenate(whitened, axis=-1).reshape(UNKNOWNS + 1, -1).T
    return Fit(problem, unknowns, noise, _triangle(rows))


def converge(problem: Problem, start: Floats, noise: Noise | None = None) -> Fit:
    """Fit with every bias left open. The noise is estimated along the way unless it is given."""
    fit = linearise(problem, start, noise)
    for _ in range(_MOST_STEPS):
        step = np.linalg.lstsq(*_open_system(fit))[0]
        scale = np.concatenate([np.ones(8), np.repeat(_line_sizes(fit), 2)])
        size = float(np.abs(step / scale).max())
        moved = float(np.linalg.norm(fit.root[:, :-1] @ step))
        if moved < 0.3 and size < 1e-3:
            break
        # Only the biases enter the model exponentially, so only they need a rein.
        rein = min(1.0, _LARGEST_STEP / (np.abs(step[BIASES]).max() + 1e-100))
        fit = linearise(problem, bounded(fit.unknowns + rein * step), noise)
    return fit


def bounded(unknowns: Floats) -> Floats:
    """Keeps the arithmetic finite on ends that are not one line."""
    limit = np.array([3.0] * 4 + [7.0] * 4 + [1e7] * 4)
    return np.clip(unknowns, -limit, limit)


def open_cost(fit: Fit) -> float:
    """The misfit at the fit's own unknowns, with the priors of `converge`."""
    return float(np.sum(_open_system(fit)[1] ** 2))


def likelihood_of(fit: Fit) -> Likelihood:
    """Integrate the line out against the reference."""
    rows = np.vstack([fit.root, _line_prior_rows(fit)])
    root = _triangle(rows[:, np.r_[LINE, BIASES, UNKNOWNS]])
    anchor = fit.unknowns[BIASES]
    inverse = np.linalg.inv(root[:4, :4])
    slope = -inverse @ root[:4, 4:12]
    left, strength, right = np.linalg.svd(root[4:12, 4:12])
    damping = 1 / np.hypot(1, strength * _FINEST_BIAS_SD)
    factor = (damping * strength)[:, None] * right
    # Along a direction that the data cannot see, the QR leaves an arbitrary share of the plain noise.
    misfit = left.T @ root[4:12, 12]
    unseen = strength < 1e-2
    leftover = root[12, 12] ** 2 + np.sum(misfit[unseen] ** 2)
    magnitudes = np.sqrt(np.mean(np.abs(fit.problem.points[:4]) ** 2, axis=1)) + 1e-6
    load = np.abs(exact.series_current(fit.problem.points))
    return Likelihood(
        factor=factor,
        target=factor @ anchor - damping * misfit * ~unseen,
        anchor=anchor,
        line_offset=fit.unknowns[LINE] - inverse @ root[:4, 12] - slope @ anchor,
        line_slope=slope,
        line_covariance=inverse @ inverse.T,
        relative=np.concatenate([np.ones(4) if fit.problem.model == "ratio" else 1 / magnitudes, np.ones(4)]),
        load_range_a=np.quantile(load, [0.01, 0.99]) * base_amps(fit.problem.line),
        log_scale=float(np.log(np.abs(np.diag(inverse))).sum() + np.log(damping).sum() - leftover / 2),
    )


def knowing(likelihood: Likelihood, expected: Mapping[str, tuple[float, float]]) -> Likelihood:
    """Add what other frames showed of some channels: each one's relative bias and its standard deviation."""
    if not expected:
        return likelihood
    mean, sd = np.array([*expected.values()]).T
    rows = np.diag(likelihood.relative)[[CHANNELS.index(channel) for channel in expected]] / sd[:, None]
    left, strength, right = np.linalg.svd(np.vstack([likelihood.factor, rows]), full_matrices=False)
    target = left.T @ np.concatenate([likelihood.target, mean / sd])
    return replace(likelihood, factor=strength[:, None] * right, target=target)


def _triangle(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _line_sizes(fit: Fit) -> Floats:
    r, x, b, g = fit.unknowns[LINE]
    return np.array([np.hypot(r, x) + 1e-9, np.hypot(g, b) + 1e-3])


def _line_prior_rows(fit: Fit) -> Floats:
    problem = fit.problem
    sd = line_sd(problem.line, problem.settings, fit.unknowns[10])
    gap = (fit.unknowns - exact.unbiased(problem.line))[LINE]
    return np.column_stack([np.eye(4, UNKNOWNS, 8), gap]) / sd[:, None]


def _open_system(fit: Fit) -> tuple[Floats, Floats]:
    bias_rows = np.column_stack([np.eye(8, UNKNOWNS), fit.unknowns[BIASES]]) / _OPEN_BIAS_SD
    rows = np.vstack([fit.root, _line_prior_rows(fit), bias_rows])
    return rows[:, :-1], -rows[:, -1]
