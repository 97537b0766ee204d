"""The exact pi model with biased instruments: two complex residuals a frame, and their derivatives.

The twelve unknowns are the eight biases, then R, X, B and G in per unit. Under the ratio model a magnitude
bias is held as log(1 + bias), which makes the directions that data cannot see straight lines.

Frames come as eight rows of features: the four phasors, then each scaled to unit length. Both bias models
are linear in these, so a mean of frames obeys the same equations as a frame.
"""

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.options.settings import BiasModel

BIASES = slice(0, 8)
LINE = slice(8, 12)
UNKNOWNS = 12


def unbiased(line: Line) -> Floats:
    """The unknowns if the instruments and the reference were right."""
    return np.array([0.0] * 8 + [*parameters_pu(line), 0.0])


def features_of(phasors_pu: Complexes) -> Complexes:
    """Turn each frame so that Vs + Vr is real, which lets frames be averaged, and add the unit phasors."""
    features = np.empty((8, phasors_pu.shape[1]), np.complex128)
    np.multiply(phasors_pu, unit(phasors_pu[0] + phasors_pu[1]).conj(), out=features[:4])
    features[4:] = unit(features[:4])
    return features


def unit(phasors: Complexes) -> Complexes:
    return phasors * (1 / (np.abs(phasors) + 1e-100))


def series_current(features: Complexes) -> Complexes:
    return (features[2] - features[3]) / 2


def residual_matrix(unknowns: Floats, model: BiasModel) -> Complexes:
    """The 2×8 matrix from features to the current balance and the voltage drop that the line leaves over."""
    return _line_matrix(*_impedances(unknowns)) @ _correction_matrix(unknowns, model)


def residual_derivatives(unknowns: Floats, model: BiasModel) -> Complexes:
    """The derivative of `residual_matrix` by each unknown: 12×2×8."""
    z, y = _impedances(unknowns)
    line, correction = _line_matrix(z, y), _correction_matrix(unknowns, model)
    by_magnitude = correction if model == "ratio" else np.eye(4, 8, 4) * np.exp(1j * unknowns[4:8, None])
    by_z = np.array([[0, 0, 0, 0], [y / 4, -y / 4, -0.5, 0.5]]) @ correction
    by_y = np.array([[-0.5, -0.5, 0, 0], [z / 4, -z / 4, 0, 0]]) @ correction
    return np.concatenate(
        [
            line.T[:, :, None] * by_magnitude[:, None, :],
            line.T[:, :, None] * (1j * correction)[:, None, :],
            [by_z, 1j * by_z, 1j * by_y, by_y],
        ]
    )


def real_parts(residuals: Complexes) -> Floats:
    """Two complex rows as four real ones: both real parts, then both imaginary parts."""
    return np.concatenate([residuals.real, residuals.imag], axis=-2)


def as_reported(bias: Floats, model: BiasModel) -> Floats:
    """Biases along the first axis, from the form that the fit holds to the one that users see."""
    return np.concatenate([np.expm1(bias[:4]), bias[4:]]) if model == "ratio" else bias


def _impedances(unknowns: Floats) -> tuple[complex, complex]:
    r, x, b, g = unknowns[LINE]
    return complex(r, x), complex(g, b)


def _line_matrix(z: complex, y: complex) -> Complexes:
    """Equation 3, and equation 4 made symmetric in the two ends."""
    drop = 1 + z * y / 4
    return np.array([[-y / 2, -y / 2, 1, 1], [drop, -drop, -z / 2, z / 2]])


def _correction_matrix(unknowns: Floats, model: BiasModel) -> Complexes:
    magnitude, turn = unknowns[:4, None], np.exp(1j * unknowns[4:8, None])
    if model == "ratio":
        return np.eye(4, 8) * np.exp(magnitude) * turn
    return (np.eye(4, 8) + magnitude * np.eye(4, 8, 4)) * turn
