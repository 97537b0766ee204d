"""The terms that do not move through a recording: the instruments' biases, and the line itself."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.estimate.terms import Gain, Offset, Series, Shunt, Term
from pmucal_gpu.model.channels import AXES, CHANNEL_BY_NAME, CHANNELS, PHASE_CHANNELS
from pmucal_gpu.model.line import Line, parameter_bases, parameters_pu
from pmucal_gpu.options.settings import BiasModel, Settings

# Wide enough to leave the answer to the data, yet it pins what the data cannot see.
_OPEN_BIAS_SD = 0.03
# Of a reference that is plainly wrong, as a share of it.
_DOUBTED_SD = 0.6
# How far the phases of an untransposed line differ, as a share of X or B.
_UNTRANSPOSED = 0.08


class Sizes(NamedTuple):
    """R, X and B in per unit, as far as they are known, to scale priors by."""

    r: float
    x: float
    b: float

    @classmethod
    def of(cls, r: float, x: float, b: float) -> "Sizes":
        return cls(r or 0.1 * x, x, b)

    def revised(self, r: float, x: float, b: float) -> "Sizes":
        """By a first fit, whose R is rough: a turn of the currents moves it by that share of X."""
        return Sizes(float(np.clip(r, self.r / 1.3, self.r * 1.3)), abs(x) or self.x, max(abs(b), self.b / 4))


def channels_of(phase_count: int) -> tuple[str, ...]:
    return CHANNELS if phase_count == 1 else PHASE_CHANNELS


def each_transformer(phase_count: int) -> Complexes:
    """One pattern for each of Vs, Vr, Is and Ir on each phase, in the order of the channels."""
    return np.eye(4 * phase_count, dtype=complex).reshape(-1, 4, phase_count)


def phase_differences(phase_count: int) -> Floats:
    """Patterns that sum to zero. With unit amounts of each, a phase has a variance of 2/3."""
    return np.array([[1, 0, -1], [1, -2, 1]]) / np.sqrt([[2], [6]]) if phase_count > 1 else np.empty((0, 1))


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


def line_terms(
    reference: Line, sizes: Sizes, settings: Settings, phase_count: int, doubted: Container[str] = ()
) -> list[Term]:
    """The positive sequence. `doubted` names those of r, x and b whose reference may be far off."""
    r, x, b = parameters_pu(reference)
    share = {axis: max(settings.alpha / 2, _DOUBTED_SD if axis in doubted else 1e-4) for axis in AXES}
    # A reference of 0 means "not modelled". Any line's R is below X, and its surge impedance above 30 Ω.
    surge_pu = 30 / parameter_bases(reference)[0]
    r_sd, b_sd = share["r"] * r if r else 0.3 * x, share["b"] * b if b else x / surge_pu**2
    # The paper, whose assumptions `ideal` stands for, has no shunt conductance.
    g_sd = (1e-4 if settings.accuracy_class == "ideal" else 1e-3) * abs(sizes.b)
    balanced = np.eye(phase_count, dtype=complex)
    return [
        Series(
            name="impedance",
            patterns=np.array([balanced, 1j * balanced]),
            mean=np.array([r, x]),
            sd=np.maximum([r_sd, share["x"] * x], 1e-10),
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


def lone_phase_terms(sizes: Sizes) -> list[Term]:
    """One phase of an untransposed line sees another Z and Y than the positive sequence does."""
    either_part = np.array([[[1]], [[1j]]])
    return [
        Series(name="lone_phase_series", patterns=either_part, sd=_UNTRANSPOSED * sizes.x),
        Shunt(name="lone_phase_shunt", patterns=either_part, sd=_UNTRANSPOSED * sizes.b),
    ]


def unbalance_terms(sizes: Sizes, phase_count: int) -> list[Term]:
    """The rest of the symmetric 3×3 matrices: the earth return, and what differs from phase to phase."""
    if phase_count == 1:
        return []
    earth = np.full((1, 3, 3), 1 / 3, complex)
    apart = phase_differences(phase_count)
    own = apart[:, None] * np.eye(3)
    # Each entry of a pattern stands for the pair of the other two phases.
    mutual = apart[:, [[0, 2, 1], [2, 1, 0], [1, 0, 2]]] * (1 - np.eye(3))
    shapes = np.vstack([own, mutual])
    x, b = sizes.x, sizes.b + 1e-8
    return [
        Series(
            name="series_earth",
            patterns=np.vstack([earth, 1j * earth]),
            mean=np.array([0.6 * x, 2 * x]),
            sd=np.array([0.6 * x, x]),
            labels=("r_earth", "x_earth"),
        ),
        Shunt(name="shunt_earth", patterns=1j * earth, mean=-0.35 * b, sd=0.15 * b, labels=("b_earth",)),
        Series(
            name="series_unbalance",
            patterns=np.vstack([1j * shapes, shapes]),
            sd=np.repeat([_UNTRANSPOSED, 0.01], 4) * x,
        ),
        Shunt(
            name="shunt_unbalance",
            patterns=np.vstack([1j * shapes, own]),
            sd=np.repeat([_UNTRANSPOSED, 5e-4], [4, 2]) * b,
        ),
    ]
