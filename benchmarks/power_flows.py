"""True phasors from pandapower, and the instruments of the accuracy studies."""

import logging
import math
from dataclasses import dataclass
from functools import cache
from itertools import compress

import numpy as np
import pandapower
import pandapower.networks

from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.model.line import BASE_MVA, Line
from pmucal_gpu.simulate.plain import Scenario

HEALTHY_SD = 7e-4
FAULT_SHARE = 0.05
REFERENCE_ERROR_PCT = 15


@dataclass(frozen=True, eq=False)
class Branch:
    name: str
    line: Line
    buses: tuple[int, int]
    # Whether nothing but lines meets at each end's bus.
    complete: tuple[bool, bool]
    true_pu: Complexes


@dataclass(frozen=True, eq=False)
class Planted:
    scenario: Scenario
    faulty: frozenset[str]


@cache
def solved_branches(case: str, flows: int = 240) -> list[Branch]:
    """Each flow scales all load by 0.6 to 1.1, and each load and generator by a further ±20%."""
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    rng = np.random.default_rng(0)
    net = getattr(pandapower.networks, case)()
    load, generation = net.load[["p_mw", "q_mvar"]].copy(), net.gen.p_mw.copy()
    frames = []
    for _ in range(flows):
        level = rng.uniform(0.6, 1.1)
        net.load[["p_mw", "q_mvar"]] = load * level * rng.uniform(0.8, 1.2, load.shape)
        net.gen.p_mw = generation * level * rng.uniform(0.8, 1.2, len(generation))
        pandapower.runpp(net, numba=False)
        frames.append(_line_phasors(net) * np.exp(1j * rng.uniform(-math.pi, math.pi)))
    phasors = np.stack(frames, axis=-1)
    others = {
        *net.trafo.hv_bus, *net.trafo.lv_bus, *net.impedance.from_bus, *net.impedance.to_bus,
        *(bus for table in (net.load, net.gen, net.sgen, net.shunt, net.ext_grid) for bus in table.bus),
    }  # fmt: skip
    return [
        Branch(
            f"{row.from_bus + 1}-{row.to_bus + 1}/{position}",
            Line(
                kv=float(net.bus.vn_kv[row.from_bus]),
                r_ohm=row.r_ohm_per_km * row.length_km,
                x_ohm=row.x_ohm_per_km * row.length_km,
                b_us=row.c_nf_per_km * row.length_km * math.tau * net.f_hz * 1e-3,
            ),
            (row.from_bus + 1, row.to_bus + 1),
            (row.from_bus not in others, row.to_bus not in others),
            phasors[:, position],
        )
        for position, row in enumerate(net.line.itertuples())
    ]


def _line_phasors(net: pandapower.pandapowerNet) -> Complexes:
    flows, ends = net.res_line, ("from", "to")
    voltages = [flows[f"vm_{end}_pu"] * np.exp(1j * np.radians(flows[f"va_{end}_degree"])) for end in ends]
    powers = [(flows[f"p_{end}_mw"] + 1j * flows[f"q_{end}_mvar"]) / BASE_MVA for end in ends]
    return np.array([*voltages, *np.conj(np.array(powers) / np.array(voltages))])


def plant(line: Line, rng: np.random.Generator) -> Planted:
    """Healthy errors on every channel, faults of 0.5 to 2% or 5 to 20 mrad on some, and a wrong reference."""
    count = len(CHANNELS)
    faulty = rng.random(count) < FAULT_SHARE
    sizes = rng.uniform(0.005, 0.02, count) * rng.choice([-1, 1], count)
    bias = dict(
        zip(CHANNELS, np.where(faulty, sizes, rng.normal(0, HEALTHY_SD, count)).tolist(), strict=True)
    )
    r, x, b = rng.uniform(-REFERENCE_ERROR_PCT, REFERENCE_ERROR_PCT, 3)
    scenario = Scenario(line=line, bias=bias, line_error_pct=(r, x, b), noise=3e-4)
    return Planted(scenario, frozenset(compress(CHANNELS, faulty)))
