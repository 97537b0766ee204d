import shutil
from functools import cache

import pytest

from pmucal_gpu import calibrate_fleet, calibration
from pmucal_gpu.simulate.fleet import write_demo_fleet
from tests.fleet.fleets import outcome, read_rows, write_rows


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The manifest of a fleet that tests must leave as it is."""
    return write_demo_fleet(tmp_path_factory.mktemp("demo"), 24, frames=200, phases=1)


@pytest.fixture(scope="session")
def unbroken(demo):
    """What a run of the whole demonstration fleet leaves, when nothing disturbs it."""
    calibrate_fleet(demo, demo.parent / "unbroken")
    return outcome(demo.parent / "unbroken")


@pytest.fixture
def manifest(demo, tmp_path):
    """Three lines of the test's own."""
    rows = read_rows(demo)[:3]
    (tmp_path / "in" / "recordings").mkdir(parents=True)
    for row in rows:
        shutil.copy(demo.parent / row["file"], tmp_path / "in" / row["file"])
    return write_rows(tmp_path / "in" / "lines.csv", rows)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "deep" / "out"


@pytest.fixture
def calibrations(monkeypatch):
    """The files that get calibrated, in order."""
    files, calibrate = [], calibration.calibrate_at

    def counted(source, *arguments):
        files.append(source.file)
        return calibrate(source, *arguments)

    monkeypatch.setattr(calibration, "calibrate_at", counted)
    return files


@pytest.fixture
def remembering(monkeypatch):
    """For tests that run the same unchanged lines many times."""
    calibrate = calibration.calibrate_at
    once = cache(lambda source, line, settings, stations: calibrate(source, line, settings, dict(stations)))
    monkeypatch.setattr(calibration, "calibrate_at", lambda *given: once(*given[:3], tuple(given[3].items())))
