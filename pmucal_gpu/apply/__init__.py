"""A recording's phasors with a result's corrections applied."""

import os
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from pathlib import Path

from pmucal_gpu.apply.agreement import CalibratedLine, agreements
from pmucal_gpu.apply.ends import CHANCE, is_exchanged
from pmucal_gpu.apply.schedule import Schedule
from pmucal_gpu.checks import read_recording
from pmucal_gpu.checks.reading import choose_ends
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.common.text import listed, moment, percent_chance
from pmucal_gpu.io import input_files, write_recording
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.writer import check_suffix
from pmucal_gpu.model.channels import channel_label
from pmucal_gpu.model.recording import Frames, FrameStore, Recording, Rotation, position_of
from pmucal_gpu.options.source import Source
from pmucal_gpu.result import Estimate, Explanation, FrameCounts, Result, Span

_HARMLESS_DIFFERENCE = 0.002
_LACKS = ("single_phase", "missing_phase", "dead_phase")
_CHOICES = ("sending", "receiving", "map")


@dataclass(frozen=True, kw_only=True)
class Applied:
    """What was written. Frames that could not be read are counted, and are not in the output."""

    explanation: Explanation
    frames: FrameCounts
    findings: tuple[Finding, ...]


@dataclass(frozen=True, eq=False)
class _Corrected:
    store: FrameStore
    schedule: Schedule
    rotation: Rotation
    progress: Progress

    def __len__(self) -> int:
        return len(self.store)

    def read(self, start: int, stop: int) -> Frames:
        frames = self.store.read(start, stop)
        self.progress("Writing", stop, len(self))
        return self.schedule.applied(frames, self.rotation)


def apply_corrections(
    result: Result,
    source: str | os.PathLike[str] | Source,
    out: str | os.PathLike[str],
    *,
    explanation: int | None = None,
    progress: Progress = no_progress,
) -> Applied:
    """Write corrected phasors in the plain layout. An ambiguous result needs `explanation`, from 1.

    The `vs` and `is` columns are always the result's sending end.
    """
    estimate = _usable_estimate(result)
    chosen = _chosen(estimate, result.status == "ambiguous", explanation)
    source, out = source if isinstance(source, Source) else Source(file=os.fspath(source)), Path(out)
    check_output(out, input_files(source))
    check_suffix(out)
    source = _as_calibrated(source, result.source)
    check_output(out, input_files(source))

    line = CalibratedLine.of(result, estimate, chosen)
    recording = _read(source, result, progress)
    schedule = _on_this_clock(Schedule.of(result, estimate, chosen), recording, result, line)
    notes = Notes()
    difference = schedule.largest_difference(Span.of(recording.store, recording.dated))
    has_faults = bool(chosen.faults) and difference > _HARMLESS_DIFFERENCE
    if is_exchanged(recording, source, result, agreements(recording, schedule, line), has_faults, notes):
        ends = recording.terminals
        recording = _read(replace(source, sending=ends["r"].name, receiving=ends["s"].name), result, progress)
    _check_phases(recording, result, schedule, notes)
    _note_periods(recording, schedule, notes)
    write_recording(
        replace(recording, store=_Corrected(recording.store, schedule, recording.rotation, progress)), out
    )

    dropped = dict(recording.dropped)
    frames = FrameCounts(read=len(recording) + sum(dropped.values()), used=len(recording), dropped=dropped)
    return Applied(explanation=chosen, frames=frames, findings=(*recording.findings, *notes.findings))


def _read(source: Source, result: Result, progress: Progress) -> Recording:
    recording = read_recording(source, result.reference, progress)
    # A reactor that the calibration found explains why B is not the reference.
    explained = {"reference_b"} if any(finding.code == "end_shunt" for finding in result.findings) else set()
    findings = tuple(finding for finding in recording.findings if finding.code not in explained)
    if fault := next((finding for finding in findings if finding.level == "mismatch"), None):
        raise InputError(f"{recording.name}: does not fit the line that was calibrated. {fault.message}")
    lack = next((finding for finding in findings if finding.code in _LACKS), None)
    if lack and result.estimate and result.estimate.phases:
        raise InputError(
            f"{recording.name}: lacks a phase that was calibrated, so each correction cannot meet its own "
            f"instrument. Export all three phases, or calibrate this recording. {lack.message}"
        )
    return replace(recording, findings=findings)


def _on_this_clock(
    schedule: Schedule, recording: Recording, result: Result, line: CalibratedLine
) -> Schedule:
    """Without dates, tomorrow's file has the same times as today's. Only the data tells them apart."""
    if len(schedule.periods) == 1 or (result.span and result.span.dated and recording.dated):
        return schedule
    later, timed = (
        min(way.corrected for way in agreements(recording, each, line))
        for each in (schedule.latest(), schedule)
    )
    return schedule if timed < later - CHANCE else schedule.latest()


def _check_phases(recording: Recording, result: Result, schedule: Schedule, notes: Notes) -> None:
    has_phases = recording.store.read(0, 1).phases is not None
    then = {terminal.rotation for terminal in result.terminals.values()} - {""}
    if schedule.by_phase and has_phases and then - {recording.rotation}:
        raise InputError(
            f"{recording.name}: its phases turn in the order {recording.rotation.upper()}, and those of the "
            "calibration the other way. Their labels have changed: calibrate again."
        )
    if schedule.by_phase and not has_phases:
        message = "This file lacks the phases, so each phase's correction went into the positive sequence."
        notes.add("phases_combined", message)
    if has_phases and not schedule.by_phase:
        message = "The result has no correction for each phase, so only the positive sequence was written."
        notes.add("phases_left_out", message, "warning")


def _note_periods(recording: Recording, schedule: Schedule, notes: Notes) -> None:
    starts = [0, *(position_of(recording.store, period.start_ns) for period in schedule.periods[1:])]
    if not starts[-1]:
        return
    message = (
        f"The biases changed during the calibration. The {starts[-1]:,} frames before "
        f"{moment(schedule.periods[-1].start_ns / 1e9, recording.dated)} got those of their own time."
    )
    notes.add("bias_changed", message)
    unsettled = [
        (period.unknown, stop - start)
        for period, (start, stop) in zip(schedule.periods, pairwise(starts), strict=False)
        if period.unknown and stop > start
    ]
    if unsettled:
        labels = dict.fromkeys(channel_label(name) for names, _ in unsettled for name in names)
        message = (
            f"In {sum(count for _, count in unsettled):,} of those frames, {listed(list(labels))} stay as "
            "they were measured: the result does not settle their biases then. Calibrate that time by itself."
        )
        notes.add("not_corrected", message, "warning")


def _usable_estimate(result: Result) -> Estimate:
    if result.estimate is None and result.status != "failed":
        raise InputError(
            "This result is the paper's scan alone, which can pick the wrong channels and gives no "
            "intervals. Calibrate with --method refined, the default, and apply that."
        )
    if result.estimate is None or result.status not in ("healthy", "biased", "ambiguous"):
        raise InputError(
            f"This result has no corrections to apply: its status is {result.status}. {result.verdict}"
        )
    return result.estimate


def _chosen(estimate: Estimate, ambiguous: bool, number: int | None) -> Explanation:
    explanations = (estimate.phases or estimate).explanations
    if number is None and not ambiguous and explanations:
        return explanations[0]
    if number is not None and 1 <= number <= len(explanations):
        return explanations[number - 1]
    cause = "This result is ambiguous" if number is None else f"There is no explanation {number}"
    listing = "".join(
        f"\n  {at}. {each.description} ({percent_chance(each.probability)})"
        for at, each in enumerate(explanations, 1)
    )
    raise InputError(f"{cause}. Choose one with --explanation N, or calibrate again with --trust:{listing}")


def _as_calibrated(source: Source, earlier: Source | None) -> Source:
    """Where the caller is silent, read as the calibration did, so that each correction meets its channel."""
    if earlier is None:
        return source
    if not any(getattr(source, name) for name in _CHOICES):
        inherited = replace(source, sending=earlier.sending, receiving=earlier.receiving, map=earlier.map)
        # Another file need not have those terminals, and then it speaks for itself.
        with suppress(InputError):
            choose_ends(inherited)
            source = inherited
    if (source.file, source.file_r) != (earlier.file, earlier.file_r):
        return source
    silent = [
        field.name
        for field in fields(Source)
        if field.name not in _CHOICES and not getattr(source, field.name)
    ]
    return replace(source, **{name: getattr(earlier, name) for name in silent})
