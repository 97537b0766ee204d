"""Simulated lines for the tests of the estimate."""

from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu import Line, Recording, Settings, calibrate
from pmucal_gpu.model.recording import Frames
from pmucal_gpu.simulate.day import Day, Truth, draw_circuit, draw_line, record_day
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


@dataclass(frozen=True)
class RealDay:
    recording: Recording
    truth: Truth
    reference: Line

    def calibrated(self, **settings):
        return calibrate(self.recording, self.reference, Settings(**settings))


def real_day(seed, kv=345, km=120, three_phase=False, reactors=(), tap=None, negative_sequence=0.003, **day):
    """A line with every effect of a real day. It is transposed where one phase is recorded."""
    rng = np.random.default_rng(seed)
    circuit = replace(draw_circuit(kv, km, not three_phase, rng), reactors=reactors, tap=tap)
    line = replace(draw_line(circuit, rng), negative_sequence=negative_sequence)
    recording, truth = record_day(line, Day(three_phase=three_phase, **day), rng)
    true = truth.line
    return RealDay(
        recording,
        truth,
        replace(true, r_ohm=true.r_ohm * 1.08, x_ohm=true.x_ohm * 0.95, b_us=true.b_us * 1.06),
    )


def message(result, code):
    return next(finding.message for finding in result.findings if finding.code == code)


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
