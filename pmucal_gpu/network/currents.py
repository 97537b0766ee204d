"""At a bus whose every branch is measured, the true currents sum to zero."""

from collections.abc import Sequence

import numpy as np

from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.estimate.noise import SPLIT_DOUBT, variance_of_mean
from pmucal_gpu.estimate.points import real_parts
from pmucal_gpu.model.line import base_amps
from pmucal_gpu.network.members import FEWEST_COMMON_FRAMES, Constraint, End, common_frames
from pmucal_gpu.network.types import LeftOut

# A CT's error follows its load, so the balance of a frame, and of them all, is never better than these.
_FINEST_FRAME = 2e-4
_FINEST_BALANCE = 1e-4
_LARGEST_NOISE_RATIO = 3.0
_OPEN_BIAS_SD = 0.03


def balance_currents(bus: str, ends: Sequence[End]) -> Constraint | LeftOut:
    """Total least squares: the correction factors are at right angles to every way that the currents vary."""
    currents = common_frames(ends, "current")
    frames = currents.shape[1]
    if frames < max(FEWEST_COMMON_FRAMES, 4 * len(ends)):
        return unbalanced(bus, "no_overlap", "its lines share too few frames")
    noise_a = [
        end.member.estimate.noise["current"] * base_amps(end.member.line.result.reference) for end in ends
    ]
    sd = np.sqrt(2 * np.square(noise_a) + _FINEST_FRAME**2 * np.mean(np.abs(currents) ** 2, axis=1))
    scaled = currents / sd[:, None]
    power, directions = np.linalg.eigh(scaled.conj() @ scaled.T / frames)
    leftover = real_parts(directions[:, :1].T @ scaled)
    cause = "its currents do not sum to zero. A branch is not measured, or a bus label is wrong"
    if power[0] > _LARGEST_NOISE_RATIO * (1 + 5 / frames**0.5):
        return unbalanced(bus, "unbalanced_bus", cause)

    noise = max(power[0], 1e-6)
    varied = power > 2 * _LARGEST_NOISE_RATIO * max(noise, 1)
    if not varied.any():
        return unbalanced(bus, "unbalanced_bus", "its lines carry next to no current")
    signal = power[varied] - noise
    doubt = variance_of_mean(leftover).sum() / signal + (SPLIT_DOUBT * max(noise, 1) / signal) ** 2
    doubt = np.sqrt(doubt / 2 * (sd @ sd) + _FINEST_BALANCE**2 * (sd @ sd) / len(sd))
    by_factor = directions[:, varied].conj().T * sd / doubt[:, None]

    anchor = _closest_balance(by_factor)
    slope = by_factor * np.exp(anchor)
    rows = real_parts(np.stack([slope, 1j * slope], axis=-1).reshape(len(slope), -1))
    target = real_parts((slope @ anchor - slope.sum(axis=1))[:, None])[:, 0]
    balance = Constraint("current", bus, tuple(ends), rows, target)
    return balance if balance.fits_the_lines() else unbalanced(bus, "unbalanced_bus", cause)


def unbalanced(bus: str, code: str, cause: str) -> LeftOut:
    return LeftOut(line=None, bus=bus, code=code, message=f"The balance at bus {bus} is not used: {cause}.")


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
