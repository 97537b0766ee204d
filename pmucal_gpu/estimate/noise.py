"""The noise of a recording, read from its residuals, and the weights that follow for the fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate.points import Points, group_means, real_parts
from pmucal_gpu.model.equations import series_current

# No instrument is believed to a finer part than this, however clean its numbers are.
_FLOOR_PU = 1e-6
_BLOCKS = 32
# How far the noise's split between the four phasors may be from the one assumed.
SPLIT_DOUBT = 0.3
# Larger steps than these shares of a voltage and of a current are changes in the load, and not rounding.
_COARSEST = np.array([2e-3, 2e-3, 2e-2, 2e-2])[:, None]
_LEAST_STUCK = 0.3


@dataclass(frozen=True, eq=False)
class Rounding:
    """Coarsely rounded magnitudes. With no noise to dither them, their error does not average out."""

    # For each of 4 × phases readings, in per unit. Zero where no rounding shows.
    step: Floats
    variance_of_mean: Floats

    @classmethod
    def of(cls, magnitudes: Floats) -> Self:
        moves = np.abs(np.diff(magnitudes))
        moved = moves > 1e-9 * magnitudes[..., 1:]
        changes = moved.sum(axis=-1)
        # A rounded reading often stays put while the others move.
        stuck = changes < (1 - _LEAST_STUCK) * np.count_nonzero(moved.any(axis=(0, 1)))
        step = moves.min(axis=-1, where=moved, initial=np.inf)
        step[~stuck | (step > _COARSEST * magnitudes.max(axis=-1))] = 0
        # A reading that never moves does not show its step, so take the other end's.
        step = np.where(changes == 0, step[[1, 0, 3, 2]], step)
        return cls(step, step**2 / 12 / (changes + 1))


@dataclass(frozen=True, eq=False)
class Noise:
    """How to weigh the points' residuals."""

    # Complex variance of each of one point's 4 × phases readings.
    variances: Floats
    # Each takes the real residuals to unit variance, allowing for their correlation in time: one for their
    # mean, one for their changes with the load.
    mean_whitening: Floats
    change_whitening: Floats
    reliability: float
    trust: float
    # How many points are worth one independent one, in the residual that is slowest.
    inflation: float

    @classmethod
    def of(
        cls,
        points: Points,
        residuals: Complexes,
        matrix: Complexes,
        rounding: Rounding,
        absorbed: Floats | None = None,
    ) -> Self:
        """`absorbed` is how many points' worth of each real residual a fit has soaked up."""
        count = len(points)
        residuals = residuals - residuals.mean(axis=1, keepdims=True)
        if absorbed is not None:
            real, imaginary = np.split(
                np.sqrt((count - 2) / np.clip(count - absorbed, 1, count - 2))[:, None], 2
            )
            residuals = real * residuals.real + 1j * imaginary * residuals.imag
        voltage, current = phasor_variances(residuals, matrix)
        variances = np.repeat([voltage, current], 2 * points.phase_count)

        # Magnitudes and angles differ in noise, so the covariance is measured. The model only steadies it.
        freedom, steadying = count - 2, 2 * len(residuals)
        parts = real_parts(residuals)
        circular = (matrix * variances) @ matrix.conj().T / 2
        modelled = np.block([[circular.real, -circular.imag], [circular.imag, circular.real]])
        covariance = (parts @ parts.T + steadying * modelled) / (freedom + steadying)
        student = 1 + 4 / freedom + 12 / freedom**2
        by_magnitude = real_parts(matrix * points.units.mean(axis=-1).ravel())
        floor = count * (by_magnitude * rounding.variance_of_mean.ravel()) @ by_magnitude.T
        floor += _FLOOR_PU**2 * np.eye(len(parts))
        whitening = np.linalg.inv(np.linalg.cholesky(student * covariance + floor))
        inflation = _time_inflation(whitening @ parts)[:, None]

        phasors = points.positive(points.phasors)
        mean = phasors.mean(axis=1)
        admittance = series_current(mean) / ((mean[0] + mean[1]).real + 1e-100)
        load_noise = (current / 2 + 2 * abs(admittance) ** 2 * voltage) / points.phase_count
        spread = float(np.var(beyond_voltage(phasors, series_current(phasors))))
        reliability, trust = load_weights(spread, float(load_noise), count)
        # Slow noise can pass only for slow changes in the load.
        slowness = min(_slowness(phasors) / max(reliability, 1e-3), 1.0)
        by_changes = whitening / np.sqrt(1 + (inflation - 1) * slowness)
        return cls(variances, whitening / np.sqrt(inflation), by_changes, reliability, trust, inflation.max())

    @classmethod
    def quick(cls, points: Points, residuals: Complexes, matrix: Complexes, rounding: Rounding) -> Self:
        """As the differences between neighbouring points show it, whatever moves slowly or steps once."""
        differences = np.diff(residuals, append=residuals[:, -2:-1]) / np.sqrt(2)
        sizes = np.abs(differences)
        differences *= np.minimum(1, 5 * np.median(sizes, axis=1, keepdims=True) / (sizes + 1e-100))
        return cls.of(points, differences, matrix, rounding)

    def whitened(self, derivatives: Sequence[Floats], residuals: Floats) -> Floats:
        """From blocks of columns × real residuals × points, a row of unit noise for each column."""
        whitened = np.empty((sum(map(len, derivatives)) + 1, *residuals.shape))
        start = 0
        for block, weight in (*((each, self.reliability) for each in derivatives), (residuals[None], 1.0)):
            changes, rows = self.trust * weight * self.change_whitening, whitened[start : start + len(block)]
            np.matmul(changes, block, out=rows)
            rows += (self.mean_whitening - changes) @ block.mean(axis=-1, keepdims=True)
            start += len(block)
        return whitened.reshape(len(whitened), -1)

    def denoising_gain(self, matrix: Complexes) -> Complexes:
        """Takes residuals to the likeliest noise on the readings that would leave them."""
        cross = self.variances[:, None] * matrix.conj().T
        return cross @ np.linalg.pinv(matrix @ cross, rcond=1e-18, hermitian=True)


def phasor_variances(residuals: Complexes, matrix: Complexes) -> tuple[float, float]:
    """One noise level for the voltages and one for the currents, from the spread of the two residuals."""
    count, phases = residuals.shape[1], len(residuals) // 2
    balance, drop = np.var(residuals, axis=1).reshape(2, -1).mean(axis=1) * count / (count - 2)
    gains = (np.abs(matrix) ** 2).reshape(2, phases, 2, -1).sum(axis=3).mean(axis=1) + 1e-100
    (voltage_in_balance, current_in_balance), (voltage_in_drop, current_in_drop) = gains
    # The balance shows mostly the currents' noise, and the drop the voltages'; take the other's share off.
    voltage, current = drop / voltage_in_drop, balance / current_in_balance
    return (
        max(voltage - current * current_in_drop / voltage_in_drop, 0.05 * voltage) + _FLOOR_PU**2,
        max(current - voltage * voltage_in_balance / current_in_balance, 0.05 * current) + _FLOOR_PU**2,
    )


def load_weights(spread: float, noise: float, count: int) -> tuple[float, float]:
    """The share of the load's variance that is real, and a weight for doubt about that share."""
    real = spread - noise * (1 + 3 / np.sqrt(count))
    if real <= 0:
        return 0.0, 0.0
    return real / spread, float(1 / np.sqrt(1 + SPLIT_DOUBT**2 * count * noise / real))


def beyond_voltage(phasors: Complexes, current: Complexes) -> Complexes:
    """What is left of a current's changes after those that merely follow the voltage."""
    voltage = (phasors[0] + phasors[1]).real
    return current - voltage * (current.mean() / (voltage.mean() + 1e-100))


def block_means(rows: NDArray[Any]) -> NDArray[Any]:
    return group_means(rows, rows.shape[-1] / _BLOCKS)


def variance_of_mean(rows: Floats) -> Floats:
    """Of each row, allowing for correlation in time."""
    count = rows.shape[1]
    apart = rows - rows.mean(axis=1, keepdims=True)
    variance = (apart**2).sum(axis=1) / max(count - 3, 1) + 1e-100
    return variance * _time_inflation(apart / np.sqrt(variance)[:, None]) / count


def _slowness(phasors: Complexes) -> float:
    """An upper bound on the likeness of neighbouring points, in the voltage or either part of the current."""
    current = series_current(phasors)
    load = np.stack([(phasors[0] + phasors[1]).real, current.real, current.imag])
    load -= load.mean(axis=1, keepdims=True)
    likeness = (load[:, 1:] * load[:, :-1]).sum(axis=1) / ((load**2).sum(axis=1) + 1e-100)
    return float(max(likeness.max(), 0) + 2 / np.sqrt(phasors.shape[1]))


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
