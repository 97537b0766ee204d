"""A fleet's folder as other commands and programs read it. Nothing here takes its lock."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.fleet.folder import Folder, file_stems, read_catalogue
from pmucal_gpu.fleet.job import failed_result
from pmucal_gpu.fleet.line_files import read_line
from pmucal_gpu.result import Result
from pmucal_gpu.store.archive import opened_archive
from pmucal_gpu.store.nights import History, LineState


@dataclass(frozen=True, eq=False, repr=False)
class StoredResults(Mapping[str, Result]):
    """Reads each result from the folder when asked, without `details`."""

    folder: Folder
    stems: dict[str, str]
    unstored: dict[str, Result] = field(default_factory=dict)
    # Why lines failed. The folder has their last good results, which must not pass for the latest.
    failures: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Result:
        result = self.unstored.get(name) or read_line(self.folder.result(self.stems[name]), details=())
        if name in self.failures:
            return failed_result(self.failures[name], result.reference, result.source, result.settings)
        return result

    def __iter__(self) -> Iterator[str]:
        return iter(self.stems)

    def __len__(self) -> int:
        return len(self.stems)

    def __repr__(self) -> str:
        return f"<{len(self)} results in {self.folder.root}>"


@dataclass(frozen=True)
class LastRun:
    lines: Mapping[str, Result]
    # The lines whose data lags the rest of the fleet's, and those that failed.
    stale: frozenset[str]


def read_fleet(out: str | os.PathLike[str]) -> LastRun:
    folder = Folder(Path(out))
    stems, states = _stems(folder), {}
    if folder.archive.is_file():
        with opened_archive(folder.archive) as archive:
            states = {name: state for name, state in archive.states().items() if name in stems}
    failures = {name: state.failure for name, state in states.items() if state.failure}
    lagging = (name for name, state in states.items() if state.stale == "lagging")
    return LastRun(StoredResults(folder, stems, failures=failures), frozenset((*failures, *lagging)))


def read_history(folder: Folder, name: str) -> History:
    if not folder.archive.is_file():
        return History()
    with opened_archive(folder.archive) as archive:
        state, nights = archive.states().get(name, LineState()), archive.nights(name)
        return History(nights=nights, marks=state.marks, failure=state.failure if nights else "")


def result_file(folder: Folder, name: str) -> Path:
    stems = _stems(folder)
    if name not in stems:
        raise InputError(f"{folder.root}: has no line named {name!r}. {folder.summary} lists them.")
    return folder.result(stems[name])


def _stems(folder: Folder) -> dict[str, str]:
    return file_stems([listing.name for listing in read_catalogue(folder).lines])
