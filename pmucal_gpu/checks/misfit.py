"""How far four phasors are from being the reference line, beyond what any instrument bias could explain."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.model.line import Line, parameters_pu

# Factors on Vs, Vr, Is and Ir: as given, then with one current or both turned round.
FLIPS = np.array([[1, 1, 1, 1], [1, 1, 1, -1], [1, 1, -1, 1], [1, 1, -1, -1]])[:, :, None]
# One reading of the data is clearly better than another if its cost is this much lower.
CLEAR_MARGIN = math.log(20)
_MOST_FRAMES = 200


@dataclass(frozen=True)
class Misfit:
    # The current balance and the voltage drop, each over what biases of a few per cent and degrees allow.
    balance: float
    drop: float
    # A log of how badly the frames fit, to rank readings that are all within that allowance.
    cost: float

    @property
    def gross(self) -> float:
        return max(self.balance, self.drop)

    @classmethod
    def of(cls, phasors_pu: Complexes, line: Line) -> Self:
        r, x, b = parameters_pu(line)
        z = complex(r, x)
        vs, vr, i_s, i_r = phasors_pu * (np.abs(phasors_pu[0]) / phasors_pu[0])
        current, voltage = (np.abs(i_s) + np.abs(i_r)) / 2, (vs + vr) / 2
        usual = middle(current)
        # Any B that is not negative will do for the balance, since it may be the reference that is wrong.
        own_b = middle(((i_s + i_r) * voltage.conj()).imag / (np.abs(voltage) ** 2 + 1e-9))
        balance = i_s + i_r - 1j * max(own_b, 0) * voltage
        drop = (1 + 0.25j * z * max(own_b, 0)) * (vs - vr) - z * (i_s - i_r) / 2
        drop_offset = complex(middle(drop.real), middle(drop.imag))
        terms = (
            abs(own_b - b) + 0.1 * b + 0.01 * usual,
            middle(np.abs(balance)) + 0.01 * usual,
            abs(drop_offset) + 0.01 + 0.1 * abs(z) * usual,
            (middle(np.abs(drop - drop_offset)) + 1e-5) ** 2,
        )
        return cls(
            middle(np.abs(balance) / (0.08 * current + min(0.03, 0.15 * usual) + 1e-12)),
            middle(np.abs(drop) / (0.06 + 0.3 * abs(z) * current)),
            sum(math.log(term + 1e-12) for term in terms),
        )


def middle(values: Floats) -> float:
    """The median, or the value just above it, at a fraction of `np.median`'s cost on few values."""
    values = values.copy()
    values.partition(len(values) // 2)
    return float(values[len(values) // 2])


def usual_level(magnitudes: Floats) -> float:
    """The level in service, even if the line was out for most of the time."""
    if not len(magnitudes):
        return 0.0
    at = int(0.9 * len(magnitudes))
    high = np.partition(magnitudes, at)[at]
    return middle(magnitudes[magnitudes >= 0.5 * high])


def live_frames(phasors_pu: Complexes, most: int = _MOST_FRAMES) -> Integers:
    """The positions of some frames in which the line is in service."""
    sizes = np.abs(phasors_pu)
    current = sizes[2] + sizes[3]
    live = np.flatnonzero(
        (sizes[0] > 0.5 * usual_level(sizes[0]))
        & (sizes[1] > 0.5 * usual_level(sizes[1]))
        & (current > 0.05 * usual_level(current))
        & (sizes.max(axis=0) < 1e9)
        & (sizes[:2].min(axis=0) > 1e-9)
    )
    return live[:: max(-(-len(live) // most), 1)]
