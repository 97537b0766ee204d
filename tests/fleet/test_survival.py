"""Kills, full disks, locked files and second runs."""

import errno
import itertools
import os
import random
import signal
import time
from pathlib import Path

import pytest

from pmucal_gpu import PmucalError, calibrate_fleet, load_result
from tests.fleet.fleets import outcome, read_rows, running, stored, wait_until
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
    held_as_on_windows(monkeypatch, "B1-B2.h5")
    fleet = calibrate_fleet(manifest, out)
    assert fleet.failed == ("B1-B2",)
    assert "B1-B2.h5: could not be written" in fleet.lines["B1-B2"].verdict
    assert "B1-B2.html" not in (out / "index.html").read_text()
    assert [row["result"] for row in read_rows(out / "summary.csv") if row["status"] == "failed"] == [""]


def test_a_summary_open_in_a_spreadsheet_costs_nothing_else(manifest, out, monkeypatch):
    held_as_on_windows(monkeypatch, "summary.csv")
    with pytest.raises(PmucalError, match=r"summary\.csv: could not be written"):
        calibrate_fleet(manifest, out)
    assert len(stored(out)) == 3
    assert (out / "index.html").exists()
