"""Simulated lines for the tests of the estimate."""

from dataclasses import replace

import numpy as np

from pmucal_gpu import Recording, Settings, calibrate
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.simulate.plain import Scenario, simulate

NOISY = Scenario(noise=3e-4, frames=600, line_error_pct=(5, -8, 3))
VS, VR, IS, IR = range(4)


def run(scenario=NOISY, *, edit=None, settings=None, **changes):
    """Calibrate a scenario. `edit` may change the phasors in place first."""
    scenario = replace(scenario, **changes)
    frames = simulate(scenario).store
    phasors = frames.phasors.copy()
    if edit:
        edit(phasors)
    return calibrate(Recording(Frames(frames.time_ns, phasors)), scenario.reference, settings or Settings())


def holds(interval, value):
    return interval.low <= value <= interval.high


def faulty(result):
    return {channel for channel, bias in result.estimate.bias.items() if bias.p_fault > 0.9}


def codes(result):
    return {finding.code for finding in result.findings}


def complex_noise(rng, shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def scaled(recording, factors):
    frames = recording.store.read(0, len(recording))
    return Recording(Frames(frames.time_ns, frames.phasors * np.asarray(factors).reshape(4, -1)))
