"""Real days obey the physics that they claim, and their truth describes their frames."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu.model.channels import CHANNEL_BY_NAME, PHASE_CHANNELS, PHASORS
from pmucal_gpu.model.corrections import corrected
from pmucal_gpu.model.equations import direct_immittances, sequences
from pmucal_gpu.simulate.circuit import Reactor
from pmucal_gpu.simulate.day import Day, draw_circuit, draw_line, record_day
from pmucal_gpu.simulate.instruments import draw_instruments
from pmucal_gpu.simulate.network import draw_network, record_network
from pmucal_gpu.simulate.nights import Fault, night_of, record_night
from pmucal_gpu.simulate.towers import TOWERS, Conductor
from pmucal_gpu.simulate.weather import Period, Weather, conductor_temperature, draw_weather

QUICK = settings(max_examples=15, deadline=None, derandomize=True)
SEEDS = st.integers(0, 2**32)
HOURLY = Period(frames=24)


def line_of(seed=0, kv=500, km=150, transposed=True, **equipment):
    rng = np.random.default_rng(seed)
    return draw_line(replace(draw_circuit(kv, km, transposed, rng), **equipment), rng)


def immittances(line, **conditions):
    _, truth = record_day(line, Day(**conditions), np.random.default_rng(0))
    return *direct_immittances(sequences(truth.phases)[:, 1]), truth


@QUICK
@given(SEEDS, st.sampled_from(list(TOWERS)), st.floats(30, 250))
def test_a_transposed_lines_frames_give_its_true_r_x_and_b(seed, kv, km):
    z, y, truth = immittances(line_of(seed, kv, km), period=HOURLY)
    assert z.real == pytest.approx(truth.r_ohm)
    assert (z.mean(), 1e6 * y.imag.mean()) == pytest.approx(
        (truth.line.r_ohm + 1j * truth.line.x_ohm, truth.line.b_us)
    )
    assert 0.01 < np.ptp(truth.r_ohm) / truth.line.r_ohm < 0.25
    assert np.abs(truth.phases[:2]) / (kv * 1e3 / 3**0.5) == pytest.approx(1.02, abs=0.09)


def test_rain_raises_the_corona_for_a_few_hours():
    _, y, _ = immittances(line_of(), wet=True)
    share = y.real / y.imag
    assert 0.5e-3 < np.median(share) < 2e-3
    assert 1.5 < 24 * np.mean(share > 8e-3) < 5


def test_a_switched_reactor_draws_its_rating_at_night():
    line = line_of(reactors=(Reactor(end="r", mvar=80, out_hours=(7, 21)),))
    _, y, truth = immittances(line, period=HOURLY)
    mvar = (truth.line.b_us / 1e6 - y.imag) * 500**2
    assert mvar == pytest.approx([80] * 7 + [0] * 14 + [80] * 3, abs=2)


def test_a_conductor_at_its_published_rating_settles_near_75_degrees_with_a_lag():
    """795 kcmil ACSR is rated about 900 A at 75 °C, in sun, 25 °C air and a crosswind of 0.61 m/s."""
    drake, period = Conductor(ohm_km=0.073, radius_m=0.0141, gmr_m=0.0114, joules_per_m_k=1310), Period()
    steady = np.ones_like(period.steps_s)
    # The same cooling takes a third more wind at the simulator's 45°.
    weather = Weather(
        period=period, air_c=25 * steady, sun_w_m2=1000 * steady, wind_m_s=0.82 * steady, rain=0 * steady
    )
    minutes = (period.steps_s - period.time_s[720]) / 60
    temperature = conductor_temperature(drake, 900.0 * (minutes > 0), weather)
    assert temperature[-1] == pytest.approx(75, abs=8)
    risen = (temperature - temperature[minutes == 0]) / (temperature[-1] - temperature[minutes == 0])
    assert 8 < np.interp(0.63, risen[minutes >= 0], minutes[minutes >= 0]) < 20


# IEC 61869-2: at each share of the rating, the limits in percent and minutes.
CT_LIMITS = {
    "0.2": {1: (0.2, 10), 0.2: (0.35, 15), 0.05: (0.75, 30)},
    "1": {1: (1, 60), 0.2: (1.5, 90), 0.05: (3, 180)},
}


@QUICK
@given(SEEDS, st.sampled_from(list(CT_LIMITS)))
def test_a_ct_stays_in_its_class_but_reads_lower_and_leads_at_light_load(seed, ct_class):
    rng = np.random.default_rng(seed)
    ct, limits = draw_instruments(345, 1000, ct_class, rng)["is"], CT_LIMITS[ct_class]
    amps = ct.rating * np.tile(list(limits), (3, 1))
    factor = ct.read(amps, draw_weather(HOURLY, rng)) / amps
    percent, minutes = 100 * (np.abs(factor) - 1), 60 * np.angle(factor, deg=True)
    assert (np.abs(np.stack([percent, minutes], axis=-1)) <= list(limits.values())).all()
    assert (np.diff(percent) < 0).all()
    assert (np.diff(minutes) > 0).all()


@QUICK
@given(SEEDS, st.sampled_from(list(CHANNEL_BY_NAME)), st.floats(-0.03, 0.03))
def test_the_true_biases_undo_the_instruments(seed, channel, size):
    day = Day(period=HOURLY, faults={channel: size}, noise=0)
    recording, truth = record_day(line_of(seed, transposed=False), day, np.random.default_rng(seed))
    mended = corrected(recording.store.phases, truth.bias, "ratio")
    assert (truth.phases / mended).mean(axis=-1) == pytest.approx(1, abs=1e-9)
    for name in PHASE_CHANNELS:
        is_planted = channel in (name, CHANNEL_BY_NAME[name].positive_sequence.name)
        assert truth.bias[name] == pytest.approx(size * is_planted, abs=0.005)


def test_nights_keep_their_instruments_through_the_seasons_but_for_steps_and_drifts():
    line, faults = (
        line_of(),
        [Fault("vr_b_mag", 0.01, night=100), Fault("vs_a_ang", 1e-4, night=1, drifts=True)],
    )
    first, before, after, winter = (
        record_night(line, night_of(number, frames=24), faults)[1] for number in (0, 99, 100, 200)
    )
    assert (first.faults, winter.faults) == ({}, pytest.approx({"vr_b_mag": 0.01, "vs_a_ang": 0.02}))
    assert after.time_s[0] - before.time_s[0] == 86400
    assert after.bias["vr_b_mag"] - before.bias["vr_b_mag"] == pytest.approx(0.01, abs=4e-4)
    assert winter.bias["vr_a_mag"] == pytest.approx(first.bias["vr_a_mag"], abs=1e-3)
    assert 0.8 < winter.line.r_ohm / first.line.r_ohm < 0.96
    assert winter.line.x_ohm == pytest.approx(first.line.x_ohm, rel=1e-4)


@pytest.mark.parametrize(("lines", "night"), [(12, 0), (70, 200)])
def test_lines_share_their_buses_voltages_and_only_complete_buses_balance(lines, night):
    voltages, currents = defaultdict(list), defaultdict(list)
    for branch, _, truth in record_network(draw_network(lines), night_of(night, frames=12), {}):
        for end, bus in branch.buses.items():
            voltages[bus].append(truth.phases[PHASORS.index(f"v{end}")])
            currents[bus].append(truth.phases[PHASORS.index(f"i{end}")])
    assert len({bus.name for bus in voltages}) == len(voltages)
    assert any(bus.complete for bus in voltages)
    for bus, (first, *others) in voltages.items():
        assert all(np.array_equal(first, other) for other in others)
        assert (np.abs(np.sum(currents[bus], axis=0)).max() < 1e-6) == bus.complete
