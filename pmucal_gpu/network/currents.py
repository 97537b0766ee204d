"""At a bus whose every branch is measured, the true currents sum to zero, in each phase."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate.daily import ct_error_sd, ct_error_shapes, ct_load
from pmucal_gpu.estimate.noise import SPLIT_DOUBT, variance_of_mean
from pmucal_gpu.estimate.points import real_parts
from pmucal_gpu.model.line import base_amps
from pmucal_gpu.network.members import (
    ALL_FRAMES,
    FEWEST_COMMON_FRAMES,
    Constraint,
    End,
    Selection,
    by_magnitude_and_angle,
    common_frames,
    compared_phases,
    whitened,
)
from pmucal_gpu.network.wording import Unbalanced

# No CT is smooth to a finer part, so the balance of a frame, and of them all, is never better than these.
_FINEST_FRAME = 2e-4
_FINEST_BALANCE = 1e-4
_LARGEST_NOISE_RATIO = 3.0
_OPEN_BIAS_SD = 0.03


@dataclass(frozen=True, eq=False)
class _Cts:
    """CTs along the first axis, and the frames that the whole bus kept along the last."""

    amps: Complexes
    noise_a: Floats
    # How each one's error may follow its load: CTs × shapes × frames, and their spread in ratio and angle.
    shapes: Floats
    shape_sd: Floats


def balance_currents(ends: Sequence[End]) -> Constraint | Unbalanced:
    count, frames = common_frames(ends)
    if count < max(FEWEST_COMMON_FRAMES, 4 * len(ends)):
        return Unbalanced.NO_OVERLAP
    each = [_cts_of(end, at) for end, at in zip(ends, frames, strict=True)]
    cts = _Cts(
        *(np.concatenate(arrays) for arrays in zip(*(vars(own).values() for own in each), strict=True))
    )
    rows, targets = [], []
    for weights in zip(*compared_phases(ends), strict=True):
        equations = _sum_to_zero(cts, block_diag(*weights))
        if isinstance(equations, Unbalanced):
            return equations
        rows.append(equations[0])
        targets.append(equations[1])
    balance = Constraint("i", tuple(ends), np.vstack(rows), np.concatenate(targets))
    return balance if balance.fits_the_lines() else Unbalanced.NOT_ZERO


def _cts_of(end: End, frames: Selection) -> _Cts:
    """The shapes have zero mean over the line's own frames, since its biases are the means over those."""
    amps, line, settings = (
        end.readings("i", ALL_FRAMES),
        end.member.line.result.reference,
        end.member.settings,
    )
    return _Cts(
        amps=amps[:, frames],
        noise_a=np.full(len(amps), end.member.estimate.noise["current"] * base_amps(line)),
        shapes=ct_error_shapes(ct_load(amps / base_amps(line), line, settings))[..., frames],
        shape_sd=np.tile(ct_error_sd(settings), (len(amps), 1)),
    )


def _sum_to_zero(cts: _Cts, weights: Floats) -> tuple[Floats, Floats] | Unbalanced:
    """Total least squares: the correction factors are at right angles to every way that the currents vary.

    `weights` takes the CTs to each line's current, of one phase or of the positive sequence.
    """
    currents, count = weights @ cts.amps, cts.amps.shape[1]
    sd = np.sqrt(2 * weights**2 @ cts.noise_a**2 + _FINEST_FRAME**2 * np.mean(np.abs(currents) ** 2, axis=1))
    scaled = currents / sd[:, None]
    power, directions = np.linalg.eigh(scaled.conj() @ scaled.T / count)
    leftover, courses = np.vsplit(directions.T @ scaled, [1])
    by_load = (np.abs(cts.amps[:, None] * cts.shapes) ** 2).mean(axis=2).sum(axis=1)
    by_load = np.abs(directions[:, 0] / sd) ** 2 @ weights @ (by_load * (cts.shape_sd**2).sum(axis=1))
    if power[0] > _LARGEST_NOISE_RATIO * (1 + 5 / count**0.5 + by_load):
        return Unbalanced.NOT_ZERO

    noise = max(power[0], 1e-6)
    varied = power[1:] > 2 * _LARGEST_NOISE_RATIO * max(noise, 1)
    if not varied.any():
        return Unbalanced.NO_CURRENT
    power = power[1:][varied]
    signal = power - noise
    doubt = (
        variance_of_mean(real_parts(leftover)).sum() / signal + (SPLIT_DOUBT * max(noise, 1) / signal) ** 2
    )
    doubt = np.sqrt(doubt / 2 * (sd @ sd) + _FINEST_BALANCE**2 * (sd @ sd) / len(sd))
    # Each equation is the sum's share in one course that the currents take through the frames.
    projection = courses[varied].conj() / (count * power * doubt)[:, None]
    parts = weights.sum(axis=0)[:, None] * cts.amps
    by_factor, in_sum = projection @ parts.T, weights.any(axis=0)

    anchor = np.zeros(len(parts), np.complex128)
    anchor[in_sum] = _closest_balance(by_factor[:, in_sum])
    slope = by_factor * np.exp(anchor)
    target = real_parts((slope @ anchor - slope.sum(axis=1))[:, None])[:, 0]
    covariance = np.eye(len(target))
    for shape in cts.shapes.transpose(1, 0, 2):
        spread = by_magnitude_and_angle(projection @ (parts * shape).T) * cts.shape_sd.ravel()
        covariance += spread @ spread.T
    return whitened(by_magnitude_and_angle(slope), target, covariance)


def _closest_balance(by_factor: Complexes) -> Complexes:
    """The logarithms of factors that balance the bus, near 1 and centred on it: where to make it linear."""
    count = by_factor.shape[1]
    centred = np.eye(count) - 1 / count
    logs = np.zeros(count, np.complex128)
    for _ in range(4):
        slope = by_factor * np.exp(logs)
        system = np.vstack([slope @ centred, np.eye(count) / _OPEN_BIAS_SD])
        step = np.linalg.lstsq(system, -np.concatenate([slope.sum(axis=1), logs / _OPEN_BIAS_SD]))[0]
        logs += step / max(1.0, 3 * np.abs(step).max())
    return logs
