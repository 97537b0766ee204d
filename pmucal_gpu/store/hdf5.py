"""A result as an HDF5 file. docs/storage.md has the layout.

Files are built in memory, so HDF5 never meets a full disk or another program's lock. The low-level h5py
calls are several times quicker than `create_dataset`, which counts in a fleet.
"""

import io
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py import h5d, h5g, h5o, h5p, h5s, h5t

from pmucal_gpu.result import Details, Result
from pmucal_gpu.store.codec import DecodeError, decode, field_types
from pmucal_gpu.store.document import FORMAT, result_from_dict, result_to_dict

_UNTIMED = h5p.create(h5p.DATASET_CREATE)
_UNTIMED.set_obj_track_times(False)


def to_image(result: Result, texts: Mapping[str, str] | None = None) -> bytes:
    """The bytes of a result's file, with further named `texts` beside the result."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=FORMAT, status=result.status)
        document = json.dumps(result_to_dict(result), separators=(",", ":"))
        contents = {"result": document, **(texts or {}), **_tables(result), "details": result.details}
        for name, value in contents.items():
            _write(file.id, name, value)
    return image.getvalue()


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def read_text(file: h5py.File, name: str) -> str | None:
    text = _read(h5o.open(file.id, name.encode())) if name.encode() in file.id else None
    return text if isinstance(text, str) else None


def read_result(file: h5py.File, details: Collection[str] | None = None, name: str = "result") -> Result:
    """`details` names the parts of `Details` to read; None reads all."""
    document = read_text(file, name)
    if document is None:
        raise DecodeError(f"{name}: is missing")
    result = result_from_dict(json.loads(document))
    paths = {part: f"details/{part}".encode() for part in field_types(Details)}
    wanted = {part: path for part, path in paths.items() if details is None or part in details}
    parts = {part: _read(h5o.open(file.id, path)) for part, path in wanted.items() if path in file.id}
    return replace(result, details=decode(Details, parts)) if parts else result


def _tables(result: Result) -> dict[str, Any]:
    """The values that most readers want, repeated from the document as records."""
    tables: dict[str, Any] = {}
    if result.estimate:
        tables["bias"] = {name: _record(vars(bias)) for name, bias in result.estimate.bias.items()}
        tables["line"] = {name: _record(vars(value)) for name, value in result.estimate.line.items()}
    if result.scan:
        tables["scan"] = {name: _record(getattr(result.scan, name)) for name in ("bias", "line_error_pct")}
    return tables


def _record(values: Mapping[str, float]) -> Any:
    return np.array(tuple(values.values()), dtype=[(name, "f8") for name in values])


def _write(parent: Any, name: str, value: Any) -> None:
    if value is None:
        return
    if is_dataclass(value) or isinstance(value, Mapping):
        group = h5g.create(parent, name.encode())
        for key, item in (value if isinstance(value, Mapping) else vars(value)).items():
            _write(group, key, item)
        return
    array = np.asarray(value.encode() if isinstance(value, str) else value, order="C")
    kind = _file_type(array.dtype)
    dataset = h5d.create(parent, name.encode(), kind, h5s.create_simple(array.shape), dcpl=_UNTIMED)
    dataset.write(h5s.ALL, h5s.ALL, array, kind)


def _file_type(dtype: np.dtype[Any]) -> Any:
    return h5t.py_create(dtype) if dtype.kind == "S" else _number_type(dtype)


@cache
def _number_type(dtype: np.dtype[Any]) -> Any:
    return h5t.py_create(dtype)


def _read(node: Any) -> Any:
    if isinstance(node, h5g.GroupID):
        return {name.decode(): _read(h5o.open(node, name)) for name in node}
    array = np.empty(node.shape, node.dtype)
    node.read(h5s.ALL, h5s.ALL, array)
    value = array if array.ndim else array.item()
    return value.decode() if isinstance(value, bytes) else value
