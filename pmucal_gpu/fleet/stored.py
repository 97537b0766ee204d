"""What a folder holds of each line, kept in step with its archive.

A result is written to its own file first, and archived after. Whatever the archive lacks when a run starts,
after a kill or in a folder of the first release, it takes from those files before any is replaced.
"""

import json
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.fleet.folder import Catalogue, Folder, Listing, claimed, file_stems, last_catalogue
from pmucal_gpu.fleet.following import merged
from pmucal_gpu.fleet.job import failed_result
from pmucal_gpu.fleet.line_files import LineFiles, LineLabel, read_label
from pmucal_gpu.fleet.news import is_future, news_of_mark, news_of_night
from pmucal_gpu.report.overview import FleetRow
from pmucal_gpu.report.summary import csv_row, history_cells
from pmucal_gpu.result import Result
from pmucal_gpu.store.archive import Archive, opened_archive
from pmucal_gpu.store.codec import encode
from pmucal_gpu.store.files import write_whole
from pmucal_gpu.store.nights import History, LineState, News

# One file may be held by a viewer. This many in a row means that the disk is full or gone.
_MOST_FAILED_WRITES = 10
_COMMIT_EVERY_S = 10.0


@contextmanager
def opened_fleet(folder: Folder, lines: Sequence[Listing], progress: Progress) -> Iterator["StoredFleet"]:
    last = last_catalogue(folder)
    with claimed(folder):
        if not folder.archive.exists():
            _set_aside(folder.history)
        with opened_archive(folder.archive) as archive:
            stored = StoredFleet(folder, archive, lines, last)
            stored.take_over(progress)
            yield stored


def _set_aside(export: Path) -> None:
    """With its archive gone, an export is the only record of the earlier nights."""
    if export.is_file():
        export.rename(export.with_stem(f"{export.stem}-until-{time.strftime('%Y%m%dT%H%M%S')}"))


class StoredFleet:
    def __init__(
        self, folder: Folder, archive: Archive, lines: Sequence[Listing], last: Catalogue | None
    ) -> None:
        self.folder, self.archive, self.last_catalogue = folder, archive, last
        self.listings = {listing.name: listing for listing in lines}
        self.stems = file_stems(list(self.listings))
        self.labels: dict[str, LineLabel] = {}
        self.states = defaultdict(LineState, archive.states())
        # A run that was cut short lends its number to the next, which then tells the news of both.
        self.run: int = archive.note("finished_runs", 0) + 1
        # What this run made of a line, where that is not its stored result: a failure, or older data.
        self.unstored: dict[str, Result] = {}
        self._ever_listed = {listing.name: listing for listing in (*(last.lines if last else ()), *lines)}
        self._failed_writes = 0
        self._committed = time.monotonic()

    def take_over(self, progress: Progress) -> None:
        for done, name in enumerate(self.listings):
            progress("Reading stored lines", done, len(self.listings))
            self._read_back(name)
        if self.run == 1:
            # Lines that have left the manifest have a history too.
            for path in sorted({*self.folder.lines.glob("*.h5")} - {*map(self.result_path, self.labels)}):
                if (label := read_label(path)) and not self.states[label.name].archived:
                    self.archive_night(label, path)
        self.commit()

    def result_path(self, name: str) -> Path:
        return self.folder.result(self.stems[name])

    def page_path(self, name: str) -> Path:
        return self.folder.page(self.stems[name])

    def good_label(self, name: str) -> LineLabel | None:
        label = self.labels.get(name)
        return label if label and label.night else None

    def has_failed(self, name: str) -> bool:
        return not self.good_label(name) or (name in self.unstored and self.unstored[name].status == "failed")

    def history(self, name: str, most: int | None = None) -> History:
        state, label = self.states[name], self.good_label(name)
        marks = merged(state.marks, label.marks) if label and label.key != state.told else state.marks
        failure = state.failure if label else ""
        return History(nights=self.archive.nights(name, most), marks=marks, failure=failure)

    def store(self, files: LineFiles, *, newest: bool = True) -> None:
        """`newest` is false for a dated file that a later one follows."""
        label, name = files.label, files.label.name
        held = self.good_label(name)
        if not label.night:
            self._store_failure(files, newest)
        elif self._is_late(label):
            if self._put(label, self.result_path(name)):
                self.note_purpose()
            self.forget_page(name)
            if not label.date:
                self.unstored[name] = files.result()
        elif self._write(files):
            self.archive_night(label, self.result_path(name))
            if not held or (held.date == label.date and held.fingerprint.recipe != label.fingerprint.recipe):
                self.note_purpose()
        if time.monotonic() > self._committed + _COMMIT_EVERY_S:
            self.commit()

    def find_news(self, names: Iterable[str]) -> None:
        """Call it when the lines' results are final, and before they are replaced."""
        for name in names:
            label = self.good_label(name)
            if label and label.night and label.key != self.states[name].told:
                state, news = news_of_night(self.states[name], label, label.night, self.run)
                # A run that catches up on several nights tells a drift as it stands on the last.
                for before, now in zip(self.states[name].marks, state.marks, strict=False):
                    if before != now:
                        self.archive.revise_news(
                            self.run, news_of_mark(name, before), news_of_mark(name, now)
                        )
                self.update(name, **vars(state))
                self.tell(*news)
        self.commit()

    def note_purpose(self) -> None:
        """This run mends, fills in or changes something, and so need not bring any line newer data."""
        self.archive.set_note("run_with_purpose", self.run)

    def tell(self, *news: News) -> None:
        self.archive.put_news(self.run, time.time(), news)

    def update(self, name: str, **changes: Any) -> None:
        if (state := replace(self.states[name], **changes)) != self.states[name]:
            self.states[name] = state
            self.archive.put_state(name, state)

    def forget_page(self, name: str) -> None:
        """Missing pages are drawn at the end of a run."""
        with suppress(OSError):
            self.page_path(name).unlink()

    def commit(self) -> None:
        self.archive.commit()
        self._committed = time.monotonic()

    def row(self, label: LineLabel, path: Path) -> FleetRow:
        listing = self._ever_listed.get(label.name) or Listing(name=label.name)
        files = (f"{self.folder.lines.name}/{path.stem}{suffix}" for suffix in (".h5", ".html"))
        return FleetRow(**vars(listing), result_file=next(files), page=next(files), overview=label.overview)

    def _read_back(self, name: str) -> None:
        label = read_label(self.result_path(name))
        if label and label.name == name:
            self.labels[name] = label
            if label.key != self.states[name].archived:
                self.archive_night(label, self.result_path(name))

    def _is_late(self, label: LineLabel) -> bool:
        """Older data joins the history, and leaves the line's present result as it is."""
        held = self.good_label(label.name)
        if not held or not (old := held.night) or not (new := label.night) or not (old.dated and new.dated):
            return False
        return new.end_s < old.end_s and not new.replaced([old]) and not is_future(old.end_s, time.time())

    def _store_failure(self, files: LineFiles, newest: bool) -> None:
        label, name = files.label, files.label.name
        if label.date:
            failed_before, _ = self.archive.dates(name).get(label.date, (False, ""))
            if not newest and not failed_before:
                self.tell(News(line=name, code="failed", message=label.overview.verdict))
            self._put_date(label)
        if newest:
            self.unstored[name] = files.result()
            if not self.good_label(name):
                self._write(files)

    def _write(self, files: LineFiles) -> bool:
        """In this order, a crash can leave a result with no page, but never beside another result's."""
        name = files.label.name
        self.forget_page(name)
        try:
            write_whole(self.result_path(name), files.image)
            if files.page:
                write_whole(self.page_path(name), files.page)
        except PmucalError as error:
            self._failed_writes += 1
            if self._failed_writes >= _MOST_FAILED_WRITES:
                raise PmucalError(
                    f"{error} Finished lines are kept; run the command again to go on."
                ) from None
            lost = files.result()
            self.unstored[name] = failed_result(str(error), lost.reference, lost.source, lost.settings)
            self._read_back(name)
            return False
        self._failed_writes = 0
        self.labels[name] = files.label
        if files.label.night and not files.label.network and self.has_failed(name):
            del self.unstored[name]
        return True

    def archive_night(self, label: LineLabel, path: Path) -> None:
        if label.night:
            self._put(label, path)
            self.update(label.name, archived=label.key)

    def _put(self, label: LineLabel, path: Path) -> bool:
        assert label.night
        if label.date:
            self._put_date(label)
        cells = history_cells(self.row(label, path))
        return self.archive.put(label.name, label.night, csv_row(cells), len(cells))

    def _put_date(self, label: LineLabel) -> None:
        self.archive.put_date(label.name, label.date, not label.night, json.dumps(encode(label.fingerprint)))
