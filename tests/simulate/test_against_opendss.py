"""The simulator's lines against OpenDSS: its line constants, and its own power flow."""

from dataclasses import replace

import numpy as np
import pytest

from pmucal_gpu.simulate.circuit import Reactor, Tap, by_sequence
from pmucal_gpu.simulate.day import Day, draw_circuit, draw_line, record_day
from pmucal_gpu.simulate.towers import TOWERS, draw_tower, line_constants
from pmucal_gpu.simulate.weather import Period

DSS = pytest.importorskip("dss").DSS

from benchmarks.opendss_lines import CASES, define_tower, opendss_constants, trials  # noqa: E402

SECTIONS = 100


@pytest.mark.parametrize("kv", TOWERS)
def test_the_built_in_tower_formula_agrees_with_opendss(kv):
    tower = draw_tower(kv, np.random.default_rng(kv))
    (z, y), (their_z, their_y) = line_constants(tower), opendss_constants(tower)
    assert y == pytest.approx(their_y, rel=1e-3)
    assert z == pytest.approx(their_z, rel=0.02)
    assert by_sequence(z)[1] == pytest.approx(by_sequence(their_z)[1], rel=1e-3)


def opendss_currents(circuit, temperature_c, vs, vr):
    """The line as many short sections on its towers, between two stiff sources."""
    conductor = circuit.tower.conductor
    warm = replace(conductor, ohm_km=conductor.ohm_km * (1 + 0.00395 * (temperature_c - 25)))
    define_tower(replace(circuit.tower, conductor=warm))
    commands = [
        f"new line.l{k} bus1=n{k} bus2=n{k + 1} geometry=tower length={circuit.km / SECTIONS} units=km "
        f"rho={circuit.tower.earth_ohm_m}"
        for k in range(SECTIONS)
    ]
    buses = {"s": "n0", "r": f"n{SECTIONS}"}
    for end, volts in {"s": vs, "r": vr}.items():
        commands += [
            f"new vsource.{end}{phase} bus1={buses[end]}.{phase} phases=1 basekv={abs(v) / 1e3} "
            f"angle={np.angle(v, deg=True)} z1=[0,1e-6] z0=[0,1e-6]"
            for phase, v in enumerate(volts, 1)
        ]
    for reactor in circuit.reactors:
        ohm = circuit.kv**2 / reactor.mvar
        commands.append(f"new reactor.{reactor.end} bus1={buses[reactor.end]} x={ohm} r={0.003 * ohm}")
    if tap := circuit.tap:
        bus = f"n{round(tap.position * SECTIONS)}"
        commands.append(f"new load.tap bus1={bus} kv={circuit.kv} kw={tap.mw * 1e3} kvar=0 vmaxpu=1.2")
    DSS.Text.Commands([*commands, "set tolerance=1e-9", "solve"])
    currents = []
    for name in (f"vsource.{end}{phase}" for end in "sr" for phase in (1, 2, 3)):
        DSS.ActiveCircuit.SetActiveElement(name)
        currents.append(-complex(*DSS.ActiveCircuit.ActiveCktElement.Currents[:2]))
    return np.reshape(currents, (2, 3))


@pytest.mark.parametrize(
    ("equipment", "amps"),
    [
        ({}, 0.01),
        ({"reactors": (Reactor(end="r", mvar=150),)}, 0.01),
        ({"tap": Tap(mw=3, position=0.3)}, 0.05),
    ],
)
def test_frames_of_a_long_untransposed_line_are_opendss_power_flows(equipment, amps):
    rng = np.random.default_rng(1)
    circuit = replace(draw_circuit(500, 250, False, rng, opendss_constants), **equipment)
    _, truth = record_day(draw_line(circuit, rng), Day(period=Period(frames=24)), rng)
    for frame in (4, 17):
        vs, vr, *ours = truth.phases[..., frame]
        left = ours - opendss_currents(circuit, truth.temperature_c[frame], vs, vr)
        # OpenDSS has no corona, which is a small conductance at each end.
        corona = np.mean((left / [vs, vr]).real)
        assert 0.5e-3 < corona / (truth.line.b_us / 2e6) < 2e-3
        assert np.abs(left - corona * np.array([vs, vr])).max() < amps


@pytest.mark.parametrize("case", CASES)
def test_each_case_of_the_study_is_what_it_says(case):
    (recording, reference, settings, truth), wanted = next(trials(case, 1)), CASES[case]
    assert (recording.store.phases is not None) == wanted.three_phase
    assert (truth.phase_line["z2_pct"] < 1e-9) == wanted.transposed
    assert np.ptp(truth.time_s) == pytest.approx(wanted.hours * 3600, rel=1e-3)
    assert bool(truth.faults) == bool(wanted.faults)
    assert bool(reference.reactor_s_mvar or reference.reactor_r_mvar) == (wanted.reactor == "declared")
    assert settings.trust == wanted.trust
    for channel, size in truth.faults.items():
        assert truth.bias[channel] == pytest.approx(size, abs=0.005)
