"""One result of each kind, from the simulator."""

from dataclasses import replace
from functools import cache

import numpy as np

from pmucal_gpu import Settings, calibrate
from pmucal_gpu.model.recording import Frames, Recording, Terminal
from pmucal_gpu.result import DAY_S
from pmucal_gpu.simulate.day import Day, example_day
from pmucal_gpu.simulate.plain import Scenario, simulate
from pmucal_gpu.simulate.weather import Period
from pmucal_gpu.store.nights import History, Mark, Night, packed_values

BASE = Scenario(frames=300, noise=1e-4)
START_NS = 1_767_225_600 * 10**9  # 2026-01-01
PERIOD = Period(frames=288)
SCENARIOS = {
    "healthy": replace(BASE, line_error_pct=(0, 5, 0)),
    "biased": replace(BASE, bias={"ir_ang": -0.015}),
    "ambiguous": replace(BASE, bias={"vs_mag": 0.01}),
    "clock": replace(BASE, bias={"vr_ang": 0.02, "ir_ang": 0.02}),
    "model_mismatch": replace(BASE, line_error_pct=(0, 60, 0)),
    "insufficient_data": replace(BASE, load="flat"),
}
# The conditions of a real day, and its reactors.
DAYS = {
    "phases": (Day(period=PERIOD, faults={"vr_b_mag": 0.025}), {}),
    "reactor": (Day(period=PERIOD, three_phase=False), {"r": 40.0}),
}
KINDS = (*SCENARIOS, "paper", "single_node", "windows", "phases", "reactor")


@cache
def sample(kind):
    if kind == "windows":
        return calibrate(stepping_recording(), BASE.reference, Settings(window="1d"))
    if kind in DAYS:
        recording, truth = real_day(kind)
        line = replace(truth.line, reactor_r_mvar=DAYS[kind][1].get("r", 0))
        return calibrate(recording, line, Settings(grid=3, ct_class="0.5" if kind == "reactor" else None))
    if kind in ("paper", "single_node"):
        scenario = replace(BASE, bias={"is_mag": 0.01}, bias_model="offset", noise=0)
        settings = Settings(method="paper", grid=41, alpha=0.2 if kind == "paper" else 0)
    else:
        scenario, settings = SCENARIOS[kind], Settings()
    return calibrate(simulate(scenario), scenario.reference, settings)


@cache
def real_day(kind):
    recording, truth = example_day(*DAYS[kind], seed=1)
    return replace(recording, terminals={"s": Terminal(station="ELM"), "r": Terminal(station="OAK")}), truth


def history(count, step_at=None):
    """Nights of the three-phase line. Its fault, or from `step_at` on none, is the same each night."""
    faulty = sample("phases")
    phases, none = faulty.estimate.phases, {"value": 0.0, "low": -0.001, "high": 0.001}
    mended = replace(
        phases,
        bias=phases.bias | {"vr_b_mag": replace(phases.bias["vr_b_mag"], **none)},
        disagreement=phases.disagreement | {"v_b_mag": replace(phases.disagreement["v_b_mag"], **none)},
    )
    before, after = map(
        packed_values, (faulty, replace(faulty, estimate=replace(faulty.estimate, phases=mended)))
    )
    starts = [START_NS / 1e9 + DAY_S * day for day in range(count)]
    nights = tuple(
        Night(
            start, start + DAY_S - 60, True, "", "biased", before if day < (step_at or count) else after, b""
        )
        for day, start in enumerate(starts)
    )
    if not step_at:
        return History(nights=nights)
    times = dict.fromkeys(("time_s", "since_s", "until_s"), starts[step_at])
    step = Mark(
        kind="step",
        quantity="v_b_mag",
        channels=("vr_b_mag",),
        size=0.025,
        description="It <b>stepped.",
        **times,
    )
    return History(nights=nights, marks=(step,))


def stepping_recording():
    """Eight days, with Is reading 1% low from the sixth."""
    frames = simulate(replace(BASE, frames=8 * 144, rate_hz=1 / 600)).store
    phasors = frames.phasors.copy()
    phasors[2, 5 * 144 :] /= 1.01
    return Recording(Frames(frames.time_ns + np.int64(START_NS), phasors), dated=True)
