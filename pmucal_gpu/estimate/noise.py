"""The noise of a recording, read from its residuals, and the weights that follow for the fit."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate.exact import real_parts, series_current
from pmucal_gpu.estimate.rounding import Rounding

# No instrument is believed to a finer part than this, however clean its numbers are.
_FLOOR_PU = 1e-6
_BLOCKS = 32
# How far the noise's split between the four phasors may be from the one assumed.
SPLIT_DOUBT = 0.3


@dataclass(frozen=True, eq=False)
class Noise:
    """How to weigh the points' residuals."""

    # Complex variance of one point's Vs, Vr, Is and Ir.
    variances: Floats
    # Each takes the four real residuals to unit variance, allowing for their correlation in time: one
    # for their mean, one for their changes with the load.
    mean_whitening: Floats
    change_whitening: Floats
    reliability: float
    trust: float
    # How many points are worth one independent one, in the residual that is slowest.
    inflation: float

    @classmethod
    def of(cls, points: Complexes, matrix: Complexes, rounding: Rounding) -> Self:
        count = points.shape[1]
        residuals = matrix @ points
        residuals -= residuals.mean(axis=1, keepdims=True)
        variances = phasor_variances(residuals, matrix)

        # Magnitudes and angles differ in noise, so the covariance is measured. The model only steadies it.
        freedom = count - 2
        parts = real_parts(residuals)
        circular = (matrix[:, :4] * variances) @ matrix[:, :4].conj().T / 2
        modelled = np.block([[circular.real, -circular.imag], [circular.imag, circular.real]])
        covariance = (parts @ parts.T + 4 * modelled) / (freedom + 4)
        student = 1 + 4 / freedom + 12 / freedom**2
        mean = points.mean(axis=1)
        by_magnitude = real_parts(matrix[:, :4] * mean[4:])
        floor = count * (by_magnitude * rounding.variance_of_mean) @ by_magnitude.T + _FLOOR_PU**2 * np.eye(4)
        whitening = np.linalg.inv(np.linalg.cholesky(student * covariance + floor))
        inflation = _time_inflation(whitening @ parts)[:, None]

        admittance = series_current(mean) / ((mean[0] + mean[1]).real + 1e-100)
        load_noise = variances[2] / 2 + 2 * abs(admittance) ** 2 * variances[0]
        spread = float(np.var(beyond_voltage(points, series_current(points))))
        reliability, trust = load_weights(spread, float(load_noise), count)
        # Slow noise can pass only for slow changes in the load.
        slowness = min(_slowness(points) / max(reliability, 1e-3), 1.0)
        by_changes = whitening / np.sqrt(1 + (inflation - 1) * slowness)
        return cls(variances, whitening / np.sqrt(inflation), by_changes, reliability, trust, inflation.max())

    def denoising_gain(self, matrix: Complexes) -> Complexes:
        """Takes residuals to the likeliest noise on the four phasors that would leave them."""
        cross = self.variances[:, None] * matrix[:, :4].conj().T
        return cross @ np.linalg.inv(matrix[:, :4] @ cross)


def phasor_variances(residuals: Complexes, matrix: Complexes) -> Floats:
    """One noise level for the voltages and one for the currents, from the spread of the two residuals."""
    seen = np.var(residuals, axis=1) * residuals.shape[1] / (residuals.shape[1] - 2)
    gain = (np.abs(matrix[:, :4]) ** 2).reshape(2, 2, 2).sum(axis=2)
    # The balance shows mostly the currents' noise, and the drop the voltages'; take the other's share off.
    alone = np.array([seen[1] / gain[1, 0], seen[0] / gain[0, 1]])
    share = np.array([gain[1, 1] / gain[1, 0], gain[0, 0] / gain[0, 1]]) * alone[::-1]
    return np.repeat(np.maximum(alone - share, 0.05 * alone) + _FLOOR_PU**2, 2)


def load_weights(spread: float, noise: float, count: int) -> tuple[float, float]:
    """The share of the load's variance that is real, and a weight for doubt about that share."""
    real = spread - noise * (1 + 3 / np.sqrt(count))
    if real <= 0:
        return 0.0, 0.0
    return real / spread, float(1 / np.sqrt(1 + SPLIT_DOUBT**2 * count * noise / real))


def beyond_voltage(points: Complexes, current: Complexes) -> Complexes:
    """What is left of a current's changes after those that merely follow the voltage."""
    voltage = (points[0] + points[1]).real
    return current - voltage * (current.mean() / (voltage.mean() + 1e-100))


def group_means(rows: NDArray[Any], size: float) -> NDArray[Any]:
    """Means over neighbouring columns, in groups as near to `size` as fit."""
    count = rows.shape[1]
    if size <= 1 or count == 0:
        return rows
    edges = np.linspace(0, count, max(round(count / size), 1) + 1).astype(int)
    return np.add.reduceat(rows, edges[:-1], axis=1) / np.diff(edges)


def block_means(rows: NDArray[Any]) -> NDArray[Any]:
    return group_means(rows, rows.shape[1] / _BLOCKS)


def variance_of_mean(rows: Floats) -> Floats:
    """Of each row, allowing for correlation in time."""
    count = rows.shape[1]
    apart = rows - rows.mean(axis=1, keepdims=True)
    variance = (apart**2).sum(axis=1) / max(count - 3, 1) + 1e-100
    return variance * _time_inflation(apart / np.sqrt(variance)[:, None]) / count


def _slowness(points: Complexes) -> float:
    """An upper bound on the likeness of neighbouring points, in the voltage or either part of the current."""
    current = series_current(points)
    load = np.stack([(points[0] + points[1]).real, current.real, current.imag])
    load -= load.mean(axis=1, keepdims=True)
    likeness = (load[:, 1:] * load[:, :-1]).sum(axis=1) / ((load**2).sum(axis=1) + 1e-100)
    return float(max(likeness.max(), 0) + 2 / np.sqrt(points.shape[1]))


def _time_inflation(white: Floats) -> Floats:
    """How much more the mean of each row varies than independent points would let it.

    Blocks of time show correlation shorter than a block; the likeness of neighbouring blocks shows drift.
    """
    blocks = block_means(white)
    count = blocks.shape[1]
    power = (blocks**2).sum(axis=1) + 1e-100
    within = power / (count - 1) * white.shape[1] / count
    likeness = (blocks[:, 1:] * blocks[:, :-1]).sum(axis=1) / power
    # The fit soaks up part of any drift, so a clear likeness is raised. A faint one is put down to chance.
    likeness = np.clip(1.4 * (likeness - 0.1), 0, (count - 1) / (count + 1))
    return np.maximum(1.0, within * (1 + likeness) / (1 - likeness))
