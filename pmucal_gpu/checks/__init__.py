"""Channels held against the line: pairing, units by physics, wiring and clock offset."""

from pmucal_gpu.checks.conventions import check_conventions
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Recording
from pmucal_gpu.options.source import Source

__all__ = ["check_conventions", "read_recording"]


def read_recording(source: Source, line: Line, progress: Progress = no_progress) -> Recording:
    """Both ends' usable frames, paired by time and in the product's conventions."""
    from pmucal_gpu.checks.reading import choose_ends, read_ends

    return read_ends(choose_ends(source), line, progress)
