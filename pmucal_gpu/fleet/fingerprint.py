"""Whether a stored line was made from today's inputs and settings."""

import hashlib
import json
from dataclasses import dataclass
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
    except (OSError, PmucalError):
        # Matches nothing. The reader is about to meet the same fault, and explains it better.
        return Fingerprint()


def is_current(stored: Fingerprint, entry: Entry) -> bool:
    """Files are read only where their stamps have changed, as after a copy or a fresh export."""
    if stored.recipe != _recipe(entry):
        return False
    try:
        files = input_files(entry.source)
        return stored.stamps == _stamps(files) or stored.content == _content(files)
    except (OSError, PmucalError):
        return False


def hashed(*values: Any) -> str:
    return hashlib.sha256(json.dumps(encode(values)).encode()).hexdigest()[:32]


def _recipe(entry: Entry) -> str:
    return hashed(VERSION, entry.name, entry.source, entry.line, entry.settings)


def _stamps(files: list[Path]) -> str:
    # The change time catches a tool that rewrites a file and then puts its old date back.
    stats = [(str(file), file.stat()) for file in files]
    return hashed([(name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats])


def _content(files: list[Path]) -> str:
    digests = []
    for file in files:
        if not file.is_file():
            raise OSError("a pipe or a device cannot be read twice")
        with file.open("rb") as stream:
            digests.append(hashlib.file_digest(stream, "sha256").hexdigest())
    return hashed(digests)
