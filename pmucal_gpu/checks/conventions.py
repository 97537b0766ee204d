"""A recording held against the line that it should be, for faults that no instrument bias explains."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.checks.misfit import live_frames
from pmucal_gpu.checks.reference import check_charging, voltage_factors
from pmucal_gpu.checks.time_offset import note_likely_offset, realigned
from pmucal_gpu.checks.wiring import current_signs
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Frames, FrameStore, Recording, sample_runs


@dataclass(frozen=True, eq=False)
class _Scaled:
    store: FrameStore
    factors: Complexes

    def __len__(self) -> int:
        return len(self.store)

    def read(self, start: int, stop: int) -> Frames:
        return self.store.read(start, stop).scaled(self.factors)


def check_conventions(recording: Recording, line: Line, *, ends_apart: bool = False) -> Recording:
    """Mend what is a convention, and name what is a fault. With `ends_apart`, each end had its own file."""
    notes = Notes(list(recording.findings), Counter(recording.dropped))
    # Absurd values must end as a finding or as dropped frames, not as a warning from NumPy.
    with np.errstate(all="ignore"):
        store = realigned(recording.store, line, notes)
        factors = _factors(sample_runs(store, 2048, 32), line, notes, ends_apart)
    store = store if (factors == 1).all() else _Scaled(store, factors)
    return replace(recording, store=store, dropped=dict(notes.dropped), findings=tuple(notes.findings))


def _factors(frames: Frames, line: Line, notes: Notes, ends_apart: bool) -> Complexes:
    phasors = frames.per_unit(line)
    phasors = phasors[:, live_frames(phasors)]
    if phasors.shape[1] < 3:
        return np.ones(4, complex)
    factors = voltage_factors(phasors, line, notes, ends_apart=ends_apart).astype(complex)
    if not _mismatched(notes):
        factors *= current_signs(phasors * factors[:, None], line, notes)
    if not _mismatched(notes):
        check_charging(phasors * factors[:, None], line, notes)
    if not _mismatched(notes) and not any(finding.code == "time_offset" for finding in notes.findings):
        note_likely_offset(frames, phasors * factors[:, None], line, notes)
    return factors


def _mismatched(notes: Notes) -> bool:
    return any(finding.level == "mismatch" for finding in notes.findings)
