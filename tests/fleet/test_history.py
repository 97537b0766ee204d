"""Which recordings the archive holds, whatever the order in which they come."""

import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest

from pmucal_gpu import InputError, Settings, calibrate_fleet, load_result
from pmucal_gpu.cli import app
from pmucal_gpu.fleet import read_fleet
from tests.fleet.fleets import read_rows
from tests.fleet.nights import QUICK, Site
from tests.support import ROOT


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path, "a")


@pytest.mark.parametrize(
    ("exports", "kept"),
    [
        pytest.param([(1, 1), (2, 1), (2, 1)], [(1, 1), (2, 2)], id="the same again"),
        pytest.param([(1, 1), (3, 1), (2, 1)], [(1, 1), (2, 2), (3, 3)], id="late"),
        pytest.param([(1, 0.3), (1, 1), (1, 3)], [(1, 3)], id="growing"),
        pytest.param([(1, 1), (1, 0.9)], [(1, 1)], id="trimmed"),
        pytest.param([(1, 3), (2, 3), (3, 3)], [(1, 3), (2, 4), (3, 5)], id="rolling"),
        pytest.param([(1, 1), (2, 1), (1, 2)], [(1, 1), (1, 2), (2, 2)], id="covering several"),
        pytest.param([(1, 3), (2, 1)], [(1, 3), (2, 2)], id="a part of a longer one"),
    ],
)
def test_an_entry_for_each_recording(site, exports, kept):
    for night, days in exports:
        site.export(night, days=days)
        site.run()
    assert site.days("a") == kept


def test_the_export_has_the_summarys_columns_and_iso_dates(site):
    site.export(1, ir_ang=0.015)
    site.run()
    (row,) = read_rows(site.out / "history.csv")
    assert list(row)[:4] == ["name", "start", "end", "status"]
    assert row == site.summary()["a"]
    assert (row["start"], row["end"]) == ("2024-03-01T00:00:00Z", "2024-03-01T23:45:00Z")
    assert float(row["ir_ang_deg"]) == pytest.approx(0.859, abs=0.1)


def test_late_data_is_no_news_and_leaves_the_latest_on_show(site):
    for night in (2, 3):
        site.export(night)
        site.run()
    site.export(1, ir_ang=0.015)
    fleet = site.run()
    assert (fleet.news, fleet.lines["a"].status) == ((), "biased")
    assert "Older data of 1 line" in str(fleet)
    assert [row["status"] for row in read_rows(site.out / "history.csv")] == ["biased", "healthy", "healthy"]
    assert (site.summary()["a"]["end"][:10], read_fleet(site.out).lines["a"].status) == (
        "2024-03-03",
        "healthy",
    )


def test_a_clock_set_to_the_future_does_not_pin_the_result_or_make_others_stale(tmp_path):
    site = Site(tmp_path)
    site.export(1, "a")
    site.export(40_000, "b")
    assert site.news() == []
    site.export(2)
    site.run()
    assert site.summary()["b"]["end"][:10] == "2024-03-02"


def test_a_changed_reference_setting_or_network_replaces_the_entry_and_is_no_news(tmp_path):
    site = Site(tmp_path)
    for night in (1, 2):
        site.export(night)
        site.run()
    site.rows["a"]["x_ohm"] *= 1.04
    assert site.news() == site.news(network=True) == site.news() == []
    assert site.news(replace(QUICK, accuracy_class="0.5")) == []
    rows = [row for row in read_rows(site.out / "history.csv") if row["name"] == "a"]
    assert float(rows[1]["x_ohm_reference"]) / float(rows[0]["x_ohm_reference"]) == pytest.approx(1.04)
    assert len(rows) == 2


def test_undated_recordings_are_told_apart_by_their_bytes(site):
    for night, entries in ((1, 1), (2, 2), (2, 2), (1, 2), (3, 3)):
        site.export(night, dated=False)
        site.run()
        assert len(read_rows(site.out / "history.csv")) == entries
    assert (site.summary()["a"]["start"], site.summary()["a"]["end"]) == ("0", "85500")


def test_a_dropped_line_keeps_its_history_and_leaves_the_page(tmp_path):
    site = Site(tmp_path, ["kept", "dropped"])
    site.export(1)
    site.run()
    row = site.rows.pop("dropped")
    site.export(2)
    assert site.news() == []
    assert "dropped" not in (site.out / "index.html").read_text() + (site.out / "summary.csv").read_text()
    site.rows["dropped"] = row
    site.export(3)
    site.run()
    assert site.days("dropped") == [(1, 1), (3, 3)]


def test_a_folder_of_the_first_release_becomes_the_first_night(tmp_path):
    shutil.unpack_archive(ROOT / "tests/store/format_1/fleet.zip", tmp_path)
    out = tmp_path / "results"
    released = {row["name"]: row for row in read_rows(out / "summary.csv")}
    assert read_fleet(out).lines["B2-B4"].status == "ambiguous"
    # One line is dropped, one gets the next day's data, and one's export is missing.
    header, _, *rows = (tmp_path / "lines.csv").read_text().splitlines()
    (tmp_path / "lines.csv").write_text("\n".join([header, *rows]))
    (tmp_path / "recordings/B2-B4.csv").unlink()
    columns, *frames = (tmp_path / "recordings/B1-B3.csv").read_text().splitlines()
    later = [f"{int(frame[:10]) + 86400}{frame[10:]}" for frame in frames]
    (tmp_path / "recordings/B1-B3.csv").write_text("\n".join([columns, *later]))
    calibrate_fleet(tmp_path / "lines.csv", out, QUICK)

    *first, second = read_rows(out / "history.csv")
    assert [(row["name"], row["start"][:10]) for row in (*first, second)] == [
        *((name, "2024-03-05") for name in ("B1-B2", "B1-B3", "B2-B4")),
        ("B1-B3", "2024-03-06"),
    ]
    for row in first:
        assert {column: row[column] for column in released[row["name"]]} == released[row["name"]]
    assert list(read_rows(out / "summary.csv")[0])[: len(released["B1-B2"])] == list(released["B1-B2"])
    assert load_result(out / "lines/B2-B4.h5").status == "ambiguous"


@pytest.mark.parametrize("file", ["fleet.json", "history.sqlite"])
def test_a_folder_of_a_later_format_is_refused_and_left_alone(site, file):
    site.export(1)
    site.run()
    if file == "fleet.json":
        (site.out / file).write_text('{"format": 2, "lines": {}}')
    else:
        with closing(sqlite3.connect(site.out / file)) as archive:
            archive.execute("PRAGMA user_version = 2")
    before = {path: path.read_bytes() for path in site.out.rglob("*.*")}
    site.export(2)
    for action in (site.run, lambda: app(["report", str(site.out)]), lambda: read_fleet(site.out)):
        with pytest.raises(InputError, match=rf"{file}: is in \w+ format 2.*Upgrade"):
            action()
    assert {path: path.read_bytes() for path in site.out.rglob("*.*")} == before


def test_a_damaged_archive_is_refused_and_its_export_outlives_it(site):
    for night in (1, 2):
        site.export(night)
        site.run()
    export = (site.out / "history.csv").read_bytes()
    (site.out / "history.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(InputError, match=r"history\.sqlite: is not an archive of nights, or is damaged"):
        site.run()
    (site.out / "history.sqlite").unlink()
    site.run()
    assert site.days("a") == [(2, 2)]
    assert [path.read_bytes() for path in site.out.glob("history-until-*.csv")] == [export]


@pytest.mark.parametrize("method", ["refined", "paper"])
def test_offsets_are_not_printed_as_percentages(tmp_path, method):
    from pmucal_gpu.io import write_recording
    from pmucal_gpu.simulate.plain import Scenario, simulate

    site, scenario = Site(tmp_path, "a"), Scenario(frames=300, bias={"is_mag": 0.05}, bias_model="offset")
    recording = simulate(scenario)
    write_recording(recording, site.path("a", 1))
    site.run(Settings(method=method, bias_model="offset", alpha=0.2 if method == "refined" else 0))
    row, size_pu = site.summary()["a"], abs(recording.store.per_unit(scenario.reference)[2]).mean()
    assert float(row["is_mag_pu"]) == pytest.approx(0.05, rel=0.1)
    assert size_pu > 2
    if method == "paper":
        assert row["is_mag_pct"] == ""
    else:
        assert float(row["is_mag_pct"]) == pytest.approx(100 * 0.05 / size_pu, rel=0.25)
