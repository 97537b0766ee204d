"""The cases of the real-lines study: days on lines whose constants OpenDSS works out from their towers."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Literal, NamedTuple

import numpy as np
from dss import DSS

from pmucal_gpu import Line, Recording, Settings
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.model.channels import ENDS, PHASES
from pmucal_gpu.options.settings import CtClass
from pmucal_gpu.simulate.circuit import Circuit, Reactor, Tap
from pmucal_gpu.simulate.day import NOISE, Day, Truth, draw_circuit, draw_line, record_day
from pmucal_gpu.simulate.plain import reference_for
from pmucal_gpu.simulate.towers import Tower
from pmucal_gpu.simulate.weather import FIRST_DAY, Period

_LONGEST_KM = {138: 90, 230: 160, 345: 250, 400: 250, 500: 250}
_REFERENCE_ERROR_PCT = 15


@dataclass(frozen=True, kw_only=True)
class Case:
    """Every case has heating, corona, CT errors against load, drifting VTs and an unbalanced grid."""

    kvs: tuple[int, ...] = tuple(_LONGEST_KM)
    transposed: bool = True
    three_phase: bool = False
    hours: float = 24
    noise: float = NOISE
    wet: bool = False
    ct_class: CtClass = "0.2"
    negative_sequence: float | None = None
    # "gross" and "net" are undeclared: the reference B is the line's own, or has the reactor taken off.
    reactor: Literal["declared", "gross", "net"] | None = None
    switched: bool = False
    tap: bool = False
    trust: tuple[str, ...] = ()
    # One of these channels is faulty, with {end} and {phase} drawn. Names joined by + share one fault.
    faults: tuple[str, ...] = ()


_EHV = (345, 400, 500)
_ABC = Case(transposed=False, three_phase=True)
CASES = {
    "day": Case(),
    "three_hours": Case(hours=3),
    "quiet": Case(noise=1e-5),
    "rain": Case(kvs=_EHV, wet=True),
    "class_1": Case(ct_class="1"),
    "reactor": Case(kvs=_EHV, reactor="declared"),
    "switched_reactor": Case(kvs=_EHV, reactor="declared", switched=True),
    "gross_reactor": Case(kvs=_EHV, reactor="gross"),
    "net_reactor": Case(kvs=_EHV, reactor="net"),
    "gross_switched_reactor": Case(kvs=_EHV, reactor="gross", switched=True),
    "tap": Case(kvs=(500,), tap=True),
    "trusted_tap": Case(kvs=(500,), tap=True, trust=("vs",)),
    "untransposed": Case(transposed=False),
    "instrument": Case(faults=("v{end}_mag", "v{end}_ang", "i{end}_mag", "i{end}_ang")),
    "clock": Case(faults=("v{end}_ang+i{end}_ang",)),
    "abc": _ABC,
    "abc_lopsided": replace(_ABC, negative_sequence=0.01),
    "abc_vt": replace(_ABC, faults=("v{end}_{phase}_mag", "v{end}_{phase}_ang")),
    "abc_ct": replace(_ABC, faults=("i{end}_{phase}_mag", "i{end}_{phase}_ang")),
    "abc_instrument": replace(_ABC, faults=("v{end}_mag", "v{end}_ang", "i{end}_mag", "i{end}_ang")),
    "abc_clock": replace(_ABC, faults=("v{end}_ang+i{end}_ang",)),
}


class Trial(NamedTuple):
    recording: Recording
    reference: Line
    settings: Settings
    truth: Truth


def define_tower(tower: Tower) -> None:
    """Start an OpenDSS circuit that has this tower as the geometry `tower`."""
    wires = tower.wires
    commands = ["clear", f"set defaultbasefrequency={tower.frequency_hz}", "new circuit.study"]
    commands.append("set earthmodel=fullcarson")
    geometry = f"new linegeometry.tower nconds={len(wires)} nphases=3"
    for number, wire in enumerate(wires, 1):
        commands.append(
            f"new wiredata.w{number} rac={wire.ohm_km} runits=km gmrac={wire.gmr_m} gmrunits=m "
            f"radius={wire.radius_m} radunits=m"
        )
        geometry += f" cond={number} wire=w{number} x={wire.across_m} h={wire.height_m} units=m"
    DSS.Text.Commands([*commands, f"{geometry} reduce=yes"])


def opendss_constants(tower: Tower) -> tuple[Complexes, Complexes]:
    define_tower(tower)
    DSS.Text.Commands(
        [
            f"new line.km bus1=sourcebus bus2=far geometry=tower length=1 units=km rho={tower.earth_ohm_m}",
            "solve",
        ]
    )
    DSS.ActiveCircuit.SetActiveElement("line.km")
    admittance = np.array(DSS.ActiveCircuit.ActiveCktElement.Yprim).view(np.complex128).reshape(6, 6)
    own, across = admittance[:3, :3], admittance[:3, 3:]
    return np.linalg.inv(-across), 2j * (own + across).imag


def trials(case: str | Case, lines: int, seed: int = 0) -> Iterator[Trial]:
    """A named case has lines of its own. Asking for more lines keeps the first ones."""
    own = zlib.crc32(case.encode()) if isinstance(case, str) else 0
    for position in range(lines):
        yield _trial(CASES.get(case, case), np.random.default_rng([seed, own, position]))


def _trial(case: Case, rng: np.random.Generator) -> Trial:
    kv = int(rng.choice(case.kvs))
    km = rng.uniform(80 if case.reactor else 30, _LONGEST_KM[kv])
    circuit = _equipped(draw_circuit(kv, km, case.transposed, rng, opendss_constants), case, rng)
    line = draw_line(circuit, rng, case.ct_class, peak_mw=700 if case.tap else None)
    line = replace(line, negative_sequence=case.negative_sequence or line.negative_sequence)
    start = FIRST_DAY + timedelta(days=int(rng.integers(365)), hours=int(rng.integers(25 - case.hours)))
    day = Day(
        period=Period(start, case.hours),
        faults=draw_fault(case, rng),
        three_phase=case.three_phase,
        wet=case.wet,
        noise=case.noise,
    )
    recording, truth = record_day(line, day, rng)
    settings = Settings(ct_class=None if case.ct_class == "0.2" else case.ct_class, trust=case.trust)
    return Trial(recording, _reference(truth.line, case, rng), settings, truth)


def _equipped(circuit: Circuit, case: Case, rng: np.random.Generator) -> Circuit:
    if case.reactor:
        out_hours = (rng.uniform(5, 9), rng.uniform(19, 23)) if case.switched else (0, 0)
        mvar = circuit.charging_mvar * rng.uniform(0.4, 0.75)
        return replace(
            circuit, reactors=(Reactor(end=str(rng.choice(ENDS)), mvar=mvar, out_hours=out_hours),)
        )
    if case.tap:
        mw = rng.uniform(1, 3)
        return replace(circuit, tap=Tap(mw=mw, mvar=mw * rng.uniform(0, 0.3), position=rng.uniform(0.2, 0.8)))
    return circuit


def draw_fault(case: Case, rng: np.random.Generator) -> dict[str, float]:
    if not case.faults:
        return {}
    names = rng.choice(case.faults).format(end=rng.choice(ENDS), phase=rng.choice(PHASES))
    return dict.fromkeys(names.split("+"), math.copysign(rng.uniform(0.01, 0.03), rng.normal()))


def _reference(true: Line, case: Case, rng: np.random.Generator) -> Line:
    errors_pct = rng.uniform(-_REFERENCE_ERROR_PCT, _REFERENCE_ERROR_PCT, 3)
    declared = rng.choice([0.99, 1.01]) if case.reactor == "declared" else 0
    netted_us = 1e6 * (true.reactor_s_mvar + true.reactor_r_mvar) / true.kv**2 if case.reactor == "net" else 0
    return replace(
        reference_for(replace(true, b_us=true.b_us - netted_us), errors_pct),
        reactor_s_mvar=true.reactor_s_mvar * declared,
        reactor_r_mvar=true.reactor_r_mvar * declared,
    )
