"""The work on one line, wherever it runs."""

import threading
import time
import traceback
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from pmucal_gpu.common.errors import InputError, PmucalError, cause_of
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.fleet.dates import dated_path
from pmucal_gpu.fleet.fingerprint import take_fingerprint
from pmucal_gpu.fleet.following import follow, merged
from pmucal_gpu.fleet.line_files import LineFiles, Origin, label_of, pack
from pmucal_gpu.fleet.manifest import Entry
from pmucal_gpu.io import input_files
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.options.source import Source
from pmucal_gpu.result import FrameCounts, Result
from pmucal_gpu.store.nights import History
from pmucal_gpu.version import VERSION

if TYPE_CHECKING:
    from pmucal_gpu.io.sharing import SharedFiles

# A worker may have several threads, but the scan already uses every core that the process was given.
_ONE_AT_A_TIME = threading.Lock()
_BATCH_S = 0.5


@dataclass(frozen=True)
class Job:
    entry: Entry
    # False where the network step or a later night will replace the result.
    draw: bool
    # Added only as the job starts, since a whole fleet's would not fit in memory.
    history: History = field(default_factory=History)
    version: str = VERSION
    # Its place in the run; and for each of its files that other jobs read too, the last of their places.
    turn: int = 0
    shared: Mapping[str, int] = field(default_factory=dict)


def in_turns(jobs: Sequence[Job]) -> list[Job]:
    """Jobs on one file follow each other, so that a process reads it once and soon lets it go."""
    by_file: dict[str, list[Job]] = {}
    for job in jobs:
        by_file.setdefault(job.entry.source.file, []).append(job)
    ordered = list(chain.from_iterable(by_file.values()))
    names = [{*filter(None, (job.entry.source.file, job.entry.source.file_r))} for job in ordered]
    readers = Counter(chain.from_iterable(names))
    last = {name: turn for turn, own in enumerate(names) for name in own if readers[name] > 1}
    return [
        replace(job, turn=turn, shared={name: last[name] for name in own if name in last})
        for turn, (job, own) in enumerate(zip(ordered, names, strict=True))
    ]


@cache
def _shared_files() -> "SharedFiles":
    from pmucal_gpu.io.sharing import SharedFiles

    return SharedFiles()


def release_shared_files() -> None:
    """For a process that did not get the last job on a file."""
    if _shared_files.cache_info().currsize:
        _shared_files().clear()


def run_briefly(jobs: Sequence[Job]) -> list[LineFiles]:
    """The first of the jobs, and as many more as begin within half a second.

    A task on Dask costs a good part of what a short line does, so short lines share one.
    """
    done: list[LineFiles] = []
    with _ONE_AT_A_TIME:
        deadline = time.monotonic() + _BATCH_S
        for job in jobs:
            done.append(run_job(job))
            if time.monotonic() > deadline:
                break
    return done


def run_job(job: Job) -> LineFiles:
    """A line's failure is its result: it must not end the night's run."""
    from pmucal_gpu.calibration import calibrate_at

    if job.version != VERSION:
        raise PmucalError(f"a worker has pmucal-gpu {VERSION}, and this machine has {job.version}")
    entry = job.entry
    try:
        if path := dated_path(entry.source):
            raise InputError(f"{path}: no recording of any date is found there.")
        origin = _origin(entry)
        stations = {"s": entry.from_bus, "r": entry.to_bus}
        with _shared_files().serving(job.turn, job.shared):
            result = calibrate_at(entry.source, entry.line, entry.settings, stations)
        return _files(job, origin, result)
    except Exception as error:
        return failed_files(entry, explained(error))


def _files(job: Job, origin: Origin, own: Result) -> LineFiles:
    written_s = max(file.stat().st_mtime for file in input_files(job.entry.source))
    followed = follow(own, job.history, origin.fingerprint, origin.date, written_s)
    label = label_of(origin, followed.result, followed.night, followed.marks)
    if not job.draw or not label.night:
        return pack(label, followed.result, None)
    nights, marks = job.history.including(label.night), merged(job.history.marks, label.marks)
    return pack(label, followed.result, replace(job.history, nights=nights, marks=marks, failure=""))


def explained(error: Exception) -> str:
    if isinstance(error, PmucalError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The machine ran out of memory."
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {cause_of(error)}."
    place = traceback.extract_tb(error.__traceback__)[-1]
    return (
        "This is a fault in pmucal-gpu, not in the input. Please report it with the recording, and quote "
        f"{type(error).__name__} in {place.name}, {Path(place.filename).name} line {place.lineno}."
    )


def failed_result(reason: str, line: Line, source: Source | None, settings: Settings) -> Result:
    return Result(
        status="failed",
        verdict=reason,
        advice=("Mend the cause and run the same command again. Finished lines are not repeated.",),
        frames=FrameCounts(read=0, used=0, dropped={}),
        findings=(Finding("failed", reason),),
        reference=line,
        source=source,
        settings=settings,
        versions={"pmucal": VERSION},
    )


def failed_files(entry: Entry, reason: str) -> LineFiles:
    result = failed_result(reason, entry.line, entry.source, entry.settings)
    return pack(label_of(_origin(entry), result, None), result, None)


def _origin(entry: Entry) -> Origin:
    return Origin(name=entry.name, fingerprint=take_fingerprint(entry), date=entry.date)
