"""What lies between the CTs is for the estimate to weigh, and must reach it as it was measured."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import Line, Recording
from pmucal_gpu.checks import check_conventions
from tests.io.exports import assert_holds, codes

FRAMES = 240
HOURS = np.linspace(0, 24, FRAMES)
LINE = Line(kv=500, r_ohm=2, x_ohm=42, b_us=565)


def day(line=LINE, amps=800, swing=0.4, seed=0, *, x_share=1, shunt_us=(0, 0), ratio=1):
    """Volts and amps, worked from the receiving end. `shunt_us` is what hangs inside each end's CT."""
    random = np.random.default_rng(seed)
    load = 1 + swing * (np.sin(HOURS / 3.8 + seed) + 0.05 * random.normal(size=FRAMES))
    vr = line.kv * 1e3 / np.sqrt(3) * (1 + 0.02 * swing * np.cos(HOURS / 3)) * np.exp(0.4j * HOURS)
    y_s, y_r = (1e-6 * (0.5j * line.b_us + shunt) for shunt in shunt_us)
    series = amps * load * np.exp(1j * random.uniform(-0.4, 0.4)) * vr / np.abs(vr)
    vs = vr + (line.r_ohm * (1 + 0.08 * np.sin(HOURS / 4)) + 1j * line.x_ohm * x_share) * series
    clean = np.array([vs, vr * ratio, series + y_s * vs, (y_r * vr - series) / ratio])
    return clean * (1 + 2e-4 * random.normal(size=(4, FRAMES, 2)) @ [1, 1j])


def checked(values, line):
    vs, vr, i_s, i_r = values
    arrays = Recording.from_arrays(time_s=HOURS * 3600, vs_kv=vs / 1e3, vr_kv=vr / 1e3, is_a=i_s, ir_a=i_r)
    return check_conventions(arrays, line)


@settings(max_examples=150)
@given(
    kv=st.sampled_from([138, 345, 500, 765]),
    length=st.floats(0.1, 1),
    amps=st.sampled_from([-900, 30, 150, 900]),
    swing=st.sampled_from([0, 0.1, 0.6]),
    what=st.sampled_from(["declared", "undeclared", "tap", "capacitor", "bypass", "transformer", "rain"]),
    size=st.floats(0.1, 1),
    hours_in=st.sampled_from([5, 12, 17, 25]),
    end=st.sampled_from([0, 1]),
    seed=st.integers(0, 99),
)
def test_equipment_is_let_through(kv, length, amps, swing, what, size, hours_in, end, seed):
    km = length * kv / 2
    line = Line(kv=kv, r_ohm=0.03 * km, x_ohm=0.35 * km, b_us=4 * km * (what != "transformer"))
    switched_in, shunts, options = hours_in > HOURS, [0, 0], {}
    if what in ("declared", "undeclared"):
        shunts[end] = -1.4j * size * line.b_us * switched_in
        if what == "declared":
            line = replace(line, **{f"reactor_{'sr'[end]}_mvar": 1.4e-6 * size * line.b_us * kv**2})
    elif what == "tap":
        shunts = [1.5e6 * size / kv**2] * 2
    elif what == "rain":
        shunts = [0.02 * size * line.b_us * switched_in] * 2
    elif what == "transformer":
        options["ratio"] = 1 + 0.12 * size * (-1) ** end
    else:
        options["x_share"] = 1 - 0.7 * size * switched_in
    values = day(line, amps, swing, seed, shunt_us=shunts, **options)
    if what == "bypass":
        line = replace(line, x_ohm=line.x_ohm * (1 - 0.7 * size))
    recording = checked(values, line)
    assert not recording.findings
    assert_holds(recording, values)


@pytest.mark.parametrize("flip", [(1, 1, 1, -1), (1, 1, -1, 1), (1, 1, -1, -1)])
@pytest.mark.parametrize(
    "options", [{"shunt_us": (0, -400j * (HOURS < 12))}, {"shunt_us": (-700j, 0)}, {"x_share": 0.3}]
)
def test_a_reversed_current_is_still_mended_beside_equipment(flip, options):
    values = day(amps=1500, **options)
    recording = checked(values * np.array(flip)[:, None], LINE)
    assert codes(recording) == {"current_flipped"}
    assert_holds(recording, values)


def test_a_declared_reactor_rules_out_a_halved_b():
    values = day(shunt_us=(0, -280j * (HOURS < 5)))
    net = replace(LINE, b_us=285)
    assert codes(checked(values, net)) == {"reference_b"}
    assert not checked(values, replace(net, reactor_r_mvar=70)).findings
