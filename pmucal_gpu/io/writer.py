"""A recording written in the plain both-ends layout, a chunk at a time. Phases follow the nine columns."""

import gzip
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import polars as pl
from polars.io.plugins import register_io_source

from pmucal_gpu.common.atomic import replacing
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.model.channels import PHASES, PHASORS
from pmucal_gpu.model.recording import Frames, Recording, chunks

HDF5_FORMAT = 1
HDF5_FORMAT_KEY = "pmucal_recording_format"
_COLUMN_ORDER = ("vs", "is", "vr", "ir")
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_PARQUET_SUFFIXES = (".parquet", ".pq")


def check_suffix(path: Path) -> None:
    if not path.name.lower().endswith((".csv", ".txt", ".csv.gz", *_PARQUET_SUFFIXES, *_HDF5_SUFFIXES)):
        raise InputError(f"{path}: phasors are written as .csv, .csv.gz, .parquet or .h5; use one of these.")


def write_plain(recording: Recording, path: Path) -> None:
    check_suffix(path)
    suffix = path.suffix.lower()
    tables = (_plain_table(frames, recording.dated) for frames in chunks(recording.store))
    schema = _plain_table(recording.store.read(0, 1), recording.dated).schema
    with replacing(path) as partial:
        if suffix in _HDF5_SUFFIXES:
            _write_hdf5(tables, schema, len(recording), partial)
        elif suffix in _PARQUET_SUFFIXES:
            _write_parquet(tables, schema, partial)
        else:
            _write_csv(tables, schema, partial, zipped=suffix == ".gz")


def _plain_table(frames: Frames, dated: bool) -> pl.DataFrame:
    stamps = pl.Series(frames.time_ns).cast(pl.Datetime("ns", "UTC")) if dated else frames.time_ns / 1e9
    columns = {"time": stamps}
    phasors = {name: frames.phasors[PHASORS.index(name)] for name in _COLUMN_ORDER}
    if frames.phases is not None:
        for name in _COLUMN_ORDER:
            own = zip(PHASES, frames.phases[PHASORS.index(name)], strict=True)
            phasors |= {f"{name}_{phase}": phasor for phase, phasor in own}
    for name, phasor in phasors.items():
        unit, size = ("kv", 1e3) if name[0] == "v" else ("a", 1.0)
        columns[f"{name}_mag_{unit}"] = np.abs(phasor) / size
        columns[f"{name}_ang_deg"] = np.angle(phasor, deg=True)
    return pl.DataFrame(columns)


def _write_csv(tables: Iterable[pl.DataFrame], schema: pl.Schema, path: Path, zipped: bool) -> None:
    with gzip.open(path, "wb", compresslevel=1) if zipped else path.open("wb") as stream:
        stream.write(f"{','.join(schema)}\n".encode())
        for table in tables:
            text = table.write_csv(include_header=False, datetime_format="%Y-%m-%dT%H:%M:%S%.9fZ")
            stream.write(text.encode())


def _write_parquet(tables: Iterator[pl.DataFrame], schema: pl.Schema, path: Path) -> None:
    try:
        with path.open("wb") as stream:
            register_io_source(lambda *_: tables, schema=schema).sink_parquet(stream)
    except pl.exceptions.PolarsError as error:
        # Polars wraps a full disk in an error of its own.
        raise OSError(str(error)) from None


def _write_hdf5(tables: Iterable[pl.DataFrame], schema: pl.Schema, length: int, path: Path) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file.attrs[HDF5_FORMAT_KEY] = HDF5_FORMAT
        for name, kind in schema.items():
            file.create_dataset(name, (length,), dtype=np.float64 if kind.is_float() else np.int64)
        file["time"].attrs["units"] = "s" if schema["time"].is_float() else "nanoseconds since 1970-01-01"
        start = 0
        for table in tables:
            for column in table:
                file[column.name][start : start + len(table)] = column.to_physical().to_numpy()
            start += len(table)
