"""What a run says is new, and that it says it once."""

import json
import re
from dataclasses import replace

import pytest

from pmucal_gpu import PmucalError, load_result
from pmucal_gpu.cli import app
from pmucal_gpu.fleet import following, read_fleet
from pmucal_gpu.result import Change
from tests.fleet.fleets import read_rows
from tests.fleet.nights import BASE, MARCH_FIRST_S, QUICK, Site


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    site.export(1)
    assert site.news() == []
    return site


def of_faults(news):
    return [(item.line, item.code, item.channels) for item in news if item.code in ("new_fault", "cleared")]


def test_a_fault_is_news_when_it_comes_and_when_it_goes(site):
    told = []
    for night, bias in enumerate([0.015, 0.015, 0, 0, 0.015], 2):
        site.export(night)
        site.export(night, "a", ir_ang=bias)
        fleet = site.run()
        told.append(of_faults(fleet.news))
    came, went = [("a", "new_fault", ("ir_ang",))], [("a", "cleared", ("ir_ang",))]
    assert told == [came, [], went, [], came]
    assert re.match(r"News:\n  New fault  a: The CT at hub lags .* recording of 2024-03-06", str(fleet))
    page = (site.out / "index.html").read_text()
    assert page.index("New fault") < page.index("Told in the last week") < page.index("Of 2 lines")


def test_a_fault_of_the_first_recording_is_no_news_but_a_second_one_is(tmp_path):
    site = Site(tmp_path, "a")
    site.export(1, ir_ang=0.015)
    assert site.news() == site.news(replace(QUICK, accuracy_class="0.1")) == []
    site.export(2, ir_ang=0.015)
    assert site.news() == []
    site.export(3, ir_ang=0.015, is_mag=0.02)
    ((_, code, channels),) = of_faults(site.run().news)
    assert (code, "is_mag" in channels, "ir_ang" in channels) == ("new_fault", True, False)


def test_data_that_stops_fitting_a_line_is_news(tmp_path):
    site, told = Site(tmp_path, "a"), []
    for night, x_ohm in enumerate([1, 0.3, 0.3, 1], 1):
        site.rows["a"]["x_ohm"] = x_ohm * BASE.reference.x_ohm
        site.export(night)
        fleet = site.run()
        told.append((fleet.lines["a"].status, of_faults(fleet.news)))
    assert told == [
        ("healthy", []),
        ("model_mismatch", [("a", "new_fault", ())]),
        ("model_mismatch", []),
        ("healthy", [("a", "cleared", ())]),
    ]


def test_a_fault_that_a_looser_class_hides_has_not_cleared(site):
    site.export(2, vs_mag=0.012)
    assert len(of_faults(site.run().news)) == 2
    site.export(3, vs_mag=0.012)
    fleet = site.run(replace(QUICK, accuracy_class="1"))
    assert (fleet.lines["a"].status, of_faults(fleet.news)) == ("healthy", [])
    site.export(4, vs_mag=0.012)
    assert of_faults(site.run().news) == []


def test_a_failed_line_keeps_its_last_good_result(site, capsys):
    good = site.summary()["a"]
    site.export(2, "b")
    site.path("a", 2).unlink()
    with pytest.raises(PmucalError, match="1 of 2 lines failed"):
        app(["fleet", str(site.manifest()), "--out", str(site.out), "--grid", "3", "--json"])
    document = json.loads(capsys.readouterr().out)
    assert list(document)[:2] == ["format", "news"]
    (item,) = document["news"]
    assert item == {
        "line": "a",
        "code": "failed",
        "channels": [],
        "message": document["lines"]["a"]["verdict"],
    }
    assert (document["lines"]["a"]["status"], document["lines"]["a"]["estimate"]) == ("failed", None)

    assert load_result(site.out / "lines" / "a.h5").status == "healthy"
    row = site.summary()["a"]
    assert (row["status"], row["last_good_status"]) == ("failed", "healthy")
    assert (row["end"], row["x_ohm_estimate"]) == (good["end"], good["x_ohm_estimate"])
    assert re.search(r"Last good result, [\d,]+ days old", (site.out / "index.html").read_text())
    assert (read_fleet(site.out).lines["a"].status, read_fleet(site.out).stale) == ("failed", {"a"})

    site.export(3, "b")
    fleet = site.run()
    assert (fleet.news, fleet.failed) == ((), ("a",))
    site.export(4)
    fleet = site.run()
    assert (fleet.news, fleet.failed, site.days("a")) == ((), (), [(1, 1), (4, 4)])


@pytest.mark.parametrize("dated", [True, False])
def test_a_line_whose_export_stopped_is_stale(tmp_path, dated):
    site = Site(tmp_path)
    told = []
    for night, names in enumerate(["ab", "a", "a", "ab", "a"], 1):
        site.export(night, names, dated=dated)
        fleet = site.run()
        told.append(([(item.line, item.code) for item in fleet.news], fleet.stale))
    fresh, again = ([], ()), ([("b", "stale")], ("b",))
    assert told == [fresh, again, ([], ("b",)), fresh, again]
    assert "Of 2 lines, 1 has stale data" in str(fleet)
    assert read_fleet(site.out).stale == ({"b"} if dated else set())


def test_a_run_that_finds_nothing_new_says_so_once(site):
    # The exporter writes yesterday's frames again, in other bytes.
    site.path("a", 1).write_text(site.path("a", 1).read_text() + "\n")
    fleet = site.run()
    assert "Stale      a and b: No new data has arrived since the recording of 2024-03-01." in str(fleet)
    fleet = site.run()
    assert (fleet.news, fleet.stale) == ((), ("a", "b"))
    assert "healthy" not in str(fleet)
    assert not read_fleet(site.out).stale


def test_a_line_that_is_exported_less_often_is_not_stale_between_exports(site):
    for night in (4, 7):
        site.export(night)
        site.run()
    for night, stale in ((9, ()), (10, ("b",))):
        site.export(night, "a")
        assert site.run().stale == stale


def test_a_line_that_is_exported_for_three_hours_a_day_is_stale_only_when_it_misses_one(site):
    for night, names, stale in ((2, "b", ()), (3, "b", ()), (4, "", ("b",))):
        site.export(night, "a")
        for name in names:
            site.export(night, name, days=1 / 8)
        assert site.run().stale == stale


def test_a_change_is_told_once_however_often_it_is_found(tmp_path, monkeypatch):
    def change(kind, night, size):
        time_s = MARCH_FIRST_S + (night - 1) * 86400
        return Change(kind=kind, quantity="v_mag", channels=("vs_mag",), window=-1, size=size, time_s=time_s)

    site, told = Site(tmp_path, "a"), []
    found = {
        2: [change("step", 2, 0.01)],
        3: [change("step", 2, 0.011), change("step", 3, -0.01)],
        4: [change("step", 3, 0.01), change("drift", 2, 0.002)],
        5: [change("drift", 3, 0.003)],
        6: [change("step", 6, 0.01)],
    }
    for night in range(1, 7):
        monkeypatch.setattr(
            following, "_across_nights", lambda _, result, night=night: (b"", found.get(night, ()), result)
        )
        site.export(night)
        told.append([code for _, code in site.news()])
    assert told == [[], ["step"], ["step"], ["drift"], [], ["step"]]


def test_a_small_step_is_news_once_and_stays_in_the_history(tmp_path):
    site = Site(tmp_path, "a", "{date}/{name}.csv")
    for night in range(1, 7):
        site.export(night, vs_mag=0.003 * (night == 6))
    (step,) = (item for item in site.run().news if item.code != "new_fault")
    assert (step.code, "vs_mag" in step.channels) == ("step", True)
    site.export(7, vs_mag=0.003)
    assert site.news() == []
    assert [row["changes"] for row in read_rows(site.out / "history.csv")] == [*[""] * 5, step.message, ""]
