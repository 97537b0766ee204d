"""Files to a recording, and back. Polars loads only when a file is read or written."""

from pathlib import Path

from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Recording
from pmucal_gpu.progress import Progress, no_progress
from pmucal_gpu.readers.cells import Row
from pmucal_gpu.readers.checks import check_conventions
from pmucal_gpu.readers.files import input_files
from pmucal_gpu.readers.small_table import SmallTable, read_small_table
from pmucal_gpu.source import Source

__all__ = [
    "Row",
    "SmallTable",
    "check_conventions",
    "input_files",
    "read_recording",
    "read_small_table",
    "write_recording",
]


def read_recording(source: Source, line: Line, progress: Progress = no_progress) -> Recording:
    """Both ends' usable frames, paired by time and in the product's conventions."""
    from pmucal_gpu.readers.assembly import assemble_recording

    return assemble_recording(source, line, progress)


def write_recording(recording: Recording, path: str | Path) -> None:
    """Write the plain layout as CSV, gzipped CSV, Parquet or HDF5, by the suffix: whole or not at all."""
    from pmucal_gpu.readers.writer import write_plain

    write_plain(recording, Path(path))
