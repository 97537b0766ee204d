"""Recordings of a pi line with known biases, the paper's cases among them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.corrections import as_measured
from pmucal_gpu.model.equations import pi_phasors
from pmucal_gpu.model.line import Line, parameters_pu, phasor_bases
from pmucal_gpu.model.recording import Frames, Recording
from pmucal_gpu.options.settings import BiasModel

# "varied": each frame is another operating point. "swing": one smooth rise and fall. "flat": no change.
Load = Literal["varied", "swing", "flat"]

# Table VIII: 150 km at 60 Hz.
PAPER_LINE = Line(
    kv=500,
    r_ohm=0.013333 * 150,
    x_ohm=7.4342e-4 * 150 * math.tau * 60,
    b_us=1.0001e-8 * 150 * math.tau * 60 * 1e6,
)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A true line, its instruments' biases, and how far the reference is from it."""

    line: Line = PAPER_LINE
    bias: Mapping[str, float] = field(default_factory=dict)
    bias_model: BiasModel = "ratio"
    line_error_pct: tuple[float, float, float] = (0.0, 0.0, 0.0)
    frames: int = 1800
    rate_hz: float = 30.0
    load: Load = "varied"
    # Standard deviation in per unit, on the real and on the imaginary part of every phasor.
    noise: float = 0.0
    seed: int = 0

    @property
    def reference(self) -> Line:
        return reference_for(self.line, self.line_error_pct)


def reference_for(line: Line, line_error_pct: Iterable[float]) -> Line:
    """What the EMS database would hold, if the true R, X and B were so far from it."""
    r, x, b = (1 + error / 100 for error in line_error_pct)
    return replace(line, r_ohm=line.r_ohm / r, x_ohm=line.x_ohm / x, b_us=line.b_us / b)


def _paper_case(line_error_pct: tuple[float, float, float], **bias: float) -> Scenario:
    return Scenario(bias=bias, bias_model="offset", line_error_pct=line_error_pct, frames=200)


_MAGNITUDES = {"vs_mag": 0.01, "vr_mag": 0.01, "is_mag": 0.01}
PAPER_CASES = {
    # Case I is the six bias sets of Table III.
    "i-1": _paper_case((0, 0, 0), is_mag=0.01, vr_ang=0.00175),
    "i-2": _paper_case((0, 0, 0), vs_mag=0.01, vr_mag=0.01, vs_ang=0.00175),
    "i-3": _paper_case((0, 0, 0), **_MAGNITUDES, vr_ang=0.0017),
    "i-4": _paper_case((0, 0, 0), **_MAGNITUDES, vr_ang=0.00175, is_ang=0.00175),
    "i-5": _paper_case((0, 0, 0), **_MAGNITUDES, ir_mag=0.01, vr_ang=0.00175, is_ang=0.00175),
    "i-6": _paper_case((0, 0, 0), **_MAGNITUDES, ir_mag=0.01, vs_ang=0.0017, vr_ang=0.0017, is_ang=0.0017),
    "ii": _paper_case((-2, 0, 0), is_mag=0.01),
    "iii": _paper_case((-4, -6, 0), vs_mag=0.01, vr_ang=0.00175),
    "iv": _paper_case((-2, -5, 2), vs_mag=0.01, vs_ang=0.00175),
}


def simulate(scenario: Scenario) -> Recording:
    rng = np.random.default_rng(scenario.seed)
    time_s = np.arange(scenario.frames) / scenario.rate_hz
    true = phasors_between(scenario.line, *_end_voltages(scenario, time_s, rng))
    return record(scenario, time_s, true, rng)


def phasors_between(line: Line, vs: Complexes, vr: Complexes) -> Complexes:
    """Vs, Vr, Is and Ir in per unit, given the voltages at the two ends."""
    r, x, b = parameters_pu(line)
    return pi_phasors(vs, vr, complex(r, x), 1j * b)


def record(scenario: Scenario, time_s: Floats, true_pu: Complexes, rng: np.random.Generator) -> Recording:
    """Pass true phasors through the scenario's instruments."""
    measured = as_measured(true_pu, scenario.bias, scenario.bias_model)
    if scenario.noise:
        measured = measured + scenario.noise * rng.standard_normal((4, 2 * len(time_s))).view(np.complex128)
    phasors = measured * np.array(phasor_bases(scenario.line))[:, None]
    return Recording(Frames(np.round(time_s * 1e9).astype(np.int64), phasors), "the simulation")


def _end_voltages(
    scenario: Scenario, time_s: Floats, rng: np.random.Generator
) -> tuple[Complexes, Complexes]:
    """Voltages that drive from a tenth of full load to all of it, with a changing reactive flow."""
    count = len(time_s)
    if scenario.load == "varied":
        active, reactive, level = rng.uniform(-1, 1, (3, count))
    elif scenario.load == "swing":
        cycles = np.array([[1.0], [1.7], [0.6]]) * np.linspace(0, math.tau, count)
        active, reactive, level = np.sin(cycles + rng.uniform(0, math.tau, (3, 1)))
    else:
        active, reactive, level = np.full((3, count), 0.2)
    # Full load is about the surge impedance loading, or less where that would open the angle too far.
    full_angle = min(scenario.line.x_ohm / 270, 0.3)
    off_nominal_hz = 0.01
    vr = (1.01 + 0.03 * level) * np.exp(1j * math.tau * off_nominal_hz * time_s)
    return vr * (1 + 0.25 * full_angle * reactive) * np.exp(1j * full_angle * (0.55 + 0.45 * active)), vr
