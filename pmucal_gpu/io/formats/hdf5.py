"""HDF5 files: a dataset for each column, a table of records, or a matrix with named columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.formats.table import MOST_COLUMNS, Column, SlicedTable
from pmucal_gpu.io.names import time_role
from pmucal_gpu.io.writer import HDF5_FORMAT, HDF5_FORMAT_KEY


@dataclass(frozen=True)
class _Field:
    """Where one column lies in a dataset."""

    column: Column
    dataset: str
    length: int
    # A record's field, or a matrix's column.
    within: str | int | None = None
    # "real" or "imag", for complex numbers.
    part: str | None = None


class Hdf5Table(SlicedTable):
    format = "HDF5"

    def __init__(self, path: Path) -> None:
        fields: list[_Field] = []
        with _opened(path) as file:
            if file.attrs.get(HDF5_FORMAT_KEY, 0) > HDF5_FORMAT:
                raise InputError(f"{path}: was written by a later version of pmucal; upgrade to read it.")
            file.visititems(lambda _, node: fields.extend(_fields(node)))
        if not fields:
            raise InputError(f"{path}: holds no columns of phasors. Is it a stored result?")
        # Each group's time goes before its phasors, as in a table.
        self._fields = sorted(fields, key=lambda f: (f.column.group, not time_role(f.column.name)))
        self.height = max(field.length for field in fields)
        super().__init__(path, [field.column for field in self._fields])

    def cells(self, columns: Sequence[int], start: int, stop: int) -> dict[int, pl.Series]:
        fields = [self._fields[column] for column in columns]
        with _opened(self.path) as file:
            read = {
                name: _rows(self.path, file[name], start, stop)
                for name in {field.dataset for field in fields}
            }
            cells = [_series(read[field.dataset], field) for field in fields]
        padded = (cell.extend_constant(None, stop - start - len(cell)) for cell in cells)
        return dict(zip(columns, padded, strict=True))


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with _open(path) as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError, RuntimeError):
        raise InputError(
            f"{path}: the HDF5 file is damaged or cut short, or another program is still writing it."
        ) from None


def _open(path: Path) -> h5py.File:
    try:
        # Without a lock, a file that a viewer holds open can still be read.
        return h5py.File(path, "r", locking=False)
    except OSError:
        # One that this program holds open, as in a notebook, opens again only with the same locking.
        return h5py.File(path, "r")


def _rows(path: Path, dataset: h5py.Dataset, start: int, stop: int) -> Any:
    try:
        return dataset[start:stop]
    except OSError:
        # This registers Blosc, LZ4, Zstandard and others.
        with suppress(ImportError):
            import_module("hdf5plugin")
    pipeline = dataset.id.get_create_plist()
    for number, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{path}: {dataset.name!r} is compressed with the HDF5 filter {_text(name)[:40] or number}, "
                "which is not installed. Install hdf5plugin, or save the file with gzip."
            )
    return dataset[start:stop]


def _fields(node: Any) -> Iterator[_Field]:
    if not isinstance(node, h5py.Dataset) or not node.shape or node.external or node.is_virtual:
        return
    group, _, name = node.name.strip("/").rpartition("/")
    unit = _text(node.attrs.get("units", node.attrs.get("unit", "")))
    members: list[tuple[str, str | int | None, np.dtype[Any]]]
    if node.ndim == 1 and node.dtype.names:
        group = node.name.strip("/")
        members = [(member, member, node.dtype[member]) for member in node.dtype.names]
    elif node.ndim == 2 and node.shape[1] <= MOST_COLUMNS and (names := _matrix_names(node)):
        members = [(member, at, node.dtype) for at, member in enumerate(names)]
    else:
        members = [(name, None, node.dtype)] if node.shape[1:] in ((), (1,)) else []
    for member, within, kind in members:
        if kind.kind == "c":
            for part in ("real", "imag"):
                yield _Field(Column(f"{member} {part}", (unit,), group), node.name, len(node), within, part)
        elif kind.kind in "fiub" or h5py.check_string_dtype(kind):
            yield _Field(Column(member, (unit,), group), node.name, len(node), within)


def _matrix_names(node: h5py.Dataset) -> list[str]:
    """From an attribute, or from the dataset in which pandas keeps them."""
    names = next((node.attrs[key] for key in ("columns", "column_names", "names") if key in node.attrs), ())
    if node.name.endswith("_values") and (items := node.file.get(node.name.removesuffix("values") + "items")):
        names = items[:MOST_COLUMNS]
    listed = _text(names).split(",") if isinstance(names, str | bytes) else [_text(name) for name in names]
    return listed if len(listed) == node.shape[1] else []


def _series(values: Any, field: _Field) -> pl.Series:
    if field.within is not None:
        values = values[field.within] if isinstance(field.within, str) else values[:, field.within]
    values = (getattr(values, field.part) if field.part else values).ravel()
    if values.dtype.kind in "SO":
        return pl.Series([_text(value) for value in values], dtype=pl.String)
    return pl.Series(values.astype(np.float64 if values.dtype.kind == "f" else np.int64))


def _text(value: object) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()
