"""A fleet's nights in one SQLite file. docs/history.md has the layout.

A run adds a few rows to hundreds of thousands, so nothing here reads or writes them all.
"""

import json
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from pmucal_gpu.common.atomic import replacing
from pmucal_gpu.common.errors import InputError, PmucalError
from pmucal_gpu.store.codec import decode, encode
from pmucal_gpu.store.document import check_format
from pmucal_gpu.store.files import refusing_damage
from pmucal_gpu.store.nights import LineState, News, Night

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"PMUC")
_WAIT_S = 30
_COPY_BYTES = 1 << 20
# Large pages keep a line's nights together and inside the tree. The default rollback journal, unlike a
# write-ahead log, also works on a network share.
_SCHEMA = f"""
PRAGMA page_size = 16384;
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
CREATE TABLE nights (
    line TEXT, start_s REAL, end_s REAL, dated INTEGER, content TEXT, status TEXT, packed BLOB, record BLOB,
    PRIMARY KEY (line, start_s, end_s)
) WITHOUT ROWID;
CREATE TABLE csv_rows (start_s REAL, line TEXT, end_s REAL, bytes INTEGER, cells INTEGER, deflated BLOB);
CREATE INDEX csv_order ON csv_rows (start_s, line, end_s, bytes, cells);
CREATE TABLE dated_files (
    line TEXT, date TEXT, failed INTEGER, fingerprint TEXT, PRIMARY KEY (line, date)
) WITHOUT ROWID;
CREATE TABLE lines (line TEXT PRIMARY KEY, state TEXT);
CREATE TABLE news (run INTEGER, time_s REAL, item TEXT);
CREATE INDEX news_time ON news (time_s);
CREATE TABLE notes (name TEXT PRIMARY KEY, value TEXT);
COMMIT;
"""
_CAUSES = {
    sqlite3.SQLITE_FULL: "could not be written: No space left on device",
    sqlite3.SQLITE_IOERR: "could not be read or written: the disk is full or failing",
    sqlite3.SQLITE_BUSY: "is held by another program",
    sqlite3.SQLITE_READONLY: "could not be written: it or its folder is read-only",
    sqlite3.SQLITE_CANTOPEN: "could not be opened",
}
_DAMAGED = (
    "is not an archive of nights, or is damaged. Restore it from a backup, or move it away to start anew."
)


@contextmanager
def opened_archive(path: Path) -> Iterator["Archive"]:
    """What was not committed is undone on leaving, as it is after a kill."""
    try:
        with closing(sqlite3.connect(path, timeout=_WAIT_S)) as connection:
            yield Archive(path, connection)
    except (sqlite3.DatabaseError, zlib.error) as error:
        if cause := _CAUSES.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
            raise PmucalError(
                f"{path}: {cause}. Earlier nights are kept; run the command again to go on."
            ) from error
        raise InputError(f"{path}: {_DAMAGED}") from error


class Archive:
    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self._path, self._sql = path, connection.execute
        self.commit = connection.commit
        if not self._one("SELECT count(*) FROM sqlite_master"):
            connection.executescript(_SCHEMA)
        if self._one("PRAGMA application_id") != _APPLICATION_ID:
            raise InputError(f"{path}: {_DAMAGED}")
        with refusing_damage(path):
            check_format({"format": self._one("PRAGMA user_version")}, "archive", FORMAT)

    def nights(self, line: str, most: int | None = None) -> tuple[Night, ...]:
        """All, or the latest, oldest first."""
        query = "SELECT * FROM nights WHERE line = ? ORDER BY start_s DESC, end_s DESC LIMIT ?"
        return _nights(reversed(self._sql(query, (line, most or -1)).fetchall()))

    def put(self, line: str, night: Night, csv_row: bytes, cells: int) -> bool:
        """Store a night and its row of the export, in place of the same recording. True for new data."""
        query = "SELECT * FROM nights WHERE line = ? AND (end_s >= ? AND start_s <= ? OR content = ?)"
        near = _nights(self._sql(query, (line, night.start_s, night.end_s, night.content)))
        replaced = night.replaced(near)
        for old in (*replaced, night):
            for table in ("nights", "csv_rows"):
                where = "line = ? AND start_s = ? AND end_s = ?"
                self._sql(f"DELETE FROM {table} WHERE {where}", (line, old.start_s, old.end_s))
        self._sql("INSERT INTO nights VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (line, *vars(night).values()))
        row = night.start_s, line, night.end_s, len(csv_row), cells, zlib.compress(csv_row)
        self._sql("INSERT INTO csv_rows VALUES (?, ?, ?, ?, ?, ?)", row)
        starts = [each.start_s for each in (*replaced, night)]
        self.set_note("export_from_s", min(*starts, self.note("export_from_s", night.start_s)))
        return all(old.content != night.content for old in replaced)

    def dates(self, line: str) -> dict[str, tuple[bool, str]]:
        """The line's dated files that have been run: whether each failed, and its fingerprint."""
        rows = self._sql("SELECT date, failed, fingerprint FROM dated_files WHERE line = ?", (line,))
        return {date: (bool(failed), fingerprint) for date, failed, fingerprint in rows}

    def put_date(self, line: str, date: str, failed: bool, fingerprint: str) -> None:
        self._sql("REPLACE INTO dated_files VALUES (?, ?, ?, ?)", (line, date, failed, fingerprint))

    def states(self) -> dict[str, LineState]:
        rows = self._sql("SELECT line, state FROM lines").fetchall()
        with refusing_damage(self._path, "an archive of nights"):
            return {line: decode(LineState, json.loads(state)) for line, state in rows}

    def put_state(self, line: str, state: LineState) -> None:
        self._sql("REPLACE INTO lines VALUES (?, ?)", (line, json.dumps(encode(state))))

    def put_news(self, run: int, time_s: float, news: Iterable[News]) -> None:
        for item in news:
            self._sql("INSERT INTO news VALUES (?, ?, ?)", (run, time_s, json.dumps(encode(item))))

    def revise_news(self, run: int, told: News, revised: News) -> None:
        """Only if this run told it."""
        old, new = (json.dumps(encode(item)) for item in (told, revised))
        self._sql("UPDATE news SET item = ? WHERE run = ? AND item = ?", (new, run, old))

    def news(self, run: int, since_s: float) -> tuple[list[News], list[News]]:
        """That of one run, and that of the runs before it since a time, each in the order of telling."""
        query = "SELECT run, item FROM news WHERE run = ?1 OR run < ?1 AND time_s >= ?2 ORDER BY rowid"
        rows = self._sql(query, (run, since_s)).fetchall()
        with refusing_damage(self._path, "an archive of nights"):
            items = [(number, decode(News, json.loads(item))) for number, item in rows]
        return [item for n, item in items if n == run], [item for n, item in items if n < run]

    def note(self, name: str, default: Any = None) -> Any:
        text = self._one("SELECT max(value) FROM notes WHERE name = ?", name)
        return default if text in (None, "null") else json.loads(text)

    def set_note(self, name: str, value: Any) -> None:
        self._sql("REPLACE INTO notes VALUES (?, ?)", (name, json.dumps(value)))

    def export(self, path: Path, header: bytes, cells: int) -> None:
        """Write every night's row in the order of time, copying from the last export what has not changed."""
        start_s, kept = self.note("export_from_s"), 0
        if self.note("export") == _stamp(path, header):
            if start_s is None:
                return
            sizes = "SELECT total(bytes + max(? - cells, 0)) FROM csv_rows WHERE start_s < ?"
            kept = len(header) + int(self._one(sizes, cells, start_s))
        query = "SELECT cells, deflated FROM csv_rows WHERE start_s >= ? ORDER BY start_s, line, end_s"
        with replacing(path) as partial, partial.open("wb") as new:
            if kept:
                _copy_start(path, new, kept)
            else:
                new.write(header)
            for had, deflated in self._sql(query, (start_s if kept else float("-inf"),)):
                row = zlib.decompress(deflated)
                # Columns are only ever added at the end.
                new.write(row if had >= cells else row[:-2] + b"," * (cells - had) + b"\r\n")
        self.set_note("export", _stamp(path, header))
        self.set_note("export_from_s", None)
        self.commit()

    def _one(self, query: str, *arguments: Any) -> Any:
        return self._sql(query, arguments).fetchone()[0]


def _nights(rows: Iterable[Any]) -> tuple[Night, ...]:
    return tuple(Night(start, end, bool(dated), *rest) for _, start, end, dated, *rest in rows)


def _stamp(path: Path, header: bytes) -> list[int]:
    with suppress(OSError):
        stat = path.stat()
        return [zlib.crc32(header), stat.st_size, stat.st_mtime_ns]
    return []


def _copy_start(path: Path, new: BinaryIO, size: int) -> None:
    with path.open("rb") as old:
        for done in range(0, size, _COPY_BYTES):
            new.write(old.read(min(_COPY_BYTES, size - done)))
