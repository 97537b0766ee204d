"""Saving and loading one result, as JSON or HDF5."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pmucal_gpu.common.atomic import replacing
from pmucal_gpu.common.errors import InputError, cause_of
from pmucal_gpu.result import Result
from pmucal_gpu.store.codec import DecodeError
from pmucal_gpu.store.document import LaterFormatError, result_from_dict, result_to_dict

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUFFIXES = (".h5", ".hdf5", ".json")
_LARGEST_JSON_BYTES = 256 << 20


def check_result_suffix(path: Path) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a result is stored as .h5 or .json; name a file that ends in one of them.")


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Store a result as HDF5 or JSON, by the suffix. Only HDF5 keeps the arrays behind the plots."""
    path = Path(path)
    check_result_suffix(path)
    if path.suffix.lower() == ".json":
        write_whole(path, (json.dumps(result_to_dict(result), indent=2) + "\n").encode())
    else:
        from pmucal_gpu.store.hdf5 import to_image

        write_whole(path, to_image(result))


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read what `save_result` wrote, or what `--json` printed."""
    path = Path(path)
    with refusing_damage(path):
        with path.open("rb") as stream:
            start = stream.read(len(_HDF5_SIGNATURE))
            if start != _HDF5_SIGNATURE:
                # Given bytes, json finds the encoding itself, the UTF-16 of a Windows shell included.
                return result_from_dict(json.loads(start + stream.read(_LARGEST_JSON_BYTES)))
        from pmucal_gpu.store.hdf5 import opened, read_result

        with opened(path) as file:
            return read_result(file)


def write_whole(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


@contextmanager
def refusing_damage(path: Path, kind: str = "a stored result") -> Iterator[None]:
    """Turn whatever a missing, foreign or damaged file raises into one clear error."""
    try:
        yield
    except InputError as error:
        raise (LaterFormatError if isinstance(error, LaterFormatError) else InputError)(
            f"{path}: {error}"
        ) from None
    except (OSError, ValueError, KeyError, TypeError, RuntimeError, OverflowError, MemoryError) as error:
        if isinstance(error, OSError) and error.filename:
            raise InputError(f"{path}: could not be read: {cause_of(error)}.") from None
        raise InputError(f"{path}: is not {kind}, or is damaged: {_damage(error)}.") from None


def _damage(error: Exception) -> str:
    if isinstance(error, DecodeError):
        return str(error)
    if isinstance(error, json.JSONDecodeError):
        return f"it is not JSON from line {error.lineno}, column {error.colno}"
    return "it is cut short, or its bytes are not those of JSON or HDF5"
