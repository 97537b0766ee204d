"""A real line with its instruments, and its recording on any day, with the truth."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, PHASES, PHASORS
from pmucal_gpu.model.equations import FORTESCUE, sequences
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Frames, Recording
from pmucal_gpu.options.settings import CtClass
from pmucal_gpu.simulate.circuit import Circuit, Reactor, State, by_sequence, state_of
from pmucal_gpu.simulate.grid import end_voltages
from pmucal_gpu.simulate.instruments import Faults, TransformerSet, draw_instruments, readings, with_noise
from pmucal_gpu.simulate.towers import Constants, draw_tower, line_constants, transposed
from pmucal_gpu.simulate.weather import Period, Weather, draw_weather

NOISE = 1e-4
# A day is made in memory, at some 3 kB a frame.
MOST_FRAMES = 200_000
_WIDEST_ANGLE_RAD = 0.35


@dataclass(frozen=True, kw_only=True, eq=False)
class RealLine:
    """What stays the same from one day to the next."""

    circuit: Circuit
    instruments: dict[str, TransformerSet]
    peak_mw: float
    # The grid's V2 as a share of V1. Its V0 is some third of that.
    negative_sequence: float
    # Whether power flows from the receiving end.
    reversed_flow: bool = False


@dataclass(frozen=True, kw_only=True)
class Day:
    """The conditions of one recording."""

    period: Period = field(default_factory=Period)
    faults: Faults = field(default_factory=dict)
    three_phase: bool = True
    wet: bool = False
    noise: float = NOISE


@dataclass(frozen=True, kw_only=True, eq=False)
class Truth:
    """Means over the frames, but for the arrays. `line` is the positive sequence of the equivalent pi."""

    line: Line
    # r0_ohm, x0_ohm, b0_us, z2_pct and z0_pct, as in `Phases.line`.
    phase_line: dict[str, float]
    # Healthy errors and faults together, for all 8 and 24 channels.
    bias: dict[str, float]
    faults: dict[str, float]
    time_s: Floats
    r_ohm: Floats
    temperature_c: Floats
    # In volts and amps, 4×3×N.
    phases: Complexes


def draw_circuit(
    kv: int, km: float, is_transposed: bool, rng: np.random.Generator, constants: Constants = line_constants
) -> Circuit:
    tower = draw_tower(kv, rng)
    z, y = (transposed(matrix) if is_transposed else matrix for matrix in constants(tower))
    return Circuit(kv=kv, km=km, tower=tower, z_ohm_km=z, y_s_km=y)


def draw_line(
    circuit: Circuit, rng: np.random.Generator, ct_class: CtClass = "0.2", peak_mw: float | None = None
) -> RealLine:
    """By default the peak is near the natural load, or less where that would open the angle too far."""
    stable_mw = _WIDEST_ANGLE_RAD * circuit.kv**2 / by_sequence(circuit.pi[0])[1].imag
    peak_mw = peak_mw or min(circuit.natural_mw * rng.uniform(0.7, 1.6), stable_mw)
    return RealLine(
        circuit=circuit,
        instruments=draw_instruments(circuit.kv, peak_mw * 1e3 / math.sqrt(3) / circuit.kv, ct_class, rng),
        peak_mw=peak_mw,
        negative_sequence=0.001 * 8 ** rng.random(),
        reversed_flow=rng.random() < 0.5,
    )


def record_day(line: RealLine, day: Day, rng: np.random.Generator) -> tuple[Recording, Truth]:
    """The line by itself, with weather and load drawn for this day."""
    weather = draw_weather(day.period, rng, day.wet)
    ends = end_voltages(line.circuit, line.peak_mw, line.negative_sequence, day.period, rng)
    vs, vr = ends[::-1] if line.reversed_flow else ends
    state = state_of(line.circuit, vs, vr, weather)
    return record_flow(line.instruments, state, state.phasors(vs, vr), day, weather, rng)


def example_day(day: Day, reactors_mvar: Mapping[str, float], seed: int) -> tuple[Recording, Truth]:
    """120 km at 345 kV, with reactors by end. The line is transposed if it is recorded as one phase."""
    rng = np.random.default_rng(seed)
    reactors = tuple(Reactor(end=end, mvar=mvar) for end, mvar in reactors_mvar.items())
    circuit = replace(draw_circuit(345, 120, not day.three_phase, rng), reactors=reactors)
    return record_day(replace(draw_line(circuit, rng), reversed_flow=False), day, rng)


def record_flow(
    instruments: dict[str, TransformerSet],
    state: State,
    true: Complexes,
    day: Day,
    weather: Weather,
    rng: np.random.Generator,
) -> tuple[Recording, Truth]:
    read = readings(instruments, true, day.faults, weather)
    noisy = with_noise(instruments, read, day.noise, rng)
    frames = Frames(day.period.time_ns, sequences(noisy)[:, 1], noisy if day.three_phase else None)
    z, y = (FORTESCUE.conj().T / 3 @ matrix.mean(axis=-1) @ FORTESCUE for matrix in (state.z, state.y))
    line = Line(kv=state.circuit.kv, r_ohm=z[1, 1].real, x_ohm=z[1, 1].imag, b_us=y[1, 1].imag * 1e6)
    reactors = {f"reactor_{reactor.end}_mvar": reactor.mvar for reactor in state.circuit.reactors}
    truth = Truth(
        line=replace(line, **reactors),
        phase_line={
            "r0_ohm": z[0, 0].real,
            "x0_ohm": z[0, 0].imag,
            "b0_us": y[0, 0].imag * 1e6,
            "z2_pct": 100 * abs(z[2, 1] / z[1, 1]),
            "z0_pct": 100 * abs(z[0, 1] / z[1, 1]),
        },
        bias=_mean_biases(true, read),
        faults={name: float(np.mean(size)) for name, size in day.faults.items() if np.any(size)},
        time_s=day.period.time_s,
        r_ohm=by_sequence(state.z)[1].real,
        temperature_c=state.temperature_c,
        phases=true,
    )
    return Recording(frames, "the simulation", dated=True), truth


def _mean_biases(true: Complexes, read: Complexes) -> dict[str, float]:
    by_phase = (true / read).mean(axis=-1)
    positive = (sequences(true)[:, 1] / sequences(read)[:, 1]).mean(axis=-1)
    bias = {}
    for name, channel in CHANNEL_BY_NAME.items():
        row = PHASORS.index(channel.instrument)
        factor = complex(by_phase[row, PHASES.index(channel.phase)] if channel.phase else positive[row])
        bias[name] = math.atan2(factor.imag, factor.real) if channel.is_angle else abs(factor) - 1
    return bias
