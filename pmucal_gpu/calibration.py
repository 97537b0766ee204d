"""One line, from its recording to its result."""

import os
import platform
import sys
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from pmucal_gpu.changes import trace
from pmucal_gpu.checks import check_conventions, read_recording
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.common.threads import one_blas_thread
from pmucal_gpu.diagnosis.conclusion import Case, conclude_analysis
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.diagnosis.paper import judge_scan
from pmucal_gpu.estimate.quality import residuals_to_plot
from pmucal_gpu.estimate.reduction import phasing_of, reduce_frames
from pmucal_gpu.estimate.refine import analyse
from pmucal_gpu.estimate.scan_map import weighted_map
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Recording, Terminal, require_frames
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.options.source import Source
from pmucal_gpu.result import Details, FrameCounts, Result, Span, Summary
from pmucal_gpu.scan import check_scan_settings, paper_scan, run_scan
from pmucal_gpu.version import VERSION


def calibrate(
    data: str | os.PathLike[str] | Source | Recording,
    line: Line,
    settings: Settings | None = None,
    *,
    progress: Progress = no_progress,
) -> Result:
    """Find the instruments' biases and the true R, X and B, given the reference values in `line`."""
    return calibrate_at(data, line, settings or Settings(), {}, progress)


@one_blas_thread()
def calibrate_at(
    data: str | os.PathLike[str] | Source | Recording,
    line: Line,
    settings: Settings,
    stations: Mapping[str, str],
    progress: Progress = no_progress,
) -> Result:
    """`stations` gives the ends, by "s" and "r", the names that sentences call them by."""
    check_scan_settings(settings)
    if not isinstance(data, Source | Recording):
        data = Source(file=os.fspath(data))
    if isinstance(data, Source):
        recording = read_recording(data, line, progress)
    else:
        require_frames(data.name, len(data), data.dropped)
        recording = check_conventions(data, line)
    named = {
        end: replace(recording.terminals.get(end, Terminal()), station=name)
        for end, name in stations.items()
        if name
    }
    recording = replace(recording, terminals={**recording.terminals, **named})
    method = _by_paper if settings.method == "paper" else _refined
    result = method(recording, line, settings, progress)
    source = data if isinstance(data, Source) else None
    return replace(result, source=source, terminals=dict(recording.terminals), versions=_versions())


def _by_paper(recording: Recording, line: Line, settings: Settings, progress: Progress) -> Result:
    outcome, used = paper_scan(recording.store, line, settings, progress)
    findings = recording.findings + outcome.findings
    status, verdict, advice = judge_scan(outcome.scan, findings)
    return Result(
        status=status,
        verdict=verdict,
        advice=advice,
        frames=_counts(recording, used, {"degenerate": len(recording) - used}),
        span=Span.of(recording.store, recording.dated),
        scan=outcome.scan,
        findings=findings,
        reference=line,
        settings=settings,
        details=Details(scan=outcome.picture),
    )


def _refined(recording: Recording, line: Line, settings: Settings, progress: Progress) -> Result:
    history = trace(recording, line, settings, progress)
    seen = history.seen or reduce_frames(history.latest, line, phasing_of(recording, settings), progress)
    analysis = analyse(seen, line, settings, recording.frequency_hz, drifting=history.still_drifting)
    analysis = replace(analysis, likelihood=history.added_to(analysis.likelihood, line))
    case = Case(settings, Names.of(recording.terminals), Span.of(recording.store, recording.dated))
    found = conclude_analysis(analysis, case, recording.findings + history.findings)

    outcome = run_scan(weighted_map(analysis, found.estimate), settings, progress)
    # The estimate does not depend on the scan's doubts about its own best node.
    scan_findings = [finding for finding in outcome.findings if finding.code == "gpu_fallback"]
    return Result(
        status=found.status,
        verdict=found.verdict,
        advice=(*(change.description for change in history.changes), *found.advice),
        frames=_counts(recording, seen.used, seen.dropped | {"before_change": history.latest.start}),
        span=case.span,
        scan=outcome.scan,
        estimate=found.estimate,
        findings=(*found.findings, *scan_findings),
        windows=history.windows,
        changes=history.changes,
        reference=line,
        settings=settings,
        details=Details(
            scan=outcome.picture,
            residuals=residuals_to_plot(seen, analysis.fit, line),
            summary=Summary(
                likelihood=analysis.likelihood,
                evidence=analysis.evidence,
                time_ms=seen.sketch.time_ms,
                phasors=seen.sketch.phasors,
                phases=seen.sketch.phases,
            ),
        ),
    )


def _counts(recording: Recording, used: int, screened: dict[str, int]) -> FrameCounts:
    dropped = dict(Counter(recording.dropped) + Counter(screened))
    return FrameCounts(read=used + sum(dropped.values()), used=used, dropped=dropped)


def _versions() -> dict[str, str]:
    """Of the product, and of those libraries that are loaded and so may have had a part."""
    libraries = ("numpy", "scipy", "polars", "numba", "cupy", "cuml")
    loaded = {name: str(getattr(sys.modules.get(name), "__version__", "")) for name in libraries}
    return {"pmucal": VERSION, "python": platform.python_version()} | {k: v for k, v in loaded.items() if v}
