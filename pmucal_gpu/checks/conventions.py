"""A recording held against the line that it should be, for faults that no instrument bias explains."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pmucal_gpu.checks.misfit import has_mismatch, live_frames
from pmucal_gpu.checks.phases import check_phases
from pmucal_gpu.checks.recipes import SpooledFrames
from pmucal_gpu.checks.reference import check_charging, voltage_factors
from pmucal_gpu.checks.time_offset import note_likely_offset, realigned
from pmucal_gpu.checks.wiring import current_signs
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.channels import PHASORS
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import FEWEST_FRAMES, Frames, FrameStore, Recording, mapped, sample_runs


def check_conventions(recording: Recording, line: Line, *, ends_apart: bool = False) -> Recording:
    """Mend what is a convention, and name what is a fault. With `ends_apart`, each end had its own file."""
    notes = Notes(list(recording.findings), Counter(recording.dropped))
    # Absurd values must end as a finding or as dropped frames, not as a warning from NumPy.
    with np.errstate(all="ignore"):
        store = realigned(recording.store, line, notes)
        sample = _sample(store)
        if (usable := check_phases(store, sample, recording, line, notes)) is not store:
            store, sample = usable, _sample(usable)
        factors = _factors(sample, line, notes, ends_apart)
    if isinstance(store, SpooledFrames) and not factors.imag.any():
        store = store.scaled(factors.real)
    elif (factors != 1).any():
        store = mapped(store, lambda frames: frames.scaled(factors))
    return replace(recording, store=store, dropped=dict(notes.dropped), findings=tuple(notes.findings))


def _sample(store: FrameStore) -> Frames:
    return sample_runs(store, 2048, 32)


def _factors(frames: Frames, line: Line, notes: Notes, ends_apart: bool) -> Complexes:
    """Each check takes for granted what those before it found sound."""
    phasors = frames.per_unit(line)
    phasors = phasors[:, live_frames(phasors)]
    factors = np.ones(len(PHASORS), complex)
    if phasors.shape[1] < FEWEST_FRAMES or has_mismatch(notes):
        return factors
    factors *= voltage_factors(phasors, line, notes, ends_apart=ends_apart)
    if not has_mismatch(notes):
        factors *= current_signs(phasors * factors[:, None], line, notes)
    if not has_mismatch(notes):
        check_charging(phasors * factors[:, None], line, notes)
    if not has_mismatch(notes) and not any(finding.code == "time_offset" for finding in notes.findings):
        note_likely_offset(frames, phasors * factors[:, None], line, notes)
    return factors
