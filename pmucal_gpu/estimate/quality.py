"""A recording measured against its own fit: is this one plain line, steady throughout?"""

from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate.fit import Fit
from pmucal_gpu.estimate.noise import block_means, phasor_variances
from pmucal_gpu.estimate.reduction import Reduction
from pmucal_gpu.model.equations import pi_residuals
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.result import Residuals

RESIDUALS = ("currents", "voltages")
_PLOTTED_FRAMES = 300
_EXACT = 5e-6


@dataclass(frozen=True, kw_only=True)
class Quality:
    frames: int
    # The share of the frames that were left out in unbroken spells.
    disturbed: float
    # For each of `RESIDUALS`, as a share of the usual reading: in a frame, and between blocks of time.
    misfit: dict[str, float]
    wander: dict[str, float]
    # How much more power usually leaves the line than enters it, and in what share of the frames any does.
    power_gain: float
    gaining: float
    # Of one frame's voltage and current, in per unit.
    noise: dict[str, float]


def quality_of(seen: Reduction, fit: Fit) -> Quality:
    sample, points = seen.sample, fit.model.points
    residuals = _sample_residuals(seen, fit)
    voltages, currents = np.split(sample.positive(sample.phasors), 2)
    # On a lightly loaded line the currents' noise is large beside the current itself.
    usual = np.array([max(_rms(currents).max(), 0.5), _rms(voltages).max()])
    misfit = np.std(residuals, axis=-1).max(axis=1) / usual
    wander = np.std(block_means(fit.circuit.residuals(points)), axis=-1).max(axis=1) / usual
    power = voltages * currents.conj()
    losses = power.real.sum(axis=0) / (np.abs(power).max(axis=0) + 1e-100)
    disturbed = seen.dropped.get("disturbance", 0)
    voltage, current = phasor_variances(residuals.reshape(-1, len(sample)), fit.circuit.matrix)
    return Quality(
        frames=seen.used,
        disturbed=disturbed / (seen.used + disturbed),
        misfit=dict(zip(RESIDUALS, misfit.tolist(), strict=True)),
        wander=dict(zip(RESIDUALS, wander.tolist(), strict=True)),
        power_gain=-float(np.median(losses)),
        gaining=float(np.mean(losses < 0)),
        noise={"voltage": (voltage / 2) ** 0.5, "current": (current / 2) ** 0.5},
    )


def is_exact(seen: Reduction, fit: Fit) -> bool:
    """Whether the fit leaves nothing but rounding, as on simulated frames and on no real ones."""
    size = np.maximum(_rms(seen.sample.phasors).mean(axis=1)[[2, 0]], 1)
    return bool((_rms(_sample_residuals(seen, fit)).max(axis=1) < _EXACT * size).all())


def residuals_to_plot(seen: Reduction, fit: Fit, line: Line) -> Residuals:
    shown = slice(None, None, -(-len(seen.sample) // _PLOTTED_FRAMES))
    sample, (r, x, b) = seen.sample[shown], parameters_pu(line)
    before = pi_residuals(sample.positive(sample.phasors), complex(r, x), 1j * b)
    after = sample.positive(_sample_residuals(seen, fit)[..., shown])
    return Residuals(time_s=sample.time_s, before=before, after=after)


def _sample_residuals(seen: Reduction, fit: Fit) -> Complexes:
    """With the circuit of each frame's nearest point. That is wrong beside a switching, so peaks are cut."""
    time_s = fit.model.points.time_s
    nearest = np.searchsorted((time_s[1:] + time_s[:-1]) / 2, seen.sample.time_s)
    residuals = fit.circuit.at(nearest).residuals(seen.sample)
    sizes = np.abs(residuals)
    return residuals * np.minimum(1, 3 * np.quantile(sizes, 0.95, axis=-1, keepdims=True) / (sizes + 1e-100))


def _rms(rows: Complexes) -> Floats:
    return np.sqrt(np.mean(np.abs(rows) ** 2, axis=-1))
