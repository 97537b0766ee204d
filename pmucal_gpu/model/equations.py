"""The pi line's equations, for the positive sequence or for three phases.

Phasors come as Vs, Vr, Is and Ir along the first axis, with frames along the last. With a phase axis between
those, Z and Y are matrices over the phases, with a last axis of one entry or one for each frame.
"""

import math

import numpy as np

from pmucal_gpu.common.arrays import Complexes

Immittance = complex | Complexes

_TURN = complex(np.exp(2j * math.pi / 3))
# Columns: the phases of a unit zero, positive and negative sequence, in ABC rotation.
FORTESCUE = np.array([[1, 1, 1], [1, _TURN**2, _TURN], [1, _TURN, _TURN**2]])


def sequences(phases: Complexes) -> Complexes:
    """The zero, positive and negative sequence in place of phases A, B and C, on the last axis but one."""
    return FORTESCUE.conj().T / 3 @ phases


def times(immittance: Immittance, phasor: Complexes) -> Complexes:
    if isinstance(immittance, complex | float | int) or immittance.ndim < 3:
        return immittance * phasor
    if immittance.shape[-2] == 1:
        return immittance[..., 0, :] * phasor
    if immittance.shape[-1] == 1:
        return immittance[..., 0] @ phasor
    return (immittance * phasor[..., None, :, :]).sum(axis=-2)


def series_current(phasors: Complexes, y: Immittance = 0) -> Complexes:
    """From the sending to the receiving end, as the mean of what the two ends show."""
    vs, vr, i_s, i_r = phasors[:4]
    return (i_s - i_r) / 2 - times(y, vs - vr) / 4 if np.any(y) else (i_s - i_r) / 2


def pi_residuals(phasors: Complexes, z: Immittance, y: Immittance) -> Complexes:
    """The current balance and the voltage drop that a line leaves over: the paper's equations 3 and 4."""
    vs, vr, i_s, i_r = phasors
    balance = i_s + i_r - times(y / 2, vs + vr)
    drop = vs - vr - times(z, series_current(phasors, y))
    return np.stack(np.broadcast_arrays(balance, drop))


def pi_phasors(vs: Complexes, vr: Complexes, z: complex, y: complex) -> Complexes:
    """All four positive-sequence phasors, given the voltages at the two ends."""
    through = (vs - vr) / z
    return np.stack([vs, vr, y / 2 * vs + through, y / 2 * vr - through])


def direct_immittances(phasors: Complexes) -> tuple[Complexes, Complexes]:
    """Each positive-sequence frame's own Z and Y, by equations 7 and 8. Not finite where undefined."""
    vs, vr, i_s, i_r = phasors
    with np.errstate(all="ignore"):
        return (vs - vr) * (vs + vr) / (i_s * vr - i_r * vs), 2 * (i_s + i_r) / (vs + vr)
