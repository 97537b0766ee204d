"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pmucal_gpu.common.errors import InputError, PmucalError, cause_of

PARTIAL_SUFFIX = ".partial"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path beside `path` to write to, and rename it over `path` once it is on disk.

    The old file survives a crash or a full disk, and a viewer that holds it open keeps its copy.
    """
    partial = _partial_beside(path)
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise PmucalError(f"{path}: could not be written: {cause_of(error)}.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def check_output(path: Path, inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would replace an input."""
    try:
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device; name an ordinary file.")
        if path.exists() and any(os.path.exists(name) and path.samefile(name) for name in inputs):  # noqa: PTH110
            raise InputError(f"{path}: is an input of this command; name another file for the output.")
        # Permissions say nothing of a read-only or full disk. Only a write does.
        trial = _partial_beside(path)
        try:
            trial.write_bytes(b"\0")
        finally:
            with suppress(OSError):
                trial.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {cause_of(error)}.") from None


def _partial_beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(6)}{PARTIAL_SUFFIX}")
