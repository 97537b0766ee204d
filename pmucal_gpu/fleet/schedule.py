"""Which recordings a run has to calibrate, and in what order."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pmucal_gpu.common.progress import Progress
from pmucal_gpu.fleet.dates import DateFinder, dated_path, has_file, on_date
from pmucal_gpu.fleet.fingerprint import Fingerprint, has_same_data, is_current
from pmucal_gpu.fleet.job import Job
from pmucal_gpu.fleet.manifest import Entry
from pmucal_gpu.fleet.stored import StoredFleet
from pmucal_gpu.store.codec import decode

# An export may still grow, or be mended, in the days after its date. Older ones are not looked at again.
_DATES_WATCHED = 7


@dataclass(frozen=True, slots=True)
class Due:
    """A recording to calibrate. `date` is empty for a path that names none."""

    entry: Entry
    date: str
    # Whether it is the one that the line's present result should come from.
    newest: bool

    def job(self, network: bool) -> Job:
        entry = self.entry
        if self.date:
            entry = replace(entry, source=on_date(entry.source, self.date), date=self.date)
        return Job(entry, draw=self.newest and not network)


def plan_rounds(entries: Sequence[Entry], stored: StoredFleet, progress: Progress) -> list[list[Due]]:
    """A round for each date that has work, oldest first. Paths that name no date go in the last."""
    finder, rounds = DateFinder(), defaultdict(list)
    for done, entry in enumerate(entries):
        progress("Checking stored lines", done, len(entries))
        path = dated_path(entry.source)
        dues = _dated_dues(entry, path, finder, stored) if path else None
        if dues is None:
            dues = [] if _is_held(entry, stored) else [Due(entry, "", newest=True)]
        for due in dues:
            rounds[due.date].append(due)
    plain = rounds.pop("", [])
    *earlier, last = [rounds[date] for date in sorted(rounds)] or [[]]
    return [*earlier, last + plain]


def _is_held(entry: Entry, stored: StoredFleet) -> bool:
    label = stored.good_label(entry.name)
    return label is not None and is_current(label.fingerprint, entry)


def _dated_dues(entry: Entry, path: str, finder: DateFinder, stored: StoredFleet) -> list[Due] | None:
    """None if no date has a file."""
    candidates, seen = finder.candidates(path), stored.archive.dates(entry.name)
    newest = next((date for date in reversed(candidates) if has_file(path, date)), None)
    if newest is None:
        return None
    watched, label = sorted(seen)[-_DATES_WATCHED:], stored.good_label(entry.name)

    def is_due(date: str) -> bool:
        if date not in seen:
            return has_file(path, date)
        failed, text = seen[date]
        if not (failed or date in watched or date == newest) or not has_file(path, date):
            return False
        dated = replace(entry, source=on_date(entry.source, date))
        if date == newest and not (label and label.date > date):
            return not _is_held(dated, stored)
        fingerprint = decode(Fingerprint, json.loads(text))
        if failed:
            return date in watched or not is_current(fingerprint, dated)
        return not has_same_data(fingerprint, dated)

    return [Due(entry, date, date == newest) for date in candidates if is_due(date)]
