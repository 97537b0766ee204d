"""The two bias models: biases applied to phasors, and taken off them."""

from collections.abc import Mapping

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, PHASES, PHASORS
from pmucal_gpu.options.settings import BiasModel


def through(phasors_pu: Complexes, units: Complexes, offset_pu: Floats, gain: Complexes) -> Complexes:
    """Both models at once. `units` are the phasors scaled to length 1, along which an offset acts."""
    return (phasors_pu + offset_pu * units if offset_pu.any() else phasors_pu) * gain


def corrected(measured_pu: Complexes, bias: Mapping[str, float], model: BiasModel) -> Complexes:
    """The true phasors, from measured ones of shape 4×N or 4×3×N.

    A channel that is not named has no bias. On three phases, `vs_mag` stands for each phase not named itself.
    """
    magnitude, angle = _tables(bias, measured_pu.ndim == 3)
    return _moved(measured_pu, magnitude, angle, model)


def as_measured(true_pu: Complexes, bias: Mapping[str, float], model: BiasModel) -> Complexes:
    """What instruments with these biases would read: the inverse of `corrected`."""
    magnitude, angle = _tables(bias, true_pu.ndim == 3)
    return _moved(true_pu, 1 / (1 + magnitude) - 1 if model == "ratio" else -magnitude, -angle, model)


def _moved(phasors_pu: Complexes, magnitude: Floats, angle: Floats, model: BiasModel) -> Complexes:
    if model == "ratio":
        return through(phasors_pu, phasors_pu, np.zeros(1), (1 + magnitude) * np.exp(1j * angle))
    return through(phasors_pu, np.sign(phasors_pu), magnitude, np.exp(1j * angle))


def _tables(bias: Mapping[str, float], by_phase: bool) -> tuple[Floats, Floats]:
    def of(name: str) -> float:
        return bias.get(name, bias.get(CHANNEL_BY_NAME[name].positive_sequence.name, 0.0))

    infixes = [f"_{phase}_" for phase in PHASES] if by_phase else ["_"]
    shape = (len(PHASORS), len(PHASES), 1) if by_phase else (len(PHASORS), 1)
    magnitude, angle = (
        np.reshape([of(phasor + infix + part) for phasor in PHASORS for infix in infixes], shape)
        for part in ("mag", "ang")
    )
    return magnitude, angle
