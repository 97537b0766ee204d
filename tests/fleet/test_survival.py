"""Kills, full disks, locked files and second runs."""

import errno
import itertools
import os
import random
import shutil
import signal
import sqlite3
import time
from pathlib import Path

import pytest

from pmucal_gpu import PmucalError, calibrate_fleet, load_result
from pmucal_gpu.cli import app
from pmucal_gpu.store.archive import opened_archive
from tests.fleet.fleets import outcome, read_rows, running, stored, wait_until
from tests.fleet.nights import Site
from tests.support import pmucal


class PowerCut(BaseException):
    pass


def test_killed_at_random_points_and_resumed(demo, unbroken, out):
    rng = random.Random(1)
    for _ in range(3):
        goal = len(stored(out)) + rng.randint(1, 3)
        with running("pmucal_gpu", "fleet", demo, "--out", out) as run:
            wait_until(lambda goal=goal: len(stored(out)) >= goal)
            time.sleep(rng.uniform(0, 0.03))
            run.kill()
            assert run.wait() == -signal.SIGKILL
        assert all(load_result(path).estimate for path in stored(out))
    (out / "lines" / ".0123456789ab.partial").write_text("left by a kill")
    finished = len(stored(out))
    assert calibrate_fleet(demo, out).resumed == finished
    assert outcome(out) == unbroken


@pytest.mark.parametrize("network", [False, True])
def test_stopped_before_each_write_in_turn(manifest, tmp_path, monkeypatch, remembering, network):
    calibrate_fleet(manifest, tmp_path / "whole", network=network)
    expected, rename = outcome(tmp_path / "whole"), os.replace
    for allowed in itertools.count():
        writes = itertools.count()

        def failing(*paths, allowed=allowed, writes=writes):
            if next(writes) == allowed:
                raise PowerCut
            rename(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            try:
                calibrate_fleet(manifest, tmp_path / str(allowed), network=network)
                break
            except PowerCut:
                pass
        calibrate_fleet(manifest, tmp_path / str(allowed), network=network)
        assert outcome(tmp_path / str(allowed)) == expected
    assert allowed >= 9


def test_a_second_run_is_refused_while_the_first_goes_on(manifest, out):
    seconds = []

    def intrude(step, done, total):
        if step == "Calibrating lines" and not seconds:
            seconds.append(pmucal("fleet", manifest, "--out", out))

    assert not calibrate_fleet(manifest, out, progress=intrude).failed
    assert seconds[0].returncode == 2
    assert "another run is using this folder" in seconds[0].stderr


def test_a_full_disk_stops_the_run_and_loses_nothing(demo, unbroken, out, monkeypatch, remembering):
    write = Path.write_bytes

    def filling(path, content):
        if len(stored(out)) < 4:
            return write(path, content)
        write(path, content[:100])
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling)
        with pytest.raises(PmucalError, match=r"No space left on device.*run the command again"):
            calibrate_fleet(demo, out)
    assert not list(out.rglob("*.partial"))
    assert calibrate_fleet(demo, out).resumed == 4
    assert outcome(out) == unbroken


def held_as_on_windows(monkeypatch, name):
    rename = os.replace

    def refusing(source, target):
        if Path(target).name == name:
            raise PermissionError(errno.EACCES, "in use")
        rename(source, target)

    monkeypatch.setattr(os, "replace", refusing)


def test_a_result_that_cannot_be_replaced_fails_only_its_line(manifest, out, monkeypatch):
    held_as_on_windows(monkeypatch, "ELM-OAK.h5")
    fleet = calibrate_fleet(manifest, out)
    assert fleet.failed == ("ELM-OAK",)
    assert "ELM-OAK.h5: could not be written" in fleet.lines["ELM-OAK"].verdict
    assert "ELM-OAK.html" not in (out / "index.html").read_text()
    assert [row["result"] for row in read_rows(out / "summary.csv") if row["status"] == "failed"] == [""]


def test_a_summary_open_in_a_spreadsheet_costs_nothing_else(manifest, out, monkeypatch):
    held_as_on_windows(monkeypatch, "summary.csv")
    with pytest.raises(PmucalError, match=r"summary\.csv: could not be written"):
        calibrate_fleet(manifest, out)
    assert len(stored(out)) == 3
    assert (out / "index.html").exists()


@pytest.fixture
def site(tmp_path):
    """Two nights are stored, and the third, with a new fault, is waiting."""
    site = Site(tmp_path, "a")
    for night in (1, 2):
        site.export(night)
        site.run()
    site.export(3, ir_ang=0.015)
    return site


def on_connecting(monkeypatch, action):
    connect = sqlite3.connect

    def connecting(*arguments, **options):
        action(connection := connect(*arguments, **options))
        return connection

    monkeypatch.setattr(sqlite3, "connect", connecting)


def nights_in(out):
    with opened_archive(out / "history.sqlite") as archive:
        return archive.nights("a")


def test_killed_at_each_step_of_storing_a_night(site, monkeypatch, remembering):
    """A copy of the folder, taken between two steps, is what a kill at that moment would leave."""
    earlier, export = nights_in(site.out), (site.out / "history.csv").read_bytes()
    original, rename, copies = site.out, os.replace, {}

    def copy(*_):
        files = frozenset(path.read_bytes() for path in original.rglob("*.*"))
        if files not in copies:
            copies[files] = shutil.copytree(original, site.folder / str(len(copies)))

    with monkeypatch.context() as patch:
        # With so small a cache, SQLite writes into the archive before it commits.
        on_connecting(patch, lambda sql: (sql.execute("PRAGMA cache_size = 1"), sql.set_trace_callback(copy)))
        patch.setattr(os, "replace", lambda *paths: (copy(), rename(*paths), copy()))
        news = site.run().news
    expected = outcome(original)
    assert len(copies) > 15
    assert any((out / "history.sqlite-journal").exists() for out in copies.values())
    assert "new_fault" in [item.code for item in news]
    for site.out in copies.values():
        assert nights_in(site.out)[:2] == earlier
        assert (site.out / "history.csv").read_bytes().startswith(export)
        assert site.run().news == news
        assert outcome(site.out) == expected


def test_a_night_that_was_stored_but_never_archived_outlives_the_next(site, monkeypatch):
    def cut(step, done, total):
        if step == "Calibrating lines":
            raise PowerCut

    with pytest.raises(PowerCut):
        site.run(progress=cut)
    assert len(nights_in(site.out)) == 2
    site.export(4, ir_ang=0.015)
    assert ("a", "new_fault") in site.news()
    assert site.days("a") == [(night, night) for night in (1, 2, 3, 4)]


def test_an_archive_that_cannot_grow_loses_no_night(site, monkeypatch):
    with monkeypatch.context() as patch:
        on_connecting(patch, lambda connection: connection.execute("PRAGMA max_page_count = 1"))
        with pytest.raises(PmucalError, match=r"history\.sqlite: .*No space left.* Earlier nights are kept"):
            for night in range(3, 31):
                site.rows["a"]["from_bus"] = os.urandom(4000).hex()
                site.export(night)
                site.run()
    site.export(night + 1)
    site.run()
    assert site.days("a") == [(each, each) for each in range(1, night + 2)]


def test_ctrl_c_says_what_was_kept(manifest, out, monkeypatch, capsys):
    write = Path.write_bytes

    def interrupted(path, content):
        if len(stored(out)) == 2 and len(list(out.glob("lines/*.html"))) == 2:
            raise KeyboardInterrupt
        write(path, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", interrupted)
        assert app(["fleet", str(manifest), "--out", str(out)], standalone_mode=False) == 130
    assert (
        "Interrupted. 2 of this run's 3 recordings and all earlier nights are kept" in capsys.readouterr().err
    )
    assert calibrate_fleet(manifest, out).resumed == 2
