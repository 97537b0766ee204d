"""What is believed before the data: how healthy and faulty instruments err, and how good the reference is."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNELS, trusted_channels
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.options.settings import AccuracyClass, Settings

CLOCKS = ("clock_s", "clock_r")
FAULTS = CHANNELS + CLOCKS
# How each fault moves the eight biases. A clock turns both angles at its end.
FAULT_EFFECT = np.hstack([np.eye(8), np.vstack([np.zeros((4, 2)), np.eye(2), np.eye(2)])])
FAULT_CHANCE = np.array([0.1] * 8 + [0.05] * 2)

_EXACT_SD = 1e-5
_FAULT_SD = np.array([0.015] * 4 + [0.01] * 4 + [0.02] * 2)
# Two rarer scales give the tails that one Gaussian lacks. Without the loose one, instruments near their class
# limit would be called faulty; without the gross one, one large fault would be split over two instruments.
_LOOSE = np.sqrt(3)
_GROSS = np.array([4.0] * 8 + [8.0] * 2)
_RARE = 0.1


@dataclass(frozen=True, eq=False)
class Spreads:
    """Standard deviations of each of `FAULTS` when it is absent and when it is present."""

    healthy: Floats
    faulty: Floats
    possible: Flags


@dataclass(frozen=True, eq=False)
class Patterns:
    """Sets of faults, each with a Gaussian prior on the eight biases. A set may appear at several scales."""

    faults: Flags
    # Of each of `FAULTS`, and how large it must be to count as one.
    sd: Floats
    limits: Floats
    precision: Floats
    # The pattern's log probability plus half the log determinant of its precision.
    log_weight: Floats


def spreads(accuracy_class: AccuracyClass, trust: tuple[str, ...]) -> Spreads:
    limits = np.array([*class_limits(accuracy_class), 0, 0])
    healthy = np.maximum(limits / 3, [_EXACT_SD] * 8 + [0, 0])
    trusted = np.isin(CHANNELS, list(trusted_channels(trust)))
    return Spreads(healthy, np.maximum(_FAULT_SD, 3 * limits), trusted @ FAULT_EFFECT == 0)


@lru_cache(maxsize=32)
def patterns(accuracy_class: AccuracyClass, trust: tuple[str, ...]) -> Patterns:
    spread = spreads(accuracy_class, trust)
    every = np.array(list(product([False, True], repeat=len(FAULTS))))
    every = every[~(every & ~spread.possible).any(axis=1)]
    count, clocks = every.sum(axis=1), every[:, 8:].sum(axis=1)
    scales = [
        (1 - 2 * _RARE, spread.healthy, spread.faulty, (clocks == 0) | (clocks == 1) & (count <= 4)),
        (_RARE, spread.healthy * _LOOSE, spread.faulty, count <= 2),
        (_RARE, spread.healthy, spread.faulty * _GROSS, (count >= 1) & (count <= 3)),
    ]
    faults = np.vstack([every[chosen] for *_, chosen in scales])
    sd = np.vstack([np.where(every[chosen], faulty, healthy) for _, healthy, faulty, chosen in scales])
    share = np.concatenate([np.full(np.count_nonzero(chosen), weight) for weight, *_, chosen in scales])
    precision = np.asarray(np.linalg.inv(bias_covariance(sd)), np.float64)
    log_chance = np.log(share) + faults @ np.log(FAULT_CHANCE / (1 - FAULT_CHANCE))
    limits = 3 * spread.healthy[[*range(8), 4, 5]]
    return Patterns(faults, sd, limits, precision, log_chance + np.linalg.slogdet(precision)[1] / 2)


def independent_mixtures(spread: Spreads, kinds: Integers) -> tuple[Floats, Floats]:
    """The same prior for instruments taken one by one: weights and variances, with a column for each.

    `kinds` holds each instrument's position in `FAULTS`.
    """
    chance = FAULT_CHANCE[kinds] * spread.possible
    healthy = np.maximum(spread.healthy, _EXACT_SD)
    weights = np.kron([1 - chance, chance], [[1 - _RARE], [_RARE]])
    return weights, np.square([healthy, healthy * _LOOSE, spread.faulty, spread.faulty * _GROSS[kinds]])


def bias_covariance(sd: Floats) -> Floats:
    """Of the eight biases, given the spread of each of `FAULTS` along the last axis."""
    return (FAULT_EFFECT * sd[..., None, :] ** 2) @ FAULT_EFFECT.T


def line_sd(line: Line, settings: Settings, fitted_b_pu: float) -> Floats:
    """Of R, X and B about the reference, and of G about 0, in per unit."""
    r, x, b = parameters_pu(line)
    relative = max(settings.alpha / 2, 1e-4)
    # A reference of 0 means "not modelled". Any line's R is below X, and its surge impedance above 30 Ω.
    surge_pu = 30 * x / line.x_ohm
    r_sd = relative * r if r else 0.3 * x
    b_sd = relative * b if b else x / surge_pu**2
    # The paper, whose assumptions `ideal` stands for, has no shunt conductance.
    g_over_b = 1e-4 if settings.accuracy_class == "ideal" else 1e-3
    return np.maximum([r_sd, relative * x, b_sd, g_over_b * abs(fitted_b_pu)], [1e-10, 1e-10, 1e-8, 1e-6])
