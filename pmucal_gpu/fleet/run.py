"""A fleet from its manifest to its report."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.common.text import printable
from pmucal_gpu.fleet.catalogue import Catalogue, Listing, write_catalogue
from pmucal_gpu.fleet.folder import Folder, check_inputs_survive, claimed
from pmucal_gpu.fleet.job import Job, run_job
from pmucal_gpu.fleet.joint import NetworkStepError, revise_by_network, undo_revisions
from pmucal_gpu.fleet.ledger import Ledger
from pmucal_gpu.fleet.manifest import read_manifest
from pmucal_gpu.fleet.overview import draw_missing_pages, fleet_rows, write_index
from pmucal_gpu.fleet.stored import read_line
from pmucal_gpu.network.types import NetworkSummary
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.report.brief import FleetRow
from pmucal_gpu.report.fleet_page import fleet_text
from pmucal_gpu.report.summary import summary_csv
from pmucal_gpu.result import Result
from pmucal_gpu.scan import check_scan_settings
from pmucal_gpu.store.files import write_whole


@dataclass(frozen=True, kw_only=True)
class FleetResult:
    """Prints as an overview. `lines` reads each result from the folder when asked, without `details`."""

    lines: Mapping[str, Result]
    failed: tuple[str, ...]
    # How many lines an earlier run had finished.
    resumed: int
    network: NetworkSummary | None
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

    A line that fails gets the status `failed`, and the rest go on. `workers` starts processes, so a script
    that passes it needs an `if __name__ == "__main__":` guard.
    """
    settings = settings or Settings()
    _check_choices(settings, workers, scheduler, network)
    manifest, folder = Path(manifest), Folder(Path(out).absolute())
    entries = read_manifest(manifest, settings, network=network)
    ledger = Ledger(folder, entries)
    recordings = (name for entry in entries for name in (entry.source.file, entry.source.file_r) if name)
    check_inputs_survive(folder, ledger.stems.values(), [manifest, *recordings])
    with claimed(folder):
        jobs = [Job(entry, draw=not network) for entry in ledger.resume(progress)]
        if jobs:
            _calibrate(jobs, ledger, workers, scheduler, progress)
        listings = tuple(Listing(name=e.name, from_bus=e.from_bus, to_bus=e.to_bus) for e in entries)
        catalogue = Catalogue(manifest=str(manifest), lines=listings)
        try:
            catalogue = (revise_by_network if network else undo_revisions)(ledger, catalogue, progress)
        except NetworkStepError:
            _publish(ledger, undo_revisions(ledger, catalogue, progress), progress)
            raise
        rows = _publish(ledger, catalogue, progress)
    shown = Folder(Path(out))
    files = printable(f"Report: {shown.index}\nTable:  {shown.summary}")
    return FleetResult(
        lines=_StoredLines(folder, ledger.stems, ledger.unstored),
        failed=tuple(row.name for row in rows if row.brief.status == "failed"),
        resumed=len(entries) - len(jobs),
        network=catalogue.network,
        _text=f"{fleet_text(rows, catalogue.network)}\n{files}",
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
        check_scan_settings(settings)


def _calibrate(
    jobs: list[Job], ledger: Ledger, workers: int | None, scheduler: str | None, progress: Progress
) -> None:
    if workers or scheduler:
        from pmucal_gpu.fleet.cluster import run_on_dask

        parcels = run_on_dask(jobs, workers=workers, scheduler=scheduler, scratch=ledger.folder.scratch)
    else:
        parcels = (run_job(job) for job in jobs)
    with closing(parcels):
        for parcel in parcels:
            ledger.record(parcel)
            progress("Calibrating lines", len(ledger.receipts), len(ledger.entries))


def _publish(ledger: Ledger, catalogue: Catalogue, progress: Progress) -> list[FleetRow]:
    folder = ledger.folder
    write_catalogue(folder, catalogue)
    stored = {name: stem for name, stem in ledger.stems.items() if name not in ledger.unstored}
    draw_missing_pages(folder, stored, progress)
    rows = fleet_rows(folder, catalogue, ledger.receipts, ledger.unstored)
    write_index(folder, catalogue, rows)
    # Last, because it is the file most likely to be open in a spreadsheet.
    write_whole(folder.summary, summary_csv(rows))
    return rows


@dataclass(frozen=True, eq=False, repr=False)
class _StoredLines(Mapping[str, Result]):
    folder: Folder
    stems: dict[str, str]
    unstored: dict[str, Result]

    def __getitem__(self, name: str) -> Result:
        return self.unstored.get(name) or read_line(self.folder, self.stems[name], details=())

    def __iter__(self) -> Iterator[str]:
        return iter(self.stems)

    def __len__(self) -> int:
        return len(self.stems)

    def __repr__(self) -> str:
        return f"<{len(self)} results in {self.folder.root}>"
