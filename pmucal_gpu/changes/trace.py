"""Calibrate each window, name what changed, and say from where the recording shows today's state."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pmucal_gpu.changes.shifts import Evidence, Shift, find_shifts, is_sending
from pmucal_gpu.changes.windows import Stretch, cut
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.common.text import LINE_UNITS, in_display_units, listed, moment
from pmucal_gpu.diagnosis.conclusion import Case, conclude_analysis
from pmucal_gpu.estimate.reduction import reduce_frames, without_trend
from pmucal_gpu.estimate.refine import analyse
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNELS, channel_label, is_angle
from pmucal_gpu.model.channels import CLOCK_ENDS as CLOCKS
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Recording
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import Change, Span, Window

_FEWEST_FRAMES = 12
_SMALLEST_CHANGE = 5e-4
_ROUGH = 1.3
_QUIET_PU = 1e-5


@dataclass(frozen=True)
class History:
    # The frames since the last change, which the result's own estimate describes.
    latest: Stretch
    windows: tuple[Window, ...] = ()
    changes: tuple[Change, ...] = ()
    findings: tuple[Finding, ...] = ()
    # For each channel that moved, its earlier bias plus the move, with a standard deviation.
    expected: dict[str, tuple[float, float]] = field(default_factory=dict)
    still_drifting: bool = False


@dataclass(frozen=True)
class _Seen:
    stretch: Stretch
    window: Window
    evidence: Evidence | None = None
    # Of the voltages and the currents, and whether a spell of the window fits another line than the rest.
    noise: tuple[float, ...] = (0.0, 0.0)
    unsteady: bool = False


def trace(recording: Recording, line: Line, settings: Settings, progress: Progress) -> History:
    whole = Stretch(recording.store, 0, len(recording))
    if not settings.window:
        return History(whole)
    seen = []
    for stretch in cut(recording, settings.window):
        seen.append(_calibrated(stretch, recording.dated, line, settings))
        progress("Calibrating windows", stretch.stop, len(recording))
    windows = tuple(one.window for one in seen)
    usable = [position for position, one in enumerate(seen) if one.evidence]
    smallest = max(class_limits(settings.accuracy_class)["vs_mag"] / 2, _SMALLEST_CHANGE)
    found = find_shifts([one.evidence for one in seen if one.evidence], smallest)
    shifts = [_placed(shift, [*usable, len(seen)], seen) for shift in found]
    findings = _window_findings(windows, len(usable))
    if not shifts:
        return History(whole, windows, (), findings)

    usual = np.median([seen[position].window.frames for position in usable])
    last_full = max(position for position in usable if windows[position].frames >= usual / 2)
    newest_step = max((shift.window for shift in shifts if shift.kind == "step"), default=0)
    first = max(min(max(shift.complete for shift in shifts), last_full), newest_step)
    message = f"The estimate is of the frames from {_opening(windows[first])} on, as earlier ones differ."
    return History(
        Stretch(recording.store, seen[first].stretch.start, len(recording)),
        windows,
        tuple(_change(shift, windows[shift.window]) for shift in shifts),
        (*findings, Finding("changed", message)),
        _expected(shifts, windows),
        any(shift.kind == "drift" and shift.complete > first for shift in shifts),
    )


def _calibrated(stretch: Stretch, dated: bool, line: Line, settings: Settings) -> _Seen:
    span = Span.of(stretch, dated)
    if len(stretch) < _FEWEST_FRAMES:
        empty = Window(
            span=span, frames=len(stretch), status="insufficient_data", line={}, bias={}, disagreement={}
        )
        return _Seen(stretch, empty)
    surveyed = without_trend(reduce_frames(stretch, line))
    analysis = analyse(surveyed, line, settings)
    found = conclude_analysis(analysis, Case(settings))
    window = Window(
        span=span,
        frames=surveyed.used,
        status=found.status,
        line=found.estimate.line,
        bias=found.estimate.bias,
        disagreement=found.estimate.disagreement,
    )
    codes = {finding.code for finding in found.findings}
    evidence = Evidence(**vars(analysis.evidence), start_s=span.start_s, end_s=span.end_s)
    sound = not codes & {"few_frames", "not_one_line"}
    return _Seen(
        stretch, window, evidence if sound else None, (*found.estimate.noise.values(),), "unsteady" in codes
    )


def _placed(shift: Shift, positions: Sequence[int], seen: Sequence[_Seen]) -> Shift:
    """Count all windows. One that holds a step fits badly, and says too little for the search to name it."""
    window, complete = positions[shift.window], positions[shift.complete]
    if shift.kind == "step":
        usual = np.median([one.noise for one in seen if one.evidence], axis=0) + _QUIET_PU
        before, own = (10 * one.unsteady + (one.noise / usual).max() for one in seen[window - 1 : window + 1])
        if before > _ROUGH * max(own, 1):
            window -= 1
        elif own > _ROUGH:
            complete = max(complete, window + 1)
    return replace(shift, window=window, complete=complete)


def _expected(shifts: Sequence[Shift], windows: Sequence[Window]) -> dict[str, tuple[float, float]]:
    before = windows[: max(min(shift.window for shift in shifts), 1)]
    sound = [window.bias for window in before if window.bias and window.status != "model_mismatch"]
    expected = {}
    for channel in CHANNELS if sound else ():
        own = [shift for shift in shifts if channel in shift.movers]
        if own and all(len(shift.movers) == 1 for shift in own):
            earlier = min((bias[channel] for bias in sound), key=lambda bias: bias.high - bias.low)
            sd = (earlier.high - earlier.low) / 3 + 0.1 * max(abs(shift.size) for shift in own)
            expected[channel] = (earlier.low + earlier.high) / 2 + sum(shift.size for shift in own), sd
    return expected


def _window_findings(windows: Sequence[Window], usable: int) -> tuple[Finding, ...]:
    findings = []
    if usable < 2:
        message = (
            "Fewer than two windows could be calibrated, so no change can show. Choose another --window."
        )
        findings.append(Finding("few_windows", message))
    if odd := [window for window in windows if window.status == "model_mismatch"]:
        message = (
            f"{len(odd)} of {len(windows)} windows fit no steady line, the last from {_opening(odd[-1])}."
        )
        findings.append(Finding("mismatched_windows", message))
    return tuple(findings)


def _change(shift: Shift, window: Window) -> Change:
    mover = shift.movers[0]
    if mover in LINE_UNITS:
        quantity, size = mover, shift.size
    else:
        quantity = "v_ang" if mover in CLOCKS else mover[0] + mover[2:]
        size = shift.size if is_sending(mover) else -shift.size
    amount, unit = in_display_units(quantity, abs(shift.size))
    # A correction that rises belongs to a reading that falls.
    rising = (shift.size > 0) == (mover in LINE_UNITS)
    way = "" if len(shift.movers) > 1 or is_angle(quantity) else " up" if rising else " down"
    subject = listed(list(dict.fromkeys(map(_label, shift.movers))), "or")
    when = f"in the window from {_opening(window)}"
    if shift.kind == "step":
        description = f"{subject} stepped{way} by {amount:.2f}{unit} {when}."
    else:
        description = f"{subject} began to drift{way} {when}, by {amount:.2f}{unit} so far."
    return Change(
        kind=shift.kind,
        quantity=quantity,
        channels=tuple(mover for mover in shift.movers if mover not in LINE_UNITS),
        window=shift.window,
        size=size,
        description=description[0].upper() + description[1:],
    )


def _label(mover: str) -> str:
    if mover in LINE_UNITS:
        return f"the line's {LINE_UNITS[mover][0]}"
    return "one end's clock" if mover in CLOCKS else channel_label(mover)


def _opening(window: Window) -> str:
    return moment(window.span.start_s, window.span.dated)
