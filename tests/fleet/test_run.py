import json
import os
import shutil
from pathlib import Path

import pytest

from pmucal_gpu import InputError, Line, Settings, calibrate, calibrate_fleet, calibration, load_result
from pmucal_gpu.calibration import calibrate_at
from pmucal_gpu.io import write_recording
from pmucal_gpu.simulate.fleet import write_demo_fleet
from tests.fleet.fleets import HOSTILE_NAMES, outcome, read_rows, stored, write_rows
from tests.report.samples import BASE, stepping_recording
from tests.support import outside_data, pmucal

LINE_COLUMNS = ("kv", "r_ohm", "x_ohm", "b_us")


def test_a_line_gets_the_result_that_calibrate_gives(manifest, out):
    row = read_rows(manifest)[1]
    alone = calibrate(
        manifest.parent / row["file"], Line(**{name: float(row[name]) for name in LINE_COLUMNS})
    )
    fleet = calibrate_fleet(manifest, out)
    assert list(fleet.lines) == [row["name"] for row in read_rows(manifest)]
    estimate = fleet.lines[row["name"]].estimate
    assert (estimate.line, estimate.bias) == (alone.estimate.line, alone.estimate.bias)
    assert fleet.lines[row["name"]].terminals["r"].station == row["to_bus"]
    assert load_result(out / "lines" / f"{row['name']}.h5").details.summary is not None


def test_the_summary_finds_what_was_planted(demo, unbroken):
    truth = {row["name"]: row for row in read_rows(demo.parent / "truth.csv")}
    faulty = {name for name, row in truth.items() if row["faults"]}
    summary = read_rows(demo.parent / "unbroken" / "summary.csv")
    assert {row["name"] for row in summary[:4]} == faulty
    assert {row["status"] for row in summary[:4]} <= {"biased", "ambiguous"}
    assert {row["status"] for row in summary[4:]} == {"healthy"}
    edits = [(row, name) for row in summary[4:] for name in row["ems_changes"].split()]
    assert edits
    before = after = 0
    for row, name in edits:
        true = float(truth[row["name"]][name])
        assert float(row[f"{name}_low"]) < true < float(row[f"{name}_high"])
        before += abs(float(row[f"{name}_reference"]) / true - 1)
        after += abs(float(row[f"{name}_proposed"]) / true - 1)
    # Singly, a reference just outside its interval may be nearer the truth than the estimate is.
    assert after < before / 2
    assert all(f"lines/{name}.html" in unbroken for name in truth)


def test_no_ieee118_line_is_flagged(out):
    fleet = calibrate_fleet(outside_data("ieee118/lines.csv"), out)
    assert len(fleet.lines) == 10
    assert {result.status for result in fleet.lines.values()} <= {"healthy", "insufficient_data"}


def test_failed_lines_keep_their_reasons_and_are_tried_again(manifest, out, calibrations):
    absent, garbled, good = (manifest.parent / row["file"] for row in read_rows(manifest))
    absent.rename(manifest.parent / "away.csv")
    garbled.write_bytes(bytes(range(256)))
    fleet = calibrate_fleet(manifest, out)
    assert [result.status == "failed" for result in fleet.lines.values()] == [True, True, False]
    assert str(absent) in fleet.lines[absent.stem].verdict
    assert fleet.lines[garbled.stem].estimate is None
    assert set(fleet.failed) == {absent.stem, garbled.stem}

    (manifest.parent / "away.csv").rename(absent)
    calibrations.clear()
    assert calibrate_fleet(manifest, out).failed == (garbled.stem,)
    assert str(good) not in calibrations


def test_an_unforeseen_error_fails_only_its_line(manifest, out, monkeypatch):
    def fragile(source, *arguments):
        if source.file.endswith("ELM-OAK.csv"):
            raise MemoryError("no room")
        if source.file.endswith("OAK-ASH.csv"):
            raise ZeroDivisionError("a library's own words")
        return calibrate_at(source, *arguments)

    monkeypatch.setattr(calibration, "calibrate_at", fragile)
    fleet = calibrate_fleet(manifest, out)
    assert fleet.failed == ("ELM-OAK", "OAK-ASH")
    assert "a fault in pmucal-gpu" in fleet.lines["OAK-ASH"].verdict
    assert "own words" not in fleet.lines["OAK-ASH"].verdict
    assert "ran out of memory" in fleet.lines["ELM-OAK"].verdict


def test_resuming_redoes_exactly_what_changed(manifest, out, calibrations):
    rows = read_rows(manifest)
    files = [manifest.parent / row["file"] for row in rows]

    def redone(settings=None):
        calibrations.clear()
        fleet = calibrate_fleet(manifest, out, settings)
        assert fleet.resumed == len(fleet.lines) - len(calibrations)
        return list(map(Path, calibrations))

    assert redone() == files
    before = outcome(out, news=False)
    os.utime(files[0])
    assert redone() == []
    assert outcome(out, news=False) == before

    # The same size and date, and one other digit.
    stat, content = files[1].stat(), files[1].read_bytes().rstrip()
    files[1].write_bytes(files[1].read_bytes().replace(content, content[:-1] + bytes([content[-1] ^ 1])))
    os.utime(files[1], ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert redone() == [files[1]]

    rows[2]["x_ohm"] = "41"
    rows[0]["from_bus"] = "renamed"
    write_rows(manifest, rows[::-1])
    # Verdicts name the buses, so a renamed one is run again.
    assert redone() == [files[2], files[0]]
    assert "renamed" in (out / "summary.csv").read_text()

    write_rows(manifest, rows[:2])
    assert redone() == []
    assert len(read_rows(out / "summary.csv")) == 2
    assert redone(Settings(accuracy_class="0.5")) == files[:2]


def test_damaged_and_deleted_outputs_are_made_again(manifest, out, calibrations):
    calibrate_fleet(manifest, out)
    before = outcome(out)
    cut, blanked, kept = stored(out)
    os.truncate(cut, 30_000)
    blanked.write_bytes(blanked.read_bytes().replace(b'"estimate":', bytes(11)))
    for path in (kept.with_suffix(".html"), out / "index.html", out / "summary.csv", out / "fleet.json"):
        path.unlink()
    calibrations.clear()
    calibrate_fleet(manifest, out)
    assert {Path(file).stem for file in calibrations} == {cut.stem, blanked.stem}
    assert outcome(out) == before


def test_hostile_names_stay_text_and_inside_the_folder(manifest, out, tmp_path):
    row = read_rows(manifest)[0]
    row["x_ohm"] = "20"
    names = [*HOSTILE_NAMES, "\x1b[2Jwipe"]
    write_rows(manifest, [row | {"name": name} for name in names])
    before = set(tmp_path.rglob("*"))
    fleet = calibrate_fleet(manifest, out, Settings(method="paper", grid=5))

    assert list(fleet.lines) == names
    assert {path.parent for path in set(tmp_path.rglob("*")) - before - {out, out.parent}} == {
        out,
        out / "lines",
    }
    assert len(stored(out)) == len(names)
    escaped = {"=1+1": "'=1+1", "@SUM(A1)": "'@SUM(A1)", "\x1b[2Jwipe": "\\x1b[2Jwipe"}
    assert {row["name"] for row in read_rows(out / "summary.csv")} == {escaped.get(n, n) for n in names}
    assert "[red]" in str(fleet)
    assert "\x1b" not in str(fleet)


def test_a_step_reaches_the_summary_the_page_and_the_terminal(tmp_path, out):
    write_recording(stepping_recording(), tmp_path / "week.csv")
    manifest = write_rows(tmp_path / "m.csv", [{"name": "week", "file": "week.csv", **vars(BASE.reference)}])
    fleet = calibrate_fleet(manifest, out, Settings(window="1d"))
    (row,) = read_rows(out / "summary.csv")
    assert "2026-01-06" in row["changes"]
    assert "CT at the sending end" in row["changes"]
    assert "1 changed over time" in str(fleet)
    assert "2026-01-06" in str(fleet)
    assert "2026-01-06" in (out / "index.html").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "at least 1"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "only one of them"),
        ({"scheduler": " "}, "needs an address"),
        ({"network": True, "settings": Settings(method="paper")}, "--method refined"),
    ],
)
def test_impossible_choices_are_refused_before_anything_is_written(manifest, out, options, cause):
    with pytest.raises(InputError, match=cause):
        calibrate_fleet(manifest, out, **options)
    assert not out.exists()


def test_an_output_never_replaces_an_input(manifest):
    with pytest.raises(InputError, match="cannot be the output folder"):
        calibrate_fleet(manifest, manifest)
    with pytest.raises(InputError, match="the run would replace it"):
        calibrate_fleet(shutil.copy(manifest, manifest.with_name("summary.csv")), manifest.parent)
    with pytest.raises(InputError, match="was not simulated"):
        write_demo_fleet(manifest.parent, 3)


def test_the_command_prints_json_and_fails_if_a_line_did(manifest, out):
    (manifest.parent / read_rows(manifest)[0]["file"]).unlink()
    done = pmucal("fleet", manifest, "--out", out, "--json", "--method", "paper", "--grid", "5")
    document = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (done.returncode, document["format"], len(document["lines"])) == (1, 1, 3)
    assert document["lines"]["ELM-OAK"]["status"] == "failed"
    assert document["lines"]["OAK-ASH"]["scan"]["nodes"] == 125
    assert "1 of 3 lines failed" in done.stderr
    assert "Traceback" not in done.stderr
