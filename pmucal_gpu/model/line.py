"""A line's pi model, and the per-unit system on its nominal voltage."""

import math
from dataclasses import dataclass
from typing import Annotated

from pmucal_gpu.options.declaration import About, check_options

BASE_MVA = 100.0
PI_FIELDS = ("kv", "r_ohm", "x_ohm", "b_us")


def _reactor(end: str) -> About:
    text = f"A shunt reactor inside the {end} end's CT, at nominal kV. A capacitor is negative."
    return About(text, within=(-1e4, 1e4))


@dataclass(frozen=True, kw_only=True)
class Line:
    """Nominal line-to-line voltage, series R and X, and the total shunt susceptance B.

    A reactor may be fixed or switched. Where one is declared, B is the line's alone.
    """

    kv: Annotated[float, About("Nominal line-to-line voltage in kV.", within=(0.1, 2e3))]
    r_ohm: Annotated[float, About("Reference series resistance in Ω.", within=(0, 1e5))]
    x_ohm: Annotated[float, About("Reference series reactance in Ω.", within=(1e-6, 1e5))]
    b_us: Annotated[float, About("Reference total shunt susceptance in µS.", within=(0, 1e7))]
    reactor_s_mvar: Annotated[float, _reactor("sending")] = 0.0
    reactor_r_mvar: Annotated[float, _reactor("receiving")] = 0.0

    def __post_init__(self) -> None:
        check_options(self)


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


def reactors_pu(line: Line) -> dict[str, float]:
    """The inductive susceptance at each end that has a reactor, by "s" and "r"."""
    ratings = {"s": line.reactor_s_mvar, "r": line.reactor_r_mvar}
    return {end: mvar / BASE_MVA for end, mvar in ratings.items() if mvar}
