"""A result as an HDF5 file. docs/results.md has the layout.

Files are built in memory, so HDF5 never meets a full disk or another program's lock. Each object in a file
costs more than its bytes do, which counts in a fleet, so arrays that belong together form one record.
"""

import io
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5f, h5g, h5o, h5p, h5s, h5t, h5z

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.result import Details, Interval, Result
from pmucal_gpu.store.codec import DecodeError, decode, field_types
from pmucal_gpu.store.document import FORMAT, result_from_dict, result_to_dict

RESULT = "result"

_UNTIMED = h5p.create(h5p.DATASET_CREATE)
_UNTIMED.set_obj_track_times(False)


def to_image(result: Result, texts: Mapping[str, str] | None = None) -> bytes:
    """The bytes of a result's file, with further named `texts` beside the result."""
    image = io.BytesIO()
    # This version of the format has checksums on its structure, and every reader since 2008 opens it.
    with h5py.File(image, "w", libver=("v108", "v108")) as file:
        file.attrs.update(format=FORMAT, status=result.status)
        document = json.dumps(result_to_dict(result), separators=(",", ":"))
        for name, text in {RESULT: document, **(texts or {})}.items():
            _write(file.id, name, np.array(text.encode()))
        for name, table in _tables(result):
            _write(file.id, name, table)
        _write_group(h5g.create(file.id, b"details"), vars(result.details))
    return image.getvalue()


@contextmanager
def opened(path: Path | io.BytesIO) -> Iterator[h5f.FileID]:
    # Opened by Python, so that the lock of a viewer that has the file open is no obstacle.
    with path.open("rb") if isinstance(path, Path) else path as stream, h5py.File(stream, "r") as file:
        yield file.id


def read_json(file: h5f.FileID, name: str) -> Any:
    """The document of that name, or None if the file has none."""
    return json.loads(_read(h5o.open(file, name.encode()))) if name.encode() in file else None


def read_result(file: h5f.FileID, details: Collection[str] | None = None, name: str = RESULT) -> Result:
    """`details` names the parts of `Details` to read; None reads all."""
    document = read_json(file, name)
    if document is None:
        raise DecodeError(f"{name}: is missing")
    result = result_from_dict(document)
    wanted = field_types(Details) if details is None else details
    paths = {part: f"details/{part}".encode() for part in wanted}
    parts = {part: _read(h5o.open(file, path)) for part, path in paths.items() if path in file}
    return replace(result, details=decode(Details, parts)) if parts else result


def _tables(result: Result) -> Iterator[tuple[str, Any]]:
    """The values that most readers want, repeated from the document."""
    if result.estimate:
        yield "bias", _table(result.estimate.bias)
        yield "line", _table(result.estimate.line)
        if result.estimate.phases:
            yield "phase_bias", _table(result.estimate.phases.bias)
        if result.estimate.equipment:
            yield "equipment", _table(result.estimate.equipment)
    if result.scan:
        yield "scan", _record({"bias": result.scan.bias, "line_error_pct": result.scan.line_error_pct})


def _table(rows: Mapping[str, Interval]) -> Any:
    width = max(8, *map(len, rows))
    columns = [("name", f"S{width}"), *((column, "f8") for column in vars(next(iter(rows.values()))))]
    return np.array([(name, *vars(row).values()) for name, row in rows.items()], columns)


def _members(value: Any) -> Mapping[str, Any] | None:
    return vars(value) if is_dataclass(value) else value if isinstance(value, Mapping) else None


def _record(value: Any) -> Any:
    """Nested fields as one record, or None where one is absent or empty, which a record cannot hold."""
    members = _members(value)
    if members is None:
        return np.asarray(value) if value is not None and np.size(value) else None
    parts = {name: _record(member) for name, member in members.items()}
    if not parts or any(part is None for part in parts.values()):
        return None
    return np.array(tuple(parts.values()), [(name, part.dtype, part.shape) for name, part in parts.items()])


def _write_group(group: h5g.GroupID, members: Mapping[str, Any]) -> None:
    for name, value in members.items():
        if (record := _record(value)) is not None:
            _write(group, name, record)
        elif (inner := _members(value)) is not None:
            _write_group(h5g.create(group, name.encode()), inner)
        elif value is not None:
            _write(group, name, value)


def _write(parent: h5g.GroupID, name: str, array: Any) -> None:
    kind = h5t.py_create(array.dtype) if array.dtype.kind == "S" else _file_type(array.dtype)
    dataset = h5d.create(parent, name.encode(), kind, h5s.create_simple(array.shape), dcpl=_UNTIMED)
    dataset.write(h5s.ALL, h5s.ALL, np.asarray(array, order="C"), kind)


@lru_cache(maxsize=32)
def _file_type(dtype: np.dtype[Any]) -> h5t.TypeID:
    return h5t.py_create(dtype)


def _read(node: Any) -> Any:
    if isinstance(node, h5g.GroupID):
        return {name.decode(): _read(h5o.open(node, name)) for name in node}
    array = np.empty(node.shape, node.dtype)
    try:
        node.read(h5s.ALL, h5s.ALL, array, None if array.dtype.kind == "S" else _file_type(array.dtype))
    except OSError:
        _require_filters(node.get_create_plist())
        raise
    return _unpacked(array)


def _require_filters(properties: h5p.PropDCID) -> None:
    """We compress nothing, but a tool such as h5repack may have."""
    for number, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5z.filter_avail(number):
            raise InputError(
                f"is compressed with the HDF5 filter {name.decode(errors='replace') or number}, which is not "
                "installed here. Store it again without, as `h5repack -f NONE` does where the filter is."
            )


def _unpacked(array: Any) -> Any:
    if array.dtype.names:
        return {name: _unpacked(array[name]) for name in array.dtype.names}
    # A copy is aligned, which a record's field need not be.
    return array.copy() if array.ndim else array.item()
