"""What the grid around a line does through a day: its load, its voltage, its frequency and its unbalance."""

import math

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.equations import FORTESCUE
from pmucal_gpu.simulate.circuit import Circuit, by_sequence
from pmucal_gpu.simulate.weather import Period


def demand(period: Period, rng: np.random.Generator) -> Floats:
    """At each step, from about 0 before dawn to about 1 at the peak, which winter moves to the evening."""

    def hump(hour: float, width: float) -> Floats:
        return np.exp((np.cos(math.tau * (period.hour - hour) / 24) - 1) * (24 / math.tau / width) ** 2)

    morning = rng.uniform(0.5, 0.9) * hump(rng.normal(9.5, 0.8), 2.4)
    shape = morning + hump(rng.normal(17.5 - 1.5 * period.summer, 0.8), 3.2)
    return shape / 1.08 + 0.07 * period.wander(rng, 2, 6)


def rotation(period: Period, rng: np.random.Generator) -> Complexes:
    """The turn that every phasor shares at each frame, as the frequency strays by some 10 mHz."""
    turns = np.cumsum(0.01 * period.wander(rng, 2, 0.5)) * np.gradient(period.steps_s)
    return np.exp(1j * math.tau * period.at_frames(turns))


def unbalance(period: Period, rng: np.random.Generator, size: float) -> Complexes:
    """A phasor of about this size at each frame, which wanders by a fifth of itself."""
    real, imaginary = (period.at_frames(period.wander(rng, 1.5, 12)) for _ in range(2))
    return size * np.exp(1j * rng.uniform(0, math.tau)) * (1 + 0.14 * (real + 1j * imaginary))


def end_voltages(
    circuit: Circuit, peak_mw: float, negative_sequence: float, period: Period, rng: np.random.Generator
) -> tuple[Complexes, Complexes]:
    """Vs and Vr by phase and frame, for a line between two unbalanced sources behind their impedances."""
    load, lightest = demand(period, rng), rng.uniform(0.2, 0.5)
    active = period.at_frames(lightest + (1 - lightest) * load)
    reactive = rng.uniform(-0.15, 0.15) + rng.uniform(0, 0.2) * load + 0.06 * period.wander(rng, 2, 10)
    level = rng.uniform(1.0, 1.03) - 0.01 * load + 0.004 * period.wander(rng, 2, 8)
    vr = circuit.kv * 1e3 / math.sqrt(3) * period.at_frames(level)
    z = circuit.pi[0]
    z1 = by_sequence(z)[1]
    peak_drop = z1 * peak_mw / circuit.kv**2
    drop = peak_drop * (active - 1j * period.at_frames(reactive))
    # Voltage control keeps a long line's two ends within a few percent of each other.
    through = vr * ((1 + drop.real / (1 + 8 * abs(peak_drop))) * np.exp(1j * drop.imag) - 1) / z1

    shared_v0 = unbalance(period, rng, negative_sequence * rng.uniform(0.15, 0.5))
    shared_v2 = unbalance(period, rng, negative_sequence)
    sources, behind = [], []
    for v1, outward in ((vr + z1 * through, through), (vr, -through)):
        # A short-circuit level of 12 to 40 times the natural load.
        source_ohm = circuit.kv**2 / (circuit.natural_mw * rng.uniform(12, 40)) * (0.08 + 1j)
        # The loads nearby make each end's unbalance differ, by what drives up to 2% of the peak current.
        local = abs(z1 + 2 * source_ohm) * peak_mw / circuit.kv**2 * rng.uniform(0.003, 0.014, 2)
        v0 = v1 * (shared_v0 + unbalance(period, rng, min(local[0], 0.001)))
        v2 = v1 * (shared_v2 + unbalance(period, rng, min(local[1], 0.002)))
        sources.append(FORTESCUE @ np.stack([v0, v1 + source_ohm * outward, v2]))
        behind.append(source_ohm * (np.eye(3) + rng.uniform(0, 0.4)))
    current = np.linalg.inv(z + sum(behind)) @ (sources[0] - sources[1])
    turn = rotation(period, rng)
    return (sources[0] - behind[0] @ current) * turn, (sources[1] + behind[1] @ current) * turn
