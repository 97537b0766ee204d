"""What a year of nights adds to a night's run of 1,000 lines, in time and on disk.

Run it as `python -m benchmarks.history [LINES]`; it needs 3 GB of scratch space. A sample of lines is given
a year of nights, which are copies of a few real ones, and then runs its next night whole: planning, the
archive, the search for changes, news, history.csv and every page. Beside it, turn about, the same recordings
are only calibrated, stored and drawn. That gives the cost of each line. The archive is then filled to LINES
with copies of the sample, for its real size and for the costs that depend on that size.
"""

import shutil
import sqlite3
import statistics
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.fleet import note
from benchmarks.timing import check
from pmucal_gpu import (
    Result,
    Settings,
    calibrate,
    calibrate_fleet,
    calibration,
    changes,
    save_result,
    write_report,
)
from pmucal_gpu.common.progress import no_progress
from pmucal_gpu.fleet.dates import DateFinder, on_date
from pmucal_gpu.fleet.fingerprint import take_fingerprint
from pmucal_gpu.fleet.folder import Folder, Listing
from pmucal_gpu.fleet.following import follow
from pmucal_gpu.fleet.line_files import Origin, label_of
from pmucal_gpu.fleet.manifest import Entry, read_manifest
from pmucal_gpu.fleet.stored import opened_fleet
from pmucal_gpu.result import DAY_S
from pmucal_gpu.simulate.fleet import write_demo_fleet
from pmucal_gpu.store.nights import History

# Lines in the sample, by their phases: enough that a run's fixed costs are not taken for a line's.
SAMPLES = {1: 10, 3: 5}
NIGHTS = 365
# Real nights: the first are copied through the year, and the others are timed.
COPIED, TIMED = 3, 4


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def timed_apart(work: Callable[[], object]) -> Counter[str]:
    """Seconds in all and in two parts, so that the noise in calibration's time can be taken out."""
    spent: Counter[str] = Counter()

    def timing(module: object, name: str) -> Any:
        function = getattr(module, name)

        def timed(*arguments: object) -> object:
            began = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                spent.update({name: time.perf_counter() - began})

        return mock.patch.object(module, name, timed)

    with timing(calibration, "calibrate_at"), timing(changes, "follow_nights"):
        spent.update(whole=seconds(work))
    return spent


def store_a_year(entries: list[Entry], dates: list[str], recordings: Path, folder: Folder) -> None:
    """Before the first real night, with a dated folder for each, as a cron job would have left them."""
    own: dict[tuple[str, str], Result] = {
        (entry.name, day): calibrate(on_date(entry.source, day), entry.line)
        for entry in entries
        for day in dates[:COPIED]
    }
    listings = [Listing(name=e.name, from_bus=e.from_bus, to_bus=e.to_bus) for e in entries]
    with opened_fleet(folder, listings, no_progress) as stored:
        for back in range(NIGHTS - 1, 0, -1):
            day, real = str(date.fromisoformat(dates[0]) - timedelta(back)), back % COPIED
            (recordings / day).symlink_to(recordings / dates[real])
            for entry in entries:
                result, shift_s = own[entry.name, dates[real]], (back + real) * DAY_S
                assert result.span
                span = replace(
                    result.span, start_s=result.span.start_s - shift_s, end_s=result.span.end_s - shift_s
                )
                fingerprint = take_fingerprint(replace(entry, source=on_date(entry.source, day)))
                fingerprint = replace(fingerprint, content=f"{hash((entry.name, day)):032x}")
                night = follow(replace(result, span=span), History(), fingerprint, day, 0).night
                origin = Origin(name=entry.name, fingerprint=fingerprint, date=day)
                stored.archive_night(label_of(origin, result, night), stored.result_path(entry.name))
        stored.commit()


def fill(folder: Folder, copies: int) -> None:
    """A night at a time, so that the pages are as full as a year of runs leaves them."""
    with closing(sqlite3.connect(folder.archive)) as archive, archive:
        archive.execute("PRAGMA cache_size = -500000")
        archive.execute("CREATE TEMP TABLE copies (suffix TEXT)")
        archive.executemany("INSERT INTO copies VALUES (?)", [(f" {n}",) for n in range(copies)])
        for table, order in (("nights", "start_s"), ("csv_rows", "start_s"), ("dated_files", "date")):
            names = [row[1] for row in archive.execute(f"PRAGMA table_info({table})")]
            cells = ", ".join("line || suffix" if name == "line" else name for name in names)
            archive.execute(f"CREATE TEMP TABLE sample AS SELECT * FROM {table} ORDER BY {order}")
            archive.execute(f"INSERT INTO {table} SELECT {cells} FROM sample CROSS JOIN copies")
            archive.execute("DROP TABLE sample")
    folder.history.unlink()


def without_history(entries: list[Entry], day: str, scratch: Path) -> None:
    for entry in entries:
        entry = replace(entry, source=on_date(entry.source, day))
        take_fingerprint(entry)
        result = calibrate(entry.source, entry.line)
        save_result(result, scratch / "result.h5")
        write_report(result, scratch / "result.html")


def measure(lines: int, phases: int, scratch: Path) -> bool:
    sample = SAMPLES[phases]
    manifest = write_demo_fleet(scratch, sample, nights=COPIED + TIMED, phases=phases)
    entries, folder = read_manifest(manifest, Settings()), Folder(scratch / "results")
    recordings, dates = scratch / "recordings", DateFinder().candidates(entries[0].source.file)
    store_a_year(entries, dates, recordings, folder)
    for day in dates[COPIED:]:
        shutil.move(recordings / day, scratch / day)
    calibrate_fleet(manifest, folder.root)

    def night(day: str) -> tuple[float, float, float]:
        """Seconds a line: without a history, what that adds, and the part of it that seeks changes."""
        shutil.move(scratch / day, recordings / day)
        full = timed_apart(lambda: calibrate_fleet(manifest, folder.root))
        bare = timed_apart(lambda: without_history(entries, day, scratch))
        added = (full["whole"] - full["calibrate_at"]) - (bare["whole"] - bare["calibrate_at"])
        return bare["whole"] / sample, added / sample, full["follow_nights"] / sample

    bare, each, search = map(statistics.median, zip(*map(night, dates[COPIED:-1]), strict=True))
    fill(folder, lines // sample - 1)
    anew = seconds(lambda: calibrate_fleet(manifest, folder.root))
    by_size = max(night(dates[-1])[1] - each, 0) * sample
    archive_gb, export_gb = (path.stat().st_size / 1e9 for path in (folder.archive, folder.history))
    print(f"{lines:,} lines of {'three phases' if phases == 3 else 'the positive sequence'}")
    note(f"a line: {1e3 * bare:.0f} ms without a history, and {1e3 * each:.1f} ms more with a year")
    note(f"of that, finding steps and drifts and revising the result takes {1e3 * search:.1f} ms")
    note(f"the archive's size adds {by_size:.1f} s a night; {anew:.0f} s to write history.csv anew")
    note(f"history.csv: {export_gb:.2f} GB")
    share = (each + by_size / lines) / bare
    return all(
        [
            check("share that the archive, its export and plots add", share - search / bare, at_most=0.25),
            check("the same with the search for changes", share, at_most=0.25),
            check("GB of archive for 1,000 lines and a year", archive_gb * 1000 / lines, at_most=2),
        ]
    )


def main(lines: int) -> bool:
    met = []
    for phases in (1, 3):
        with tempfile.TemporaryDirectory() as scratch:
            met.append(measure(lines, phases, Path(scratch)))
    return all(met)


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if sys.argv[1:] else 1000) else 1)
