"""Manifests whose paths name a date."""

import itertools
from datetime import date

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pmucal_gpu import InputError
from pmucal_gpu.fleet.dates import DateFinder, has_file
from tests.fleet.fleets import outcome
from tests.fleet.nights import Site

PATHS = [
    "{name}_{date:%Y-%m-%d}.csv",
    "{date:%Y%m%d}{name}.csv",
    "{name}{date:%y%m%d}0000.csv",
    "{date:%Y/%m/%d}/{name}.csv",
    "{date:%Y}/{name}/{date:%j}.csv",
    "100%/{date:%d.%m.%Y}/{name} [x]_{date:%Y%m%d}.csv",
    "{date:%Y}/{date:%Y-%m}/pmu/{name}-{date:%d}.csv",
]
_FOLDERS = itertools.count()


@settings(max_examples=40)
@given(
    path=st.sampled_from(PATHS),
    wild=st.booleans(),
    days=st.lists(st.sets(st.dates(date(1999, 12, 1), date(2030, 1, 1)), max_size=4), min_size=2, max_size=2),
)
def test_exactly_the_dates_that_have_files_are_found(path, wild, days, tmp_path):
    folder, finder = tmp_path / str(next(_FOLDERS)), DateFinder()
    lines = dict(zip(("L12", "L7"), days, strict=True))
    for name, own in lines.items():
        for day in own:
            file = folder / path.format(name=name, date=day)
            file.parent.mkdir(parents=True, exist_ok=True)
            file.touch()
    for name, own in lines.items():
        pattern = f"{folder}/{path}".replace("{name}", name)
        pattern = pattern.replace(".csv", "*") if wild and "[" not in path else pattern
        found = [day for day in finder.candidates(pattern) if has_file(pattern, day)]
        assert found == sorted(day.isoformat() for day in own)


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, file="{date}/{name}.csv")


@pytest.mark.parametrize("network", [False, True])
def test_one_run_catches_up_as_if_it_had_run_each_night(site, network):
    told = []
    for night in (1, 2, 3):
        site.export(night)
        site.export(night, "a", ir_ang=0.015 * (night > 1))
        told += site.run(network=network).news
    nightly = outcome(site.out, news=False)
    site.out = site.folder / "at once"
    assert set(site.run(network=network).news) == set(told)
    assert ("a", "new_fault") in [(item.line, item.code) for item in told]
    assert outcome(site.out, news=False) == nightly


def test_a_run_that_catches_up_tells_a_drift_as_it_stands_on_the_last_night(tmp_path):
    site = Site(tmp_path, "a", file="{date}/{name}.csv")
    for night in range(1, 8):
        site.export(night, vs_mag=0.001 * night)
    (drift,) = (item for item in site.run().news if item.code == "drift")
    assert "drifted down by 0.60%" in drift.message


def test_only_what_the_archive_lacks_is_run(site, calibrations):
    def redone():
        calibrations.clear()
        site.run()
        return [file.removeprefix(f"{site.folder}/2024-03-") for file in calibrations]

    site.export(2)
    site.export(3, "a", days=0.5)
    assert redone() == ["02/a.csv", "02/b.csv", "03/a.csv"]
    assert redone() == []
    for night, names in ((1, "b"), (3, "a"), (4, "a")):
        site.export(night, names)
    assert redone() == ["01/b.csv", "03/a.csv", "04/a.csv"]
    assert (site.days("a"), site.days("b")) == ([(2, 2), (3, 3), (4, 4)], [(1, 1), (2, 2)])
    assert site.summary()["b"]["end"][:10] == "2024-03-02"
    site.rows["a"]["x_ohm"] += 1
    assert redone() == ["04/a.csv"]
    site.path("a", 4).unlink()
    assert redone() == []


def test_a_bad_night_is_told_once_and_costs_no_other(site):
    for night in (1, 2, 3):
        site.export(night)
    site.path("a", 2).write_bytes(bytes(range(256)))
    fleet = site.run()
    assert ([(item.line, item.code) for item in fleet.news], fleet.failed) == ([("a", "failed")], ())
    site.export(4)
    assert site.news() == []
    site.export(2, "a")
    site.run()
    assert site.days("a") == site.days("b") == [(night, night) for night in (1, 2, 3, 4)]


def test_undated_frames_take_the_date_of_their_path(site):
    for night in (1, 2):
        site.export(night, "a", dated=False)
    fleet = site.run()
    assert site.days("a") == [(1, 1), (2, 2)]
    assert fleet.lines["b"].verdict.endswith("{date}/b.csv: no recording of any date is found there.")


@pytest.mark.parametrize(
    ("path", "cause"), [("{date:%H}.csv", "got %H"), ("{date:%m%d}.csv", "needs its year")]
)
def test_a_date_that_cannot_be_read_back_is_refused(tmp_path, path, cause):
    with pytest.raises(InputError, match=f"line 2: file: .*{cause}"):
        Site(tmp_path, "a", path).run()
