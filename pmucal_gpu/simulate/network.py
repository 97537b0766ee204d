"""A meshed three-phase network whose lines share their buses' voltages, recorded one line at a time."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.model.channels import ENDS
from pmucal_gpu.model.equations import FORTESCUE, times
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Recording
from pmucal_gpu.simulate.circuit import Circuit, State, by_sequence, inverse, state_of
from pmucal_gpu.simulate.day import Truth, draw_circuit, record_flow
from pmucal_gpu.simulate.grid import demand, rotation, unbalance
from pmucal_gpu.simulate.instruments import TransformerSet, draw_instruments
from pmucal_gpu.simulate.nights import Fault, Night
from pmucal_gpu.simulate.towers import Constants, line_constants
from pmucal_gpu.simulate.weather import draw_weather

_KV = 345
_VOLTS = _KV * 1e3 / math.sqrt(3)
_TREES = (
    "ELM OAK ASH FIR YEW PINE BIRCH CEDAR MAPLE ALDER ASPEN BEECH HAZEL HOLLY LARCH ROWAN LINDEN POPLAR "
    "SPRUCE WALNUT WILLOW CHERRY LAUREL MYRTLE CYPRESS HEMLOCK HICKORY JUNIPER REDWOOD SEQUOIA"
)
# One line in this many is recorded as positive sequence alone.
_LINES_A_POSITIVE = 4
# The conductor temperature at which the database gives R.
_DATABASE_C = 30.0


@dataclass(frozen=True, kw_only=True)
class Bus:
    name: str
    # Whether only lines of the network meet here. Every other bus has load or generation.
    complete: bool
    # At peak load.
    angle_rad: float


@dataclass(frozen=True, kw_only=True, eq=False)
class NetworkBranch:
    # By "s" and "r".
    buses: dict[str, Bus]
    circuit: Circuit
    instruments: dict[str, TransformerSet]
    # What the database holds.
    reference: Line
    three_phase: bool

    @property
    def name(self) -> str:
        return "-".join(bus.name for bus in self.buses.values())


def draw_network(
    lines: int, seed: int = 0, phases: int | None = None, constants: Constants = line_constants
) -> list[NetworkBranch]:
    """Lines are recorded with 1 or 3 `phases`, or by default some of each. Those with 1 are transposed."""
    rng = np.random.default_rng([seed, 0])
    width = max(2, round(math.sqrt(lines)))
    mesh = _mesh(lines, width)
    three_phase = [phases == 3 if phases else count % _LINES_A_POSITIVE > 0 for count in range(1, lines + 1)]
    circuits = [draw_circuit(_KV, rng.uniform(60, 140), not three, rng, constants) for three in three_phase]
    buses = _buses(mesh, circuits, width, rng)
    network = []
    for (start, end), circuit, three in zip(mesh, circuits, three_phase, strict=True):
        peak_a = (abs(buses[start].angle_rad - buses[end].angle_rad) + 0.02) * _VOLTS * _siemens(circuit)
        network.append(
            NetworkBranch(
                buses={"s": buses[start], "r": buses[end]},
                circuit=circuit,
                instruments=draw_instruments(_KV, peak_a, "0.2", rng),
                reference=_database_entry(circuit, rng),
                three_phase=three,
            )
        )
    return network


def _mesh(lines: int, width: int) -> list[tuple[int, int]]:
    """Buses in rows. Each joins the one above it, and most also the one before it."""
    ends: list[tuple[int, int]] = []
    bus = 0
    while len(ends) < lines:
        bus += 1
        row, column = divmod(bus, width)
        if row:
            ends.append((bus - width, bus))
        if column and (row == 0 or (row + column) % 4):
            ends.append((bus - 1, bus))
    return ends[:lines]


def _buses(
    mesh: list[tuple[int, int]], circuits: list[Circuit], width: int, rng: np.random.Generator
) -> dict[int, Bus]:
    """Power flows from the first corner to the last. No two complete buses are neighbours."""
    neighbours: dict[int, dict[int, float]] = defaultdict(dict)
    for (start, end), circuit in zip(mesh, circuits, strict=True):
        neighbours[start][end] = neighbours[end][start] = _siemens(circuit)
    angles = {bus: rng.uniform(-0.02, 0.02) - 0.12 * sum(divmod(bus, width)) for bus in neighbours}
    names, buses = _TREES.split(), {}
    for bus, others in neighbours.items():
        row, column = divmod(bus, width)
        complete = row % 2 == column % 2 == 1 and len(others) >= 3 and max(others) > bus
        among_others = np.average([angles[other] for other in others], weights=list(others.values()))
        repeat, tree = divmod(bus, len(names))
        buses[bus] = Bus(
            name=f"{names[tree]}{repeat + 1 if repeat else ''}",
            complete=complete,
            angle_rad=float(among_others) if complete else angles[bus],
        )
    return buses


def _siemens(circuit: Circuit) -> float:
    return 1 / abs(by_sequence(circuit.pi[0])[1])


def _database_entry(circuit: Circuit, rng: np.random.Generator) -> Line:
    """Most entries are nearly right. One in ten is stale, as after a line was rebuilt."""
    spread = np.array([0.06, 0.04, 0.04]) if rng.random() < 0.1 else np.array([0.004, 0.002, 0.002])
    r, x, b = (1 + spread * rng.standard_normal(3).clip(-2.5, 2.5)).tolist()
    z, y = (complex(by_sequence(matrix)[1]) for matrix in circuit.pi_at(_DATABASE_C))
    return Line(
        kv=_KV, r_ohm=round(z.real / r, 3), x_ohm=round(z.imag / x, 2), b_us=round(y.imag * 1e6 / b, 1)
    )


def record_network(
    network: Sequence[NetworkBranch], night: Night, faults: Mapping[str, Sequence[Fault]], seed: int = 0
) -> Iterator[tuple[NetworkBranch, Recording, Truth]]:
    """Each line in turn, with the faults listed under its name."""
    flow = _Flow(network, night, seed)
    for position, branch in enumerate(network):
        state = flow.state(branch)
        true = state.phasors(*(flow.voltage(branch.buses[end]) for end in ENDS))
        day = night.day(faults.get(branch.name, ()), branch.three_phase)
        rng = np.random.default_rng([seed, 3, night.number, position])
        yield branch, *record_flow(branch.instruments, state, true, day, flow.weather, rng)


class _Flow:
    """One day's bus voltages. Each is seeded by its bus, so that only the latest few need to be kept."""

    def __init__(self, network: Sequence[NetworkBranch], night: Night, seed: int) -> None:
        self.seed, period = [seed, 4, night.number], night.period
        rng = np.random.default_rng(self.seed)
        self.weather = draw_weather(period, rng, night.wet)
        self.load = night.load * (0.3 + 0.7 * demand(period, rng))
        self.direction = -1 if night.counterflow else 1
        self.rotation = rotation(period, rng)
        self.v0, self.v2 = unbalance(period, rng, 0.001), unbalance(period, rng, 0.003)
        self.meeting: dict[Bus, list[tuple[NetworkBranch, str, Bus]]] = defaultdict(list)
        for branch in network:
            for end, far in zip(ENDS, reversed(ENDS), strict=True):
                self.meeting[branch.buses[end]].append((branch, end, branch.buses[far]))
        self.voltage = lru_cache(maxsize=4 * math.isqrt(len(network)))(self._voltage)
        self.state = lru_cache(maxsize=8)(self._state)

    def _voltage(self, bus: Bus) -> Complexes:
        return self._balancing(bus) if bus.complete else self._driven(bus)

    def _driven(self, bus: Bus) -> Complexes:
        period, rng = self.weather.period, np.random.default_rng([*self.seed, *bus.name.encode()])
        size = rng.uniform(1.01, 1.03) - 0.015 * self.load + 0.003 * period.wander(rng, 2, 8)
        angle = self.direction * bus.angle_rad * self.load + 0.008 * period.wander(rng, 2, 10)
        v1 = _VOLTS * period.at_frames(size) * np.exp(1j * period.at_frames(angle)) * self.rotation
        v0, v2 = self.v0 + unbalance(period, rng, 0.0005), self.v2 + unbalance(period, rng, 0.001)
        return FORTESCUE @ np.stack([v0 * v1, v1, v2 * v1])

    def _balancing(self, bus: Bus) -> Complexes:
        """The voltage at which the currents into this bus's lines sum to zero."""
        lines = [(self.state(branch), end, far) for branch, end, far in self.meeting[bus]]
        own = np.sum([state.own_admittance(end) for state, end, _ in lines], axis=0)
        driving = np.sum(
            [times(state.series_admittance, self.voltage(far)) for state, _, far in lines], axis=0
        )
        return times(inverse(own), driving)

    def _state(self, branch: NetworkBranch) -> State:
        vs, vr = (self._roughly(branch.buses[end]) for end in ENDS)
        return state_of(branch.circuit, vs, vr, self.weather)

    def _roughly(self, bus: Bus) -> Complexes:
        if not bus.complete:
            return self.voltage(bus)
        weights = [_siemens(branch.circuit) for branch, _, _ in self.meeting[bus]]
        return np.average([self.voltage(far) for _, _, far in self.meeting[bus]], axis=0, weights=weights)
