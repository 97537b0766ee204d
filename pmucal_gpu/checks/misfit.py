"""How far four phasors are from being the reference line, beyond what any instrument bias could explain."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.channels import PHASORS
from pmucal_gpu.model.equations import direct_immittances, pi_residuals, series_current
from pmucal_gpu.model.line import Line, parameter_bases, parameters_pu, reactors_pu
from pmucal_gpu.model.recording import factors_on

# The currents that may be measured out of the line.
FLIPS: dict[tuple[str, ...], Complexes] = {
    names: factors_on(names, -1) for names in ((), ("ir",), ("is",), ("is", "ir"))
}
# One reading of the data is clearly better than another if its cost is this much lower.
CLEAR_MARGIN = math.log(20)
# An offset of this much is a bias, however light the load.
LARGEST_OFFSET_PU = 0.03
LARGEST_TAP_PU = 0.05
_MOST_FRAMES = 200
# 80 Mvar at 230 kV, and 375 Mvar at 500 kV.
_LARGEST_REACTOR_US = 1500
# A reactor that outweighs its line's charging is rare, and two reversed currents look like one.
_OVERCOMPENSATION_COST = math.log(4)
_SERIES_CAPACITOR_SHARES = (0.2, 5)
_TRANSFORMER_RATIOS = (0.8, 1.25)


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
    def of(cls, phasors_pu: Complexes, line: Line, *, equipment: bool = False) -> Self:
        """Reactors are always allowed for; with `equipment`, also a tap, series capacitor or transformer."""
        r, x, b = parameters_pu(line)
        vs, vr, i_s, i_r = phasors = phasors_pu * np.sign(phasors_pu[PHASORS.index("vs")]).conj()
        if equipment and not b:
            # Under load, the voltages also differ by the drop.
            turns = np.abs(i_r / i_s) if middle(np.abs(i_s)) > 10 * LARGEST_TAP_PU else np.abs(vs / vr)
            ratio = np.clip(middle(turns), *_TRANSFORMER_RATIOS)
            vs, vr, i_s, i_r = phasors = np.stack([vs, vr * ratio, i_s, i_r / ratio])
        current = (np.abs(i_s) + np.abs(i_r)) / 2
        usual = middle(current)

        # It may be the reference B that is wrong, so the data's own is taken.
        shunt, expected = np.nan_to_num(direct_immittances(phasors)[1]), shunt_states(line)
        lowest = min(expected) - 2 * b - _LARGEST_REACTOR_US / parameter_bases(line)[2]
        own_b = middle(shunt.imag)
        y = 1j * np.maximum(_in_steps(shunt.imag), lowest)
        z: complex | Complexes = complex(r, x)
        if equipment:
            y += np.clip(middle(shunt.real), 0, LARGEST_TAP_PU)
            own_x = np.nan_to_num(((vs - vr) / series_current(phasors, y)).imag)
            z = r + 1j * x * np.clip(_in_steps(own_x) / x, *_SERIES_CAPACITOR_SHARES)
        balance, drop = pi_residuals(phasors, z, y)

        # A reactor's current may all pass through the line, or none of it.
        allowed_drop = 0.06 + math.hypot(r, x) * (0.3 * current + np.maximum(b - y.imag, 0) / 2)
        drop_offset = complex_middle(drop)
        terms = (
            min(abs(own_b - state) for state in expected) + 0.1 * b + 0.01 * usual,
            middle(np.abs(balance)) + 0.01 * usual,
            abs(drop_offset) + 0.01 + 0.1 * math.hypot(r, x) * usual,
            (middle(np.abs(drop - drop_offset)) + 1e-5) ** 2,
        )
        overcompensated = own_b < min(0, *expected) - 0.02 * usual - 0.1 * b
        return cls(
            middle(np.abs(balance) / (0.08 * current + min(LARGEST_OFFSET_PU, 0.15 * usual) + 1e-12)),
            middle(np.abs(drop) / allowed_drop),
            sum(math.log(term + 1e-12) for term in terms) + _OVERCOMPENSATION_COST * overcompensated,
        )


def add_mismatch(notes: Notes, code: str, headline: str, detail: str) -> None:
    notes.findings.append(Finding.stating(code, headline, detail, "mismatch"))


def has_mismatch(notes: Notes) -> bool:
    return any(finding.level == "mismatch" for finding in notes.findings)


def shunt_states(line: Line) -> list[float]:
    """The B in per unit between the CTs, with each declared reactor in or out."""
    states = [parameters_pu(line)[2]]
    for reactor in reactors_pu(line).values():
        states += [state - reactor for state in states]
    return states


def _in_steps(values: Floats) -> Floats:
    """Each value's nearest quartile, which follows something that is switched but not a load."""
    levels = np.sort(values)[np.arange(1, 4) * len(values) // 4]
    return levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]


def middle(values: Floats) -> float:
    """The median, or the value just above it, at a fraction of `np.median`'s cost on few values."""
    values = values.copy()
    values.partition(len(values) // 2)
    return float(values[len(values) // 2])


def complex_middle(values: Complexes) -> complex:
    return complex(middle(values.real), middle(values.imag))


def usual_level(magnitudes: Floats) -> float:
    """The level in service, even if the line was out for most of the time."""
    if not len(magnitudes):
        return 0.0
    at = int(0.9 * len(magnitudes))
    high = np.partition(magnitudes, at)[at]
    return middle(magnitudes[magnitudes >= 0.5 * high])


def live_frames(phasors_pu: Complexes, most: int = _MOST_FRAMES) -> Integers:
    """The positions of some frames in which the line is in service."""
    vs, vr, i_s, i_r = sizes = np.abs(phasors_pu)
    current = i_s + i_r
    live = np.flatnonzero(
        (vs > max(0.5 * usual_level(vs), 1e-9))
        & (vr > max(0.5 * usual_level(vr), 1e-9))
        & (current > 0.05 * usual_level(current))
        & (sizes.max(axis=0) < 1e9)
    )
    return live[:: max(-(-len(live) // most), 1)]
