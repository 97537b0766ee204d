"""The terms that do not move through a recording: the instruments' biases, and the line itself."""

from typing import NamedTuple

import numpy as np

from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.estimate.terms import Gain, Offset, Series, Shunt, Term
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, PHASE_CHANNELS
from pmucal_gpu.model.line import Line, parameter_bases, parameters_pu
from pmucal_gpu.options.settings import BiasModel, Settings

# Wide enough to leave the answer to the data, yet it pins what the data cannot see.
_OPEN_BIAS_SD = 0.03


class Sizes(NamedTuple):
    """R, X and B in per unit, as far as they are known, to scale priors by."""

    r: float
    x: float
    b: float


def channels_of(phase_count: int) -> tuple[str, ...]:
    return CHANNELS if phase_count == 1 else PHASE_CHANNELS


def each_transformer(phase_count: int) -> Complexes:
    """One pattern for each of Vs, Vr, Is and Ir on each phase, in the order of the channels."""
    return np.eye(4 * phase_count, dtype=complex).reshape(-1, 4, phase_count)


def bias_terms(phase_count: int, model: BiasModel) -> list[Term]:
    """Under the ratio model a magnitude is log(1 + bias), which makes straight what the data cannot see."""
    magnitudes, angles = (
        tuple(name for name in channels_of(phase_count) if CHANNEL_BY_NAME[name].part == part)
        for part in ("mag", "ang")
    )
    each, kind = each_transformer(phase_count), Gain if model == "ratio" else Offset
    return [
        kind(name="magnitudes", patterns=each, sd=_OPEN_BIAS_SD, labels=magnitudes),
        Gain(name="angles", patterns=1j * each, sd=_OPEN_BIAS_SD, labels=angles),
    ]


def line_terms(reference: Line, sizes: Sizes, settings: Settings, phase_count: int) -> list[Term]:
    r, x, b = parameters_pu(reference)
    share = max(settings.alpha / 2, 1e-4)
    # A reference of 0 means "not modelled". Any line's R is below X, and its surge impedance above 30 Ω.
    surge_pu = 30 / parameter_bases(reference)[0]
    r_sd, b_sd = share * r if r else 0.3 * x, share * b if b else x / surge_pu**2
    # The paper, whose assumptions `ideal` stands for, has no shunt conductance.
    g_sd = (1e-4 if settings.accuracy_class == "ideal" else 1e-3) * abs(sizes.b)
    balanced = np.eye(phase_count, dtype=complex)
    return [
        Series(
            name="impedance",
            patterns=np.array([balanced, 1j * balanced]),
            mean=np.array([r, x]),
            sd=np.maximum([r_sd, share * x], 1e-10),
            labels=("r", "x"),
        ),
        Shunt(
            name="admittance",
            patterns=np.array([1j * balanced, balanced]),
            mean=np.array([b, 0.0]),
            sd=np.maximum([b_sd, g_sd], [1e-8, 1e-6]),
            labels=("b", "g"),
        ),
    ]
