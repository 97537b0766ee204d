"""Whether a stored line was made from today's inputs and settings."""

import hashlib
import json
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.fleet.manifest import Entry
from pmucal_gpu.io import input_files
from pmucal_gpu.store.codec import encode
from pmucal_gpu.version import VERSION


@dataclass(frozen=True, kw_only=True)
class Fingerprint:
    """Hashes of the row with its settings, of the files' sizes and times, and of their bytes."""

    recipe: str = ""
    stamps: str = ""
    content: str = ""


def take_fingerprint(entry: Entry) -> Fingerprint:
    """Call it before the files are read, so that a change during the run shows in the next one."""
    try:
        files = input_files(entry.source)
        return Fingerprint(recipe=_recipe(entry), stamps=_stamps(files), content=_content(files))
    except (OSError, ValueError, PmucalError):
        # Matches nothing. The reader is about to meet the same fault, and explains it better.
        return Fingerprint()


def is_current(stored: Fingerprint, entry: Entry) -> bool:
    return stored.recipe == _recipe(entry) and has_same_data(stored, entry)


def has_same_data(stored: Fingerprint, entry: Entry) -> bool:
    """Files are read only where their stamps have changed, as after a copy or a fresh export."""
    try:
        files = input_files(entry.source)
        return stored.stamps == _stamps(files) or stored.content == _content(files)
    except (OSError, PmucalError):
        return False


def hashed(*values: Any) -> str:
    return hashlib.sha256(json.dumps(encode(values)).encode()).hexdigest()[:32]


def _recipe(entry: Entry) -> str:
    # Verdicts name the buses.
    return hashed(VERSION, entry.name, entry.source, entry.line, entry.settings, entry.from_bus, entry.to_bus)


def _stamp(file: Path) -> tuple[str, int, int, int]:
    # The change time catches a tool that rewrites a file and then puts its old date back.
    stat = file.stat()
    return str(file), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def _stamps(files: list[Path]) -> str:
    return hashed([_stamp(file) for file in files])


def _content(files: list[Path]) -> str:
    return hashed([_digest(file, _stamp(file)) for file in files])


@lru_cache(maxsize=1024)
def _digest(file: Path, stamp: object) -> str:
    """Remembered under the file's stamp, since every line of a fleet may name one wide export."""
    if not file.is_file():
        raise OSError("a pipe or a device cannot be read twice")
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
