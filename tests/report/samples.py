"""One result of each kind, from the simulator."""

from dataclasses import replace
from functools import cache

import numpy as np

from pmucal_gpu import Settings, calibrate
from pmucal_gpu.model.recording import Frames, Recording
from pmucal_gpu.simulate.plain import Scenario, simulate

BASE = Scenario(frames=300, noise=1e-4)
START_NS = 1_767_225_600 * 10**9  # 2026-01-01
SCENARIOS = {
    "healthy": replace(BASE, line_error_pct=(0, 5, 0)),
    "biased": replace(BASE, bias={"ir_ang": -0.015}),
    "ambiguous": replace(BASE, bias={"vs_mag": 0.01}),
    "clock": replace(BASE, bias={"vr_ang": 0.02, "ir_ang": 0.02}),
    "model_mismatch": replace(BASE, line_error_pct=(0, 60, 0)),
    "insufficient_data": replace(BASE, load="flat"),
}
KINDS = (*SCENARIOS, "paper", "single_node", "windows")


@cache
def sample(kind):
    if kind == "windows":
        return calibrate(stepping_recording(), BASE.reference, Settings(window="1d"))
    if kind in ("paper", "single_node"):
        scenario = replace(BASE, bias={"is_mag": 0.01}, bias_model="offset", noise=0)
        settings = Settings(method="paper", grid=41, alpha=0.2 if kind == "paper" else 0)
    else:
        scenario, settings = SCENARIOS[kind], Settings()
    return calibrate(simulate(scenario), scenario.reference, settings)


def stepping_recording():
    """Eight days, with Is reading 1% low from the sixth."""
    frames = simulate(replace(BASE, frames=8 * 144, rate_hz=1 / 600)).store
    phasors = frames.phasors.copy()
    phasors[2, 5 * 144 :] /= 1.01
    return Recording(Frames(frames.time_ns + np.int64(START_NS), phasors), dated=True)
