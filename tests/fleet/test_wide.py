"""Lines that lie side by side in one export."""

from collections import Counter
from types import SimpleNamespace

import polars as pl
import psutil
import pytest

from benchmarks.fleet import write_wide
from pmucal_gpu import Settings, Source, calibrate_fleet
from pmucal_gpu.checks import read_recording
from pmucal_gpu.fleet.manifest import read_manifest
from pmucal_gpu.io import sharing
from pmucal_gpu.io.formats import delimited, parsed
from pmucal_gpu.io.sharing import SharedFiles
from tests.fleet.fleets import read_rows, write_rows


@pytest.fixture
def wide(manifest):
    return write_wide(manifest, 3)


@pytest.fixture
def work(monkeypatch):
    """How often a file is opened as a table, and how often all its lines are gone through."""
    counts, open_table, lines = Counter(), sharing.open_table, delimited.DelimitedTable._lines
    monkeypatch.setattr(sharing, "open_table", lambda *given: counts.update(["open"]) or open_table(*given))
    monkeypatch.setattr(
        delimited.DelimitedTable, "_lines", lambda table: counts.update(["pass"]) or lines(table)
    )
    return counts


def read_in_turns(wide, shared):
    files, found = SharedFiles(), []
    for turn, entry in enumerate(read_manifest(wide, Settings(), network=False)):
        with files.serving(turn, {entry.source.file: 2} if shared else {}):
            own = read_recording(entry.source, entry.line)
        found.append((own.store.time_ns.tolist(), own.store.phasors.tolist(), own.dropped, own.findings))
    return found


@pytest.mark.parametrize("workers", [None, 2])
def test_a_wide_export_gives_what_its_lines_own_files_do(manifest, wide, tmp_path, work, workers):
    rows = read_rows(wide)
    write_rows(wide, [rows[0], rows[1] | {"name": "lost", "sending": "nowhere"}, *rows[1:]])
    fleet = calibrate_fleet(wide, tmp_path / "wide", workers=workers)
    assert work == ({} if workers else {"open": 1, "pass": 1})
    assert not [file for file in psutil.Process().open_files() if "pmucal-" in file.path]
    assert fleet.failed == ("lost",)
    for name, alone in calibrate_fleet(manifest, tmp_path / "own").lines.items():
        assert (fleet.lines[name].frames, fleet.lines[name].estimate.line) == (
            alone.frames,
            alone.estimate.line,
        )
    assert calibrate_fleet(wide, tmp_path / "wide").resumed == 3


@pytest.mark.parametrize("room", [True, False])
def test_flaws_in_a_shared_export_fall_on_their_own_lines(wide, monkeypatch, work, room):
    export = wide.with_name("export3.csv")
    table = pl.read_csv(export, infer_schema=False).with_columns(**{"PMU2S Status": pl.lit("0000")})
    table[150, "PMU1R V1 mag (kv)"], table[20, "PMU0S I1 ang (deg)"] = "19x9", None
    table[7, "PMU2S Status"] = "C000"
    lines = table.write_csv().splitlines()
    lines[90] += ",5"
    export.write_text("\n".join(lines))
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(parsed, "_JOINED_ROWS", 64)
    if not room:
        monkeypatch.setattr(parsed.shutil, "disk_usage", lambda _: SimpleNamespace(free=5000))
    found = read_in_turns(wide, shared=True)
    assert work["pass"] == (1 if room else 4)
    assert found == read_in_turns(wide, shared=False)
    assert [dropped for _, _, dropped, _ in found] == [
        {"missing": 1, "unreadable": 1},
        {"unreadable": 2},
        {"status_bad_data": 1, "unreadable": 1},
    ]


def test_an_export_that_changes_during_a_run_is_read_anew(wide):
    export, files = wide.with_name("export3.csv"), SharedFiles()
    line = read_manifest(wide, Settings(), network=False)[0].line
    for turn, frames in enumerate([200, 120]):
        pl.read_csv(export).head(frames).write_csv(export)
        with files.serving(turn, {str(export): 1}):
            source = Source(file=str(export), sending="PMU0S", receiving="PMU0R")
            assert len(read_recording(source, line)) == frames
