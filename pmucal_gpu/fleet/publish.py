"""The end of a run: which lines failed or went stale, and the files that speak of the whole fleet."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.fleet.folder import Catalogue, Folder, read_catalogue, write_catalogue
from pmucal_gpu.fleet.job import failed_result
from pmucal_gpu.fleet.line_files import page_of, read_line
from pmucal_gpu.fleet.news import by_urgency, lags, newest_of, stale_news
from pmucal_gpu.fleet.stored import StoredFleet, opened_fleet
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.report.fleet_page import fleet_page
from pmucal_gpu.report.overview import FleetRow, overview_of, ranked
from pmucal_gpu.report.summary import header_row, history_cells, summary_csv
from pmucal_gpu.report.trend import NIGHTS_SHOWN, trend_of
from pmucal_gpu.result import DAY_S
from pmucal_gpu.store.files import write_whole
from pmucal_gpu.store.nights import News, Staleness

_EARLIER_NEWS_S = 7 * DAY_S


@dataclass(frozen=True)
class Published:
    """Both in the order in which they need attention."""

    rows: list[FleetRow]
    news: list[News]


def publish(
    stored: StoredFleet, catalogue: Catalogue, progress: Progress, finished: bool = True
) -> Published:
    """The news of a run that is not `finished` is told again by the next."""
    folder = stored.folder
    stored.find_news(stored.listings)
    _note_failures(stored)
    _note_staleness(stored)
    stored.archive.set_note("drawn_run", stored.run)
    stored.commit()
    write_catalogue(folder, catalogue)
    published = _draw(stored, catalogue, stored.run, progress)
    # Last, because these are the files most likely to be open in a spreadsheet.
    columns = history_cells(published.rows[0])
    try:
        write_whole(folder.summary, summary_csv(published.rows))
    finally:
        stored.archive.export(folder.history, header_row(columns), len(columns))
    if finished:
        stored.archive.set_note("finished_runs", stored.run)
        stored.commit()
    return published


def redraw(folder: Folder, progress: Progress) -> None:
    """Draw the fleet's page, and each line's that is missing, from what is stored."""
    catalogue = read_catalogue(folder)
    with opened_fleet(folder, catalogue.lines, progress) as stored:
        if lost := [name for name in stored.listings if name not in stored.labels]:
            raise InputError(
                f"{stored.result_path(lost[0])}: is missing or damaged. Run `pmucal fleet` again."
            )
        _draw(stored, catalogue, stored.archive.note("drawn_run", 0), progress)


def _note_failures(stored: StoredFleet) -> None:
    for name in stored.listings:
        reason = stored.unstored[name].verdict if stored.has_failed(name) else ""
        before = stored.states[name]
        if reason and not before.failure:
            stored.tell(News(line=name, code="failed", message=reason))
        elif before.failure and not reason:
            stored.note_purpose()
        # A failed line's page states the age of its last good result.
        if reason or before.failure:
            stored.forget_page(name)
            stored.update(name, failure=reason)


def _note_staleness(stored: StoredFleet) -> None:
    """An undated line cannot lag, so it is stale when the others get a further night and it does not."""
    states = {name: stored.states[name] for name in stored.listings}
    nights = {name: label.night for name, label in stored.labels.items() if label.night}
    newest = newest_of(nights.values(), time.time())
    arrived = [state for state in states.values() if state.arrival_run == stored.run]
    idle = not arrived and stored.archive.note("run_with_purpose") != stored.run
    moved_on = any(state.end_s != state.first_end_s for state in arrived)
    for name, state in states.items():
        stale: Staleness = ""
        if (night := nights.get(name)) and not state.failure:
            if lags(night, (), newest) and lags(night, stored.archive.nights(name, NIGHTS_SHOWN), newest):
                stale = "lagging"
            elif state.arrival_run != stored.run and (idle or (moved_on and not night.dated)):
                stale = "waiting"
            if stale and (not state.stale or (state.stale, stale) == ("waiting", "lagging")):
                stored.tell(stale_news(name, stale, night, newest))
        stored.update(name, stale=stale)


def _draw(stored: StoredFleet, catalogue: Catalogue, run: int, progress: Progress) -> Published:
    missing = [name for name in stored.labels if not stored.page_path(name).exists()]
    for done, name in enumerate(missing):
        progress("Drawing pages", done, len(missing))
        result = read_line(stored.result_path(name))
        write_whole(stored.page_path(name), page_of(name, result, stored.history(name)))
    rows = ranked(_row(stored, name) for name in stored.listings)
    news, earlier = stored.archive.news(run, time.time() - _EARLIER_NEWS_S)
    news = by_urgency(item for item in news if item.line in stored.listings)
    # Whether a line has failed or is stale, its row says.
    earlier = [
        i for i in reversed(earlier) if i.line in stored.listings and i.code not in ("failed", "stale")
    ]
    page = fleet_page(Path(catalogue.manifest).name, rows, catalogue.network, news, earlier)
    write_whole(stored.folder.index, page)
    return Published(rows, news)


def _row(stored: StoredFleet, name: str) -> FleetRow:
    state, label = stored.states[name], stored.labels.get(name)
    if not label:
        overview = overview_of(stored.unstored[name])
        return FleetRow(**vars(stored.listings[name]), result_file="", page="", overview=overview)
    row, overview = stored.row(label, stored.result_path(name)), label.overview
    if not label.night:
        return row
    if state.failure:
        failed = failed_result(state.failure, overview.reference, None, Settings())
        overview = overview.after_failure(overview_of(failed))
    trend = trend_of(stored.history(name, NIGHTS_SHOWN), state.faults)
    return replace(
        row, overview=overview, stale=state.stale, age_s=time.time() - label.night.end_s, trend=trend
    )
