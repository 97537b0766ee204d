"""The files that a name stands for: one file, a folder of them, or a pattern."""

import glob
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.decoding import reading
from pmucal_gpu.options.source import Source

MOST_FILES = 100_000
MOST_BYTES = 1 << 40
COMTRADE_SUFFIXES = (".cfg", ".cff")
_TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".gz",
    ".parquet",
    ".pq",
    ".xlsx",
    ".xls",
    ".h5",
    ".hdf5",
    ".pcap",
    ".pcapng",
    ".cap",
    *COMTRADE_SUFFIXES,
)
# These may be notes beside the data, so a folder yields them only if it holds nothing better.
_LAST_RESORT_SUFFIXES = (".txt", ".dat", ".bin", ".raw", ".c37")


def input_files(source: Source) -> list[Path]:
    """Every file that a result depends on. A name that stands for no file is given back as it is."""
    files = []
    for name in filter(None, (source.file, source.file_r)):
        try:
            found = expand(name)
        except InputError:
            found = [Path(name)]
        files += found
        for path in found:
            if path.suffix.lower() == ".cfg":
                with suppress(InputError):
                    files.append(comtrade_samples(path))
    return files + ([Path(source.map)] if source.map else [])


def expand(name: str) -> list[Path]:
    """In the order of their names, with numbers counted as numbers."""
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not the name of a file.")
    path = Path(name)
    with reading(path):
        if path.is_dir():
            paths = _in_folder(path)
        elif path.exists() or not re.search(r"[*?\[]", name):
            paths = [path]
        else:
            matches = islice(glob.iglob(name, recursive=True), MOST_FILES + 1)  # noqa: PTH207
            paths = [path for path in map(Path, matches) if path.is_file()]
        if not paths:
            raise InputError(f"{name}: no recording is found there.")
        if len(paths) > MOST_FILES:
            raise InputError(f"{name}: stands for more than {MOST_FILES:,} files, which is the limit.")
        size = sum(path.stat().st_size for path in paths)
        if not paths[0].is_file():
            raise InputError(f"{name}: is a pipe or a device. Save the recording to a file first.")
        if size > MOST_BYTES:
            raise InputError(f"{name}: holds {size / MOST_BYTES:.1f} TB, and the limit is 1 TB.")
        return sorted({_record_of(path) for path in paths}, key=_natural_order)


def comtrade_samples(configuration: Path) -> Path:
    if samples := _sibling(configuration, ".dat"):
        return samples
    raise InputError(
        f"{configuration}: its samples are missing: there is no {configuration.stem}.dat beside it."
    )


def _in_folder(folder: Path) -> list[Path]:
    # Spreadsheets leave lock files that start with ~$.
    files = [path for path in folder.iterdir() if not path.name.startswith((".", "~$")) and path.is_file()]
    tables = [path for path in files if path.suffix.lower() in _TABLE_SUFFIXES]
    return tables or [path for path in files if path.suffix.lower() in _LAST_RESORT_SUFFIXES]


def _record_of(path: Path) -> Path:
    """Any file of a COMTRADE record stands for the record."""
    return (path.suffix.lower() in (".dat", ".hdr", ".inf") and _sibling(path, ".cfg")) or path


def _sibling(path: Path, suffix: str) -> Path | None:
    spellings = (path.with_suffix(spelling) for spelling in (suffix, suffix.upper(), suffix.title()))
    return next((sibling for sibling in spellings if sibling.is_file()), None)


def _natural_order(path: Path) -> list[str | int]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", str(path)))]
