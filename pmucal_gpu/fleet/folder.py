"""A fleet's output folder: where each file goes, and who may write there."""

import hashlib
import json
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import locket

from pmucal_gpu.common.atomic import PARTIAL_SUFFIX
from pmucal_gpu.common.errors import InputError, PmucalError, cause_of
from pmucal_gpu.network.types import NetworkSummary
from pmucal_gpu.store.codec import decode, encode
from pmucal_gpu.store.document import FORMAT, LaterFormatError, check_format
from pmucal_gpu.store.files import refusing_damage, write_whole

_PLAIN_NAME = re.compile(r"[A-Za-z0-9]([\w.-]{0,78}[A-Za-z0-9])?", re.ASCII)
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Folder:
    root: Path

    @property
    def lines(self) -> Path:
        return self.root / "lines"

    @property
    def index(self) -> Path:
        return self.root / "index.html"

    @property
    def summary(self) -> Path:
        return self.root / "summary.csv"

    @property
    def history(self) -> Path:
        return self.root / "history.csv"

    @property
    def archive(self) -> Path:
        return self.root / "history.sqlite"

    @property
    def catalogue(self) -> Path:
        return self.root / "fleet.json"

    @property
    def scratch(self) -> Path:
        return self.root / ".dask-scratch"

    def result(self, stem: str) -> Path:
        return self.lines / f"{stem}.h5"

    def page(self, stem: str) -> Path:
        return self.lines / f"{stem}.html"


@dataclass(frozen=True, kw_only=True)
class Listing:
    name: str
    from_bus: str = ""
    to_bus: str = ""


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    """`fleet.json`: the lines of the last finished run, and what the network step found."""

    format: int = FORMAT
    manifest: str
    lines: tuple[Listing, ...]
    network: NetworkSummary | None = None
    # The hash of all that went into the network step.
    network_inputs: str = ""


def write_catalogue(folder: Folder, catalogue: Catalogue) -> None:
    write_whole(folder.catalogue, json.dumps(encode(catalogue)).encode())


def read_catalogue(folder: Folder) -> Catalogue:
    if not folder.catalogue.is_file():
        raise InputError(f"{folder.root}: holds no finished fleet run. `pmucal fleet --out DIR` makes one.")
    with refusing_damage(folder.catalogue, "a fleet's list of lines"):
        document = json.loads(folder.catalogue.read_bytes())
        check_format(document, "fleet")
        return decode(Catalogue, document)


def last_catalogue(folder: Folder) -> Catalogue | None:
    """None where it is missing or damaged, since a run makes it again. That of a later release is refused."""
    try:
        return read_catalogue(folder)
    except LaterFormatError:
        raise
    except InputError:
        return None


def file_stems(names: Sequence[str]) -> dict[str, str]:
    """A file name for each line: its own where every file system takes that, else with a hash after a ~."""
    spellings = Counter(name.lower() for name in names)
    return {
        name: name if _is_plain(name) and spellings[name.lower()] == 1 else _hashed(name) for name in names
    }


def check_inputs_survive(folder: Folder, stems: Iterable[str], inputs: Iterable[str | Path]) -> None:
    """Refuse a folder in which an output would replace the manifest or a recording."""
    outputs = [folder.index, folder.summary, folder.history, folder.catalogue, *map(folder.result, stems)]
    names = {output.name: output for output in outputs}
    for path in map(Path, inputs):
        with suppress(OSError, ValueError):
            if path.name in names and path.samefile(names[path.name]):
                raise InputError(f"{path}: is an input, and the run would replace it. Choose another --out.")


@contextmanager
def claimed(folder: Folder) -> Iterator[None]:
    """Hold the folder for one run. The system drops the lock however the process ends."""
    lock = locket.lock_file(str(folder.root.absolute() / ".lock"), timeout=0)
    try:
        folder.lines.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except locket.LockError:
        raise InputError(
            f"{folder.root}: another run is using this folder. Wait for it to end, or choose another --out."
        ) from None
    except OSError as error:
        refused = isinstance(error, FileExistsError | NotADirectoryError | PermissionError)
        message = f"{folder.root}: cannot be the output folder: {cause_of(error)}."
        raise (InputError if refused else PmucalError)(message) from None
    try:
        _sweep(folder)
        yield
    finally:
        shutil.rmtree(folder.scratch, ignore_errors=True)
        lock.release()


def _sweep(folder: Folder) -> None:
    """Remove the half-written files of a run that was killed."""
    for place in (folder.root, folder.lines):
        for partial in place.glob(f".{'[0-9a-f]' * 12}{PARTIAL_SUFFIX}"):
            with suppress(OSError):
                partial.unlink()


def _is_plain(name: str) -> bool:
    return bool(_PLAIN_NAME.fullmatch(name)) and not _WINDOWS_DEVICE.fullmatch(name)


def _hashed(name: str) -> str:
    readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:60].strip("_") or "line"
    return f"{readable}~{hashlib.sha256(name.encode(errors='backslashreplace')).hexdigest()[:12]}"
