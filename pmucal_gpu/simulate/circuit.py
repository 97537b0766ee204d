"""A real line between its CTs: distributed, warmed by load and weather, with corona, reactors and a tap."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.channels import ENDS
from pmucal_gpu.model.equations import FORTESCUE, sequences, times
from pmucal_gpu.simulate.towers import Tower, equivalent_pi
from pmucal_gpu.simulate.weather import Weather, conductor_temperature, resistance_factor

_REACTOR_LOSS = 0.003
_WARM_C = 60.0
_IDENTITY = np.eye(3)[..., None]


@dataclass(frozen=True, kw_only=True)
class Reactor:
    """Inside the CT at end "s" or "r". A switched one is out between two hours of the day."""

    end: str
    mvar: float
    out_hours: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Tap:
    """A steady load, at a share of the way from the sending end."""

    mw: float
    mvar: float = 0.0
    position: float = 0.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Circuit:
    kv: float
    km: float
    tower: Tower
    # Over the phases, at 25 °C.
    z_ohm_km: Complexes
    y_s_km: Complexes
    reactors: tuple[Reactor, ...] = ()
    tap: Tap | None = None

    def pi_at(self, temperature_c: float) -> tuple[Complexes, Complexes]:
        ohm_km = self.tower.conductor.ohm_km / self.tower.bundle * (resistance_factor(temperature_c) - 1)
        return equivalent_pi((self.z_ohm_km + ohm_km * np.eye(3)) * self.km, self.y_s_km * self.km)

    @cached_property
    def pi(self) -> tuple[Complexes, Complexes]:
        """Series Ω and whole shunt S, at 25 °C and without corona."""
        return self.pi_at(25)

    @property
    def natural_mw(self) -> float:
        """The surge impedance loading."""
        return self.kv**2 / math.sqrt(by_sequence(self.z_ohm_km)[1].imag / by_sequence(self.y_s_km)[1].imag)

    @property
    def charging_mvar(self) -> float:
        return self.kv**2 * by_sequence(self.pi[1])[1].imag


@dataclass(frozen=True, kw_only=True, eq=False)
class State:
    """A circuit at each frame: 3×3×N matrices in Ω and S, and what each end's reactor adds."""

    circuit: Circuit
    temperature_c: Floats
    z: Complexes
    y: Complexes
    reactors: dict[str, Complexes]

    @cached_property
    def series_admittance(self) -> Complexes:
        return inverse(self.z)

    def own_admittance(self, end: str) -> Complexes:
        """The current into one end for each volt there, with the other end earthed."""
        return self.series_admittance + self.y / 2 + self.reactors[end] * _IDENTITY

    def phasors(self, vs: Complexes, vr: Complexes) -> Complexes:
        """Vs, Vr, Is and Ir, each by phase and frame, given the voltages at the ends."""
        i_s = times(self.own_admittance("s"), vs) - times(self.series_admittance, vr)
        i_r = times(self.own_admittance("r"), vr) - times(self.series_admittance, vs)
        if tap := self.circuit.tap:
            drawn = np.conj(complex(tap.mw, tap.mvar) * 1e6 / 3 / (vs + tap.position * (vr - vs)))
            i_s, i_r = i_s + (1 - tap.position) * drawn, i_r + tap.position * drawn
        return np.stack([vs, vr, i_s, i_r])


def inverse(matrices: Complexes) -> Complexes:
    """Of a 3×3 matrix for each frame. By cofactors, which is several times faster than LAPACK on so many."""
    first, second, third = matrices
    pairs = ((second, third), (third, first), (first, second))
    adjugate = np.stack([np.cross(*pair, axis=0) for pair in pairs], axis=1)
    return adjugate / (first * adjugate[:, 0]).sum(axis=0)


def by_sequence(matrix: Complexes) -> Complexes:
    """The zero-, positive- and negative-sequence value of a 3×3 matrix, or of one for each frame."""
    return np.einsum("pk,pq...,qk->k...", FORTESCUE.conj() / 3, matrix, FORTESCUE)


def state_of(circuit: Circuit, vs: Complexes, vr: Complexes, weather: Weather) -> State:
    """The voltages need only be near the true ones: they set the heating and the corona."""
    period, (z, y), (warm_z, warm_y) = weather.period, circuit.pi, circuit.pi_at(_WARM_C)
    amps = np.abs(sequences(vs - vr)[1] / by_sequence(z)[1]) / circuit.tower.bundle
    at_steps = conductor_temperature(circuit.tower.conductor, period.at_steps(amps), weather)
    temperature = period.at_frames(at_steps)
    warmth = (temperature - 25) / (_WARM_C - 25)
    # Corona climbs steeply with the voltage, with dew before dawn, and twentyfold in rain.
    level = np.abs(vs[0] + vr[0]) / 2 / (circuit.kv * 1e3 / math.sqrt(3))
    damp = period.at_frames(1 + 0.25 * np.cos(math.tau * (period.hour - 5) / 24) + 19 * weather.rain)
    corona = 1e-3 * (circuit.kv / 500) ** 2 * level**5 * damp * by_sequence(y)[1].imag
    hour = period.time_s % 86400 / 3600
    reactors = {end: np.zeros(period.frames, complex) for end in ENDS}
    for reactor in circuit.reactors:
        in_service = (hour < reactor.out_hours[0]) | (hour >= reactor.out_hours[1])
        siemens = reactor.mvar / circuit.kv**2
        reactors[reactor.end] += in_service * complex(_REACTOR_LOSS * abs(siemens), -siemens)
    return State(
        circuit=circuit,
        temperature_c=temperature,
        z=z[..., None] + (warm_z - z)[..., None] * warmth,
        y=y[..., None] + (warm_y - y)[..., None] * warmth + corona * _IDENTITY,
        reactors=reactors,
    )
