"""Which phases a recording has, whether they can be used as labelled, and what to do without one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pmucal_gpu.checks.misfit import add_mismatch, has_mismatch, live_frames, middle
from pmucal_gpu.checks.phase_wiring import ROUNDING, miswiring, residual
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.common.text import listed
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.channels import PHASES, PHASORS
from pmucal_gpu.model.line import Line, phasor_bases
from pmucal_gpu.model.recording import (
    CURRENTS,
    FEWEST_FRAMES,
    VOLTAGES,
    Frames,
    FrameStore,
    Recording,
    balanced_phases,
    mapped,
)

_KINDS = {VOLTAGES: "voltages", CURRENTS: "currents"}
_LARGEST_SEQUENCE_GAP = 0.15


def check_phases(
    store: FrameStore, sample: Frames, recording: Recording, line: Line, notes: Notes
) -> FrameStore:
    """The store with its phases if all twelve are there, and else with the best that can stand in."""
    if sample.phases is None:
        return store
    phases_pu = sample.phases / np.array(phasor_bases(line))[:, None, None]
    # Miswired phases may have no positive sequence to speak of.
    live = live_frames(np.maximum(np.abs(phases_pu).max(axis=1), np.abs(sample.per_unit(line))))
    by_name = dict(zip(PHASORS, phases_pu, strict=True))
    recorded = {
        name: [phase for phase, readings in zip(PHASES, own, strict=True) if readings.any()]
        for name, own in by_name.items()
    }
    whole = {name: by_name[name][:, live] for name in PHASORS if len(recorded[name]) == len(PHASES)}
    for sentence in miswiring(whole, line, recording.places) if len(live) >= FEWEST_FRAMES else ():
        add_mismatch(notes, "wiring", sentence, "That is no bias: check the wiring and the PMU's settings.")
    if recording.rotation == "acb" and not has_mismatch(notes):
        notes.add("phase_order", "The phases turn in the order A, C, B, and were read so.")

    # How far each phasor lies from its phases, if it is the PMU's own positive sequence.
    gaps = {
        name: middle(np.abs(np.abs(phasor) / np.abs(_weights(recorded[name], recording) @ phases) - 1))
        for name, phasor, phases in zip(PHASORS, sample.phasors, sample.phases, strict=True)
        if recorded[name]
    }
    if len(whole) < len(PHASORS):
        own_sequence = [name for name, gap in gaps.items() if 1e-9 < gap < _LARGEST_SEQUENCE_GAP]
        return _like_with_like(store, recorded, own_sequence, recording, notes)
    if any(gap > _LARGEST_SEQUENCE_GAP for gap in gaps.values()) and not has_mismatch(notes):
        message = (
            "The file's own positive sequence is not that of its phases, so the phases were left out. "
            "Check the unit and the scaling of each."
        )
        notes.add("phases_unused", message, "warning")
    elif not has_mismatch(notes) and (derived := _derived(whole, recording.places)):
        message = (
            f"The three {derived} add up to exactly zero, so they are not three measurements, and the phases "
            "were left out. The line's unbalance may pass for a bias."
        )
        notes.add("missing_phase", message, "warning")
        notes.add("rival_cause", "The same data could come from the phase that is not measured.", "warning")
    else:
        return store
    return mapped(store, lambda frames: replace(frames, phases=None))


def _derived(whole: Mapping[str, Complexes], places: Mapping[str, str]) -> str:
    """The phasors, if any, that a PMU made up from one or two, unlike those at the other end."""
    for names, kind in _KINDS.items():
        for own, other in (names, names[::-1]):
            if middle(residual(whole[own])) < ROUNDING < middle(np.abs(np.diff(residual(whole[other])))) / 2:
                return f"{kind} at {places[own[1]]}"
    return ""


def _like_with_like(
    store: FrameStore,
    recorded: Mapping[str, Sequence[str]],
    own_sequence: Sequence[str],
    recording: Recording,
    notes: Notes,
) -> FrameStore:
    """A phase differs from the positive sequence by more than a bias, so both ends use the same phases."""
    # For each phasor that is made anew, the share in it of each phase of each instrument.
    weights: dict[str, Complexes] = {}
    for names, kind in _KINDS.items():
        lacking = [name for name in names if 0 < len(recorded[name]) < len(PHASES)]
        if not lacking:
            continue
        fact = _lack(kind, {recording.places[name[1]]: recorded[name] for name in lacking})
        shared = [phase for phase in PHASES if all(phase in recorded[name] for name in names)]
        if all(name in own_sequence for name in lacking):
            notes.add("own_sequence", f"{fact} The PMU's own positive sequence was used.", "warning")
        elif shared:
            weights |= _stand_ins(names, lacking, shared, recording)
            message = (
                f"{fact} The ends' {kind} were compared on {_phase_words(shared)} alone. The line's "
                "unbalance then shows in R, X and B, and may pass for a bias."
            )
            notes.add("single_phase" if len(shared) == 1 else "missing_phase", message, "warning")
            if len({tuple(recorded[name]) for name in names}) > 1:
                # With this code no instrument is blamed outright.
                notes.add(
                    "rival_cause", "The same data could come from the phase that is missing.", "warning"
                )
        else:
            message = (
                f"The ends' {kind} have no phase in common, and the load's unbalance would pass for "
                "a bias. Export the same phases, or the positive sequence, at both ends."
            )
            add_mismatch(notes, "missing_phase", fact, message)

    def compared(frames: Frames) -> Frames:
        assert frames.phases is not None
        phasors = frames.phasors.copy()
        for name, weight in weights.items():
            phasors[PHASORS.index(name)] = np.tensordot(weight, frames.phases, 2)
        return Frames(frames.time_ns, phasors)

    return mapped(store, compared)


def _stand_ins(
    names: Sequence[str], lacking: Sequence[str], shared: Sequence[str], recording: Recording
) -> dict[str, Complexes]:
    """The shared phases' mean, less the unbalance in it if the other end has all three to show that."""
    own = _weights(shared, recording)
    unbalance = (own - _weights(PHASES, recording)) * (-1 if names == CURRENTS else 1)
    whole = np.isin(PHASORS, [name for name in names if name not in lacking])
    return {name: np.outer(np.isin(PHASORS, name), own) - np.outer(whole, unbalance) for name in lacking}


def _weights(phases: Sequence[str], recording: Recording) -> Complexes:
    """For the mean of those phases, each turned into line with phase A."""
    return balanced_phases(recording.rotation)[:, 0].conj() * np.isin(PHASES, phases) / len(phases)


def _lack(kind: str, recorded: Mapping[str, Sequence[str]]) -> str:
    places: dict[str, list[str]] = {}
    for place, phases in recorded.items():
        places.setdefault(_phase_words([p for p in PHASES if p not in phases]), []).append(place)
    gaps = [f"{absent} at {listed(where)}" for absent, where in places.items()]
    return f"The {kind} are dead or not recorded for {', and for '.join(gaps)}."


def _phase_words(phases: Sequence[str]) -> str:
    return f"phase{'s' * (len(phases) > 1)} {listed([phase.upper() for phase in phases])}"
