"""The work on one line, wherever it runs."""

import signal
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.fleet.fingerprint import Fingerprint, take_fingerprint
from pmucal_gpu.fleet.manifest import Entry
from pmucal_gpu.fleet.stored import Parcel, pack
from pmucal_gpu.result import FrameCounts, Result
from pmucal_gpu.version import VERSION

# A worker may have several threads, but the scan already uses every core that the process was given.
_ONE_AT_A_TIME = threading.Lock()
_BATCH_S = 0.5


@dataclass(frozen=True)
class Job:
    entry: Entry
    # False where the network step will revise the line, and draw it then.
    draw: bool
    version: str = VERSION


def dask_setup(worker: object) -> None:
    """Dask calls this as a local worker starts. Ctrl-C reaches workers too, but it is the run's to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def run_briefly(jobs: Sequence[Job]) -> list[Parcel]:
    """The first of the jobs, and as many more as begin within half a second.

    A task on Dask costs a good part of what a short line does, so short lines share one.
    """
    parcels: list[Parcel] = []
    with _ONE_AT_A_TIME:
        deadline = time.monotonic() + _BATCH_S
        for job in jobs:
            parcels.append(run_job(job))
            if time.monotonic() > deadline:
                break
    return parcels


def run_job(job: Job) -> Parcel:
    """A line's failure is its result: it must not end the night's run."""
    from pmucal_gpu.calibration import calibrate

    if job.version != VERSION:
        raise PmucalError(f"a worker has pmucal-gpu {VERSION}, and this machine has {job.version}")
    entry = job.entry
    try:
        fingerprint = take_fingerprint(entry)
        result = calibrate(entry.source, entry.line, entry.settings)
        return pack(entry.name, fingerprint, result, draw=job.draw)
    except PmucalError as error:
        return failed_parcel(entry, str(error))
    except Exception as error:
        return failed_parcel(entry, f"Unexpected {type(error).__name__}: {error}")


def failed_result(entry: Entry, reason: str) -> Result:
    return Result(
        status="failed",
        verdict=reason,
        advice=("Mend the cause and run the same command again. Finished lines are not repeated.",),
        frames=FrameCounts(read=0, used=0, dropped={}),
        findings=(Finding("failed", reason),),
        reference=entry.line,
        source=entry.source,
        settings=entry.settings,
        versions={"pmucal": VERSION},
    )


def failed_parcel(entry: Entry, reason: str) -> Parcel:
    """Its fingerprint matches nothing, so the next run tries the line again."""
    return pack(entry.name, Fingerprint(), failed_result(entry, reason))
