"""Files to a recording, and back."""

from pathlib import Path

import numpy as np
import polars as pl

from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import Recording, require_frames
from pmucal_gpu.progress import Progress, no_progress
from pmucal_gpu.readers.cells import Row
from pmucal_gpu.readers.decoding import reading
from pmucal_gpu.readers.small_table import SmallTable, read_small_table
from pmucal_gpu.readers.writer import write_recording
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


def input_files(source: Source) -> list[Path]:
    return [Path(name) for name in (source.file, source.file_r, source.map) if name]


def check_conventions(recording: Recording, line: Line) -> Recording:
    return recording


def read_recording(source: Source, line: Line, progress: Progress = no_progress) -> Recording:
    with reading(Path(source.file)):
        table = pl.read_csv(Path(source.file).read_bytes(), infer_schema_length=None)
    phasors = {
        name: table[name.replace("_", "_mag_")].to_numpy()
        * np.exp(1j * np.radians(table[f"{name[:2]}_ang_deg"].to_numpy()))
        for name in ("vs_kv", "vr_kv", "is_a", "ir_a")
    }
    arrays = Recording.from_arrays(time_s=table["time"].to_numpy(), **phasors)
    require_frames(source.file, len(arrays), arrays.dropped)
    return Recording(arrays.store, source.file, arrays.dropped)
