"""Calibrate each window, name what changed, and say from where the recording shows today's state."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from pmucal_gpu.changes.hindsight import Hindsight, look_back
from pmucal_gpu.changes.observation import LINE_MOVERS, Observation, fits, observe
from pmucal_gpu.changes.placing import place_step
from pmucal_gpu.changes.series import Series
from pmucal_gpu.changes.shifts import Shift, find_shifts, steady_ones
from pmucal_gpu.changes.windows import Stretch, cut
from pmucal_gpu.changes.wording import Telling, change_of, hindsight_finding
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.common.text import moment
from pmucal_gpu.diagnosis.conclusion import Case, conclude_analysis
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.estimate.pooling import Pool
from pmucal_gpu.estimate.reduction import Reduction, phasing_of, reduce_frames
from pmucal_gpu.estimate.refine import Analysis, analyse
from pmucal_gpu.estimate.terms import Circuit
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Recording, position_of, time_at
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Change, Likelihood, Span, Status, Window

_FEWEST_FRAMES = 12
# A step inside a window is placed to within this many of its fit's points.
_STEP_DOUBT = 1.5


@dataclass(frozen=True)
class History:
    # The frames since the last change, which the result's own estimate describes.
    latest: Stretch
    windows: tuple[Window, ...] = ()
    changes: tuple[Change, ...] = ()
    findings: tuple[Finding, ...] = ()
    # What the windows before the latest frames say of them.
    hindsight: Hindsight | None = None
    still_drifting: bool = False
    # Where nothing changed, the latest frames as the windows have already reduced them.
    seen: Reduction | None = None

    def added_to(self, likelihood: Likelihood, line: Line) -> Likelihood:
        return self.hindsight.added_to(likelihood, line) if self.hindsight else likelihood


@dataclass(frozen=True)
class _Piece:
    """Frames that fit one steady line: a window, or its part on one side of a step."""

    stretch: Stretch
    observation: Observation
    circuit: Circuit


@dataclass(frozen=True)
class _Windows:
    """One recording, to be calibrated a stretch at a time just as the whole would be."""

    recording: Recording
    line: Line
    settings: Settings
    # Whether each bias may also move within a stretch.
    drifting: bool = False

    def each(
        self, stretches: Sequence[Stretch], task: str, progress: Progress, pool: Pool | None = None
    ) -> tuple[list[Window], list[_Piece]]:
        windows, pieces = [], []
        for stretch in stretches:
            window, steady = self.calibrated(stretch, pool)
            windows.append(window)
            pieces += steady
            progress(task, stretch.stop, len(self.recording))
        return windows, pieces

    def calibrated(
        self, stretch: Stretch, pool: Pool | None = None, may_split: bool = True
    ) -> tuple[Window, list[_Piece]]:
        recording, line, settings = self.recording, self.line, self.settings
        span = Span.of(stretch, recording.dated)
        if len(stretch) < _FEWEST_FRAMES:
            if pool:
                pool.leave_out(len(stretch))
            status: Status = "insufficient_data"
            return Window(
                span=span, frames=len(stretch), status=status, line={}, bias={}, disagreement={}
            ), []
        seen = reduce_frames(stretch, line, phasing_of(recording, settings))
        if pool:
            pool.add(seen)
        analysis = analyse(seen, line, settings, recording.frequency_hz, drifting=self.drifting)
        found = conclude_analysis(analysis, Case(settings, span=span))
        estimate = found.estimate
        window = Window(
            span=span,
            frames=seen.used,
            status=found.status,
            line=estimate.line,
            bias=estimate.bias,
            disagreement=estimate.disagreement,
            phase_bias=estimate.phases.bias if estimate.phases else {},
            phase_disagreement=estimate.phases.disagreement if estimate.phases else {},
        )
        if not fits(found.findings):
            parts = _between_steps(stretch, analysis) if may_split and analysis.steps else []
            return window, [piece for part in parts for piece in self.calibrated(part, may_split=False)[1]]
        observation = observe(estimate, analysis.evidence, analysis.likelihood, line, span)
        return window, [_Piece(stretch, observation, analysis.fit.circuit.steady)]

    def start_of(self, shift: Shift, pieces: Sequence[_Piece]) -> int:
        """The position of the first frame that shows a shift."""
        if shift.kind == "drift":
            return position_of(self.recording.store, round(shift.origin_s * 1e9) - 1000)
        early, late = pieces[shift.first - 1], pieces[shift.last]
        rotation = self.recording.rotation if len(early.circuit.z) > 1 else None
        return place_step(shift, early.circuit, early.stretch, late.stretch, self.line, rotation)


def trace(recording: Recording, line: Line, settings: Settings, progress: Progress) -> History:
    store, whole = recording.store, Stretch(recording.store, 0, len(recording))
    if not settings.window:
        return History(whole)
    work, stretches = _Windows(recording, line, settings), cut(recording, settings.window)
    pool = Pool(len(store))
    windows, found = work.each(stretches, "Calibrating windows", progress, pool)
    pieces, series, shifts = _searched(found, settings)
    if _might_drift(pieces, shifts, stretches):
        moving, found = replace(work, drifting=True).each(stretches, "Looking for a drift", progress)
        other_pieces, other_series, others = _searched(found, settings)
        if any(shift.kind == "drift" and shift.matters for shift in others):
            windows, pieces, series, shifts = moving, other_pieces, other_series, others
    findings = _window_findings(windows, len(pieces))
    starts = {shift: min(work.start_of(shift, pieces), len(store) - 1) for shift in shifts if shift.matters}
    if not series or not starts:
        return History(whole, tuple(windows), (), findings, seen=pool.reduction())

    telling, openings = (
        Telling(Names.of(recording.terminals), recording.dated, False),
        [s.start for s in stretches],
    )
    changes = tuple(
        change_of(shift, series, telling, time_at(store, start) / 1e9, bisect_right(openings, start) - 1)
        for shift, start in starts.items()
    )
    latest = Stretch(store, _settled_from(starts, pieces), len(store))
    since = moment(time_at(latest, 0) / 1e9, recording.dated)
    findings += (
        Finding("changed", f"The estimate is of the frames from {since} on, as earlier ones differ."),
    )
    hindsight = look_back(series, shifts, sum(piece.stretch.stop <= latest.start for piece in pieces))
    if hindsight.located:
        findings += (hindsight_finding(hindsight.located, series, telling, hindsight.recordings),)
    drifting = any(
        shift.kind == "drift" and pieces[shift.last].stretch.stop > latest.start for shift in starts
    )
    return History(latest, tuple(windows), changes, findings, hindsight, drifting)


def _searched(found: Sequence[_Piece], settings: Settings) -> tuple[list[_Piece], Series | None, list[Shift]]:
    pieces = [*compress(found, steady_ones([piece.observation for piece in found]))]
    series = Series([piece.observation for piece in pieces], settings) if len(pieces) > 1 else None
    return pieces, series, find_shifts(series) if series else []


def _might_drift(pieces: Sequence[_Piece], shifts: Sequence[Shift], windows: Sequence[Stretch]) -> bool:
    """A drift within a window passes for steps, or for an effect of load, and so needs a second fit."""

    def is_sharp(shift: Shift) -> bool:
        early, late = pieces[shift.first - 1].stretch, pieces[shift.last].stretch
        return len(shift.moves) == 1 and late.start - early.stop < max(map(len, windows)) / 2

    splits = {piece.stretch.start for piece in pieces} - {window.start for window in windows}
    return len(splits) > sum(shift.matters for shift in shifts) or any(
        shift.matters and shift.movers[0] not in LINE_MOVERS and not is_sharp(shift) for shift in shifts
    )


def _between_steps(stretch: Stretch, analysis: Analysis) -> list[Stretch]:
    doubt_s = _STEP_DOUBT * float(np.median(np.diff(analysis.fit.model.points.time_s)))
    cuts = [
        [position_of(stretch, round((step.time_s + d) * 1e9)) for d in (-doubt_s, doubt_s)]
        for step in analysis.steps
    ]
    return [
        Stretch(stretch.store, stretch.start + start, stretch.start + stop)
        for (_, start), (stop, _) in pairwise([[0, 0], *cuts, [len(stretch)] * 2])
        if stop - start >= _FEWEST_FRAMES
    ]


def _settled_from(starts: dict[Shift, int], pieces: Sequence[_Piece]) -> int:
    """After the last step, and after each drift or else in the last window that is not a mere remnant."""
    usual = np.median([len(piece.stretch) for piece in pieces])
    last_full = max(piece.stretch.start for piece in pieces if len(piece.stretch) >= usual / 2)
    settled = max(
        start if shift.kind == "step" else min(pieces[shift.last].stretch.start, last_full)
        for shift, start in starts.items()
    )
    return min(settled, pieces[-1].stretch.stop - _FEWEST_FRAMES)


def _window_findings(windows: Sequence[Window], usable: int) -> tuple[Finding, ...]:
    findings = []
    if usable < 2:
        message = (
            "Fewer than two windows could be calibrated, so no change can show. Choose another --window."
        )
        findings.append(Finding("few_windows", message))
    if odd := [window.span for window in windows if window.status == "model_mismatch"]:
        message = (
            f"{len(odd)} of {len(windows)} windows do not fit the line as it was described, the last from "
            f"{moment(odd[-1].start_s, odd[-1].dated)}."
        )
        findings.append(Finding("mismatched_windows", message))
    return tuple(findings)
