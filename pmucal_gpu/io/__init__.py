"""Files to a recording, and back. Polars loads only when a file is read or written."""

from pathlib import Path

from pmucal_gpu.io.cells import Row
from pmucal_gpu.io.files import input_files
from pmucal_gpu.io.small_table import SmallTable, read_small_table
from pmucal_gpu.model.recording import Recording

__all__ = [
    "Row",
    "SmallTable",
    "input_files",
    "read_small_table",
    "write_recording",
]


def write_recording(recording: Recording, path: str | Path) -> None:
    """Write the plain layout as CSV, gzipped CSV, Parquet or HDF5, by the suffix: whole or not at all."""
    from pmucal_gpu.io.writer import write_plain

    write_plain(recording, Path(path))
