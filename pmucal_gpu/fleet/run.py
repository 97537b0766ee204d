"""A fleet from its manifest to its report."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.common.text import counted, printable
from pmucal_gpu.fleet.folder import (
    Catalogue,
    Folder,
    Listing,
    check_inputs_survive,
    file_stems,
)
from pmucal_gpu.fleet.job import Job, in_turns, release_shared_files, run_job
from pmucal_gpu.fleet.joint import NetworkStepError, revise_by_network, undo_revisions
from pmucal_gpu.fleet.line_files import LineFiles
from pmucal_gpu.fleet.manifest import Entry, read_manifest
from pmucal_gpu.fleet.publish import Published, publish
from pmucal_gpu.fleet.reading import StoredResults
from pmucal_gpu.fleet.schedule import Due, plan_rounds
from pmucal_gpu.fleet.stored import StoredFleet, opened_fleet
from pmucal_gpu.network.types import NetworkSummary
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.report.fleet_page import fleet_text
from pmucal_gpu.result import Result
from pmucal_gpu.scan import check_scan_settings
from pmucal_gpu.store.nights import News

# Runs jobs, each after a function has added the line's history, and yields them as they finish.
Runner = Callable[[Sequence[Job], Callable[[Job], Job]], Iterator[LineFiles]]


@dataclass(frozen=True, kw_only=True)
class FleetResult:
    """Prints as an overview. `lines` reads each result from the folder when asked, without `details`."""

    lines: Mapping[str, Result]
    failed: tuple[str, ...]
    # How many lines an earlier run had finished.
    resumed: int
    network: NetworkSummary | None
    # What is new in this run, the most urgent first.
    news: tuple[News, ...] = ()
    stale: tuple[str, ...] = ()
    _text: str = field(repr=False)

    def __str__(self) -> str:
        return self._text


def calibrate_fleet(
    manifest: str | os.PathLike[str],
    out: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    network: bool = False,
    progress: Progress = no_progress,
) -> FleetResult:
    """Calibrate the manifest's lines into the folder `out`, skipping those that it already holds.

    Each recording joins its line's history there. A line that fails gets the status `failed`, and the rest
    go on. `workers` starts processes, so a script that passes it needs an `if __name__ == "__main__":` guard.
    """
    settings = settings or Settings()
    _check_choices(settings, workers, scheduler, network)
    manifest, folder = Path(manifest), Folder(Path(out).absolute())
    entries = read_manifest(manifest, settings, network=network)
    listings = tuple(Listing(name=e.name, from_bus=e.from_bus, to_bus=e.to_bus) for e in entries)
    recordings = (name for entry in entries for name in (entry.source.file, entry.source.file_r) if name)
    check_inputs_survive(folder, file_stems([e.name for e in entries]).values(), [manifest, *recordings])
    with opened_fleet(folder, listings, progress) as stored:
        rounds = plan_rounds(entries, stored, progress)
        run = _Run(stored, entries, Catalogue(manifest=str(manifest), lines=listings), network, progress)
        try:
            published = run.carry_out(rounds, _runner(rounds, workers, scheduler, folder))
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(run.what_is_kept(rounds))
            raise
    rows, shown = published.rows, Folder(Path(out))
    late = [name for name, result in stored.unstored.items() if result.status != "failed"]
    text = [
        fleet_text(rows, run.catalogue.network, published.news),
        *[f"Older data of {counted(len(late), 'line')} joined the history. The report shows the latest."]
        * bool(late),
        printable(f"Report: {shown.index}\nTable:  {shown.summary}\nNights: {shown.history}"),
    ]
    return FleetResult(
        lines=StoredResults(folder, stored.stems, stored.unstored),
        failed=tuple(row.name for row in rows if row.overview.status == "failed"),
        resumed=len(entries) - len({due.entry.name for dues in rounds for due in dues}),
        network=run.catalogue.network,
        news=tuple(published.news),
        stale=tuple(row.name for row in rows if row.stale),
        _text="\n".join(text),
    )


def _check_choices(settings: Settings, workers: int | None, scheduler: str | None, network: bool) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler joins one; give only one of them.")
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1; got {workers}.")
    if scheduler is not None and not scheduler.strip():
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    if network and settings.method == "paper":
        raise InputError("--network joins the estimates that only --method refined gives.")
    if scheduler is None:
        # Another cluster's workers may have the GPU that this machine lacks.
        check_scan_settings(settings, start_backend=not workers)


def _runner(
    rounds: list[list[Due]], workers: int | None, scheduler: str | None, folder: Folder
) -> AbstractContextManager[Runner]:
    largest = max(rounds, key=len)
    if not largest or not (workers or scheduler):
        return nullcontext(_run_here)
    from pmucal_gpu.fleet.cluster import dask_runner

    jobs = [due.job(network=False) for due in largest]
    return dask_runner(jobs, workers=workers, scheduler=scheduler, scratch=folder.scratch)


def _run_here(jobs: Sequence[Job], equip: Callable[[Job], Job]) -> Iterator[LineFiles]:
    try:
        yield from (run_job(equip(job)) for job in jobs)
    finally:
        release_shared_files()


@dataclass
class _Run:
    stored: StoredFleet
    entries: list[Entry]
    catalogue: Catalogue
    network: bool
    progress: Progress
    finished: int = 0
    failure: NetworkStepError | None = None

    def carry_out(self, rounds: list[list[Due]], runner: AbstractContextManager[Runner]) -> Published:
        """Each round is a night of its own, with its network step and its news."""
        total, last = sum(map(len, rounds)), self.stored.last_catalogue
        if last and bool(last.network) != self.network:
            self.stored.note_purpose()
        with runner as run:
            for dues in rounds:
                self._calibrate(dues, run, total)
                if dues is not rounds[-1]:
                    self._join()
        # The workers' memory is free again by now.
        self._join()
        published = publish(self.stored, self.catalogue, self.progress, finished=not self.failure)
        if self.failure:
            raise self.failure
        return published

    def what_is_kept(self, rounds: list[list[Due]]) -> str:
        return (
            f"{self.finished:,} of this run's {counted(sum(map(len, rounds)), 'recording')} and all earlier "
            f"nights are kept in {self.stored.folder.root}. Run the same command again to finish, and to "
            "bring the report up to date."
        )

    def _calibrate(self, dues: list[Due], run: Runner, total: int) -> None:
        stored, newest = self.stored, {due.entry.name: due.newest for due in dues}
        stored.find_news(newest)
        jobs = in_turns([due.job(self.network) for due in dues])
        for files in run(jobs, lambda job: replace(job, history=stored.history(job.entry.name))):
            stored.store(files, newest=newest[files.label.name])
            self.finished += 1
            self.progress("Calibrating lines", self.finished, total)
        stored.commit()

    def _join(self) -> None:
        self.catalogue = replace(self.catalogue, network=None, network_inputs="")
        try:
            if self.network:
                self.catalogue = revise_by_network(self.stored, self.entries, self.catalogue, self.progress)
                return
        except NetworkStepError as error:
            self.failure = error
        undo_revisions(self.stored, self.progress)
