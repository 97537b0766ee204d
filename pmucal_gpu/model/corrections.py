"""Biases applied to phasors, and taken off them."""

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.options.settings import BiasModel


def corrected(measured_pu: Complexes, bias: Floats, model: BiasModel) -> Complexes:
    """The true phasors, from four rows of measured ones and the eight biases."""
    magnitude, turn = bias[:4, None], np.exp(1j * bias[4:, None])
    if model == "ratio":
        return measured_pu * (1 + magnitude) * turn
    return (measured_pu + magnitude * np.sign(measured_pu)) * turn


def as_measured(true_pu: Complexes, bias: Floats, model: BiasModel) -> Complexes:
    """What instruments with these biases would read: the inverse of `corrected`."""
    magnitude = 1 / (1 + bias[:4]) - 1 if model == "ratio" else -bias[:4]
    return corrected(true_pu, np.concatenate([magnitude, -bias[4:]]), model)
