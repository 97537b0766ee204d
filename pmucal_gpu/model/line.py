"""A line's pi model, and the per-unit system on its nominal voltage."""

import math
from dataclasses import dataclass

from pmucal_gpu.errors import InputError

BASE_MVA = 100.0
_LIMITS = {"kv": (0.1, 2e3), "r_ohm": (0.0, 1e5), "x_ohm": (1e-6, 1e5), "b_us": (0.0, 1e7)}


@dataclass(frozen=True, kw_only=True)
class Line:
    """Nominal line-to-line voltage, series R and X, and the total shunt susceptance B."""

    kv: float
    r_ohm: float
    x_ohm: float
    b_us: float

    def __post_init__(self) -> None:
        for name, (low, high) in _LIMITS.items():
            value = getattr(self, name)
            if not low <= value <= high:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} must lie between {low:g} and {high:g}; got {value:g}.")


def base_volts(line: Line) -> float:
    """Line-to-neutral."""
    return line.kv * 1e3 / math.sqrt(3)


def base_amps(line: Line) -> float:
    return BASE_MVA * 1e6 / (3 * base_volts(line))


def phasor_bases(line: Line) -> tuple[float, float, float, float]:
    """The volts or amps in one per unit of Vs, Vr, Is and Ir."""
    return base_volts(line), base_volts(line), base_amps(line), base_amps(line)


def parameter_bases(line: Line) -> tuple[float, float, float]:
    """The Ω, Ω and µS in one per unit of R, X and B."""
    base_ohm = line.kv**2 / BASE_MVA
    return base_ohm, base_ohm, 1e6 / base_ohm


def parameters_pu(line: Line) -> tuple[float, float, float]:
    """R, X and B in per unit."""
    ohm, _, microsiemens = parameter_bases(line)
    return line.r_ohm / ohm, line.x_ohm / ohm, line.b_us / microsiemens
