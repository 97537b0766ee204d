"""A recording's phasors with a result's corrections applied."""

import os
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from pmucal_gpu.checks import read_recording
from pmucal_gpu.checks.reading import choose_ends
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.common.text import percent_chance
from pmucal_gpu.io import input_files, write_recording
from pmucal_gpu.io.writer import check_suffix
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.model.corrections import corrected
from pmucal_gpu.model.line import Line, phasor_bases
from pmucal_gpu.model.recording import Frames, FrameStore, Recording
from pmucal_gpu.options.settings import BiasModel
from pmucal_gpu.options.source import Source
from pmucal_gpu.result import Estimate, Explanation, FrameCounts, Result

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
    line: Line
    bias: Floats
    model: BiasModel
    progress: Progress

    def __len__(self) -> int:
        return len(self.store)

    def read(self, start: int, stop: int) -> Frames:
        frames = self.store.read(start, stop)
        self.progress("Writing", stop, len(self))
        true_pu = corrected(frames.per_unit(self.line), self.bias, self.model)
        return Frames(frames.time_ns, true_pu * np.array(phasor_bases(self.line))[:, None])


def apply_corrections(
    result: Result,
    source: str | os.PathLike[str] | Source,
    out: str | os.PathLike[str],
    *,
    explanation: int | None = None,
    progress: Progress = no_progress,
) -> Applied:
    """Write corrected phasors in the plain layout. An ambiguous result needs `explanation`, from 1."""
    estimate = _usable_estimate(result)
    chosen = _chosen(estimate, result.status == "ambiguous", explanation)
    source, out = source if isinstance(source, Source) else Source(file=os.fspath(source)), Path(out)
    check_output(out, input_files(source))
    check_suffix(out)
    source = _as_calibrated(source, result.source)
    check_output(out, input_files(source))

    recording = read_recording(source, result.reference, progress)
    _check_same_line(recording, result, source)
    bias = np.array([chosen.bias[channel] for channel in CHANNELS])
    store = _Corrected(recording.store, result.reference, bias, estimate.bias_model, progress)
    write_recording(replace(recording, store=store), out)

    findings = recording.findings
    if result.changes:
        message = "The biases changed during the calibration, and one correction was applied to every frame."
        findings += (Finding("bias_changed", message),)
    dropped = dict(recording.dropped)
    frames = FrameCounts(read=len(recording) + sum(dropped.values()), used=len(recording), dropped=dropped)
    return Applied(explanation=chosen, frames=frames, findings=findings)


def _check_same_line(recording: Recording, result: Result, source: Source) -> None:
    if fault := next((finding for finding in recording.findings if finding.level == "mismatch"), None):
        raise InputError(f"{recording.name}: does not fit the line that was calibrated. {fault.message}")
    # Ends that were taken in the order of their columns may lie the other way round in another file.
    then, now = (
        [f.message for f in found if f.code == "ends"] for found in (result.findings, recording.findings)
    )
    if then and now and then != now and not (source.sending or source.receiving or source.map):
        raise InputError(
            f"{recording.name}: its ends are not those of the result. {then[0]} Name them with --sending "
            "and --receiving."
        )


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
    explanations = estimate.explanations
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
    if source.file_r and (source.file, source.file_r) == (earlier.file_r, earlier.file) != (
        earlier.file,
        earlier.file_r,
    ):
        raise InputError(
            f"The result was made with {earlier.file} as the sending end; give the files in that order."
        )
    if (
        source.sending
        and (source.sending, source.receiving) == (earlier.receiving, earlier.sending)
        and not source.file_r
    ):
        raise InputError(f"The result was made with --sending {earlier.sending}; keep the ends as they were.")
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
