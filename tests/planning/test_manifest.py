"""`pmucal manifest`, with and without recordings."""

import csv
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from pmucal_gpu import InputError, Settings, calibrate
from pmucal_gpu.cli import app
from pmucal_gpu.fleet.manifest import read_manifest
from pmucal_gpu.planning.manifest import write_manifest
from tests.planning.cases import (
    CIRCUITS,
    VALUES,
    cgmes,
    like,
    matpower,
    raw,
    rows_of,
    terminal_phasors,
    write_line,
    write_terminals,
    written,
    zipped,
)

ELM_OAK, OAK_ASH_1, OAK_ASH_2, FIR_ASH, ELM_FIR, YEW_BOX = CIRCUITS


def entries_of(manifest):
    """What `fleet --network` makes of the manifest, once every row has a file."""
    rows = [row | {"file": manifest.name} for row in rows_of(manifest)]
    with manifest.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.DictWriter(stream, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    return read_manifest(manifest, Settings(), network=True)


def matched(folder, model=None, **options):
    """The rows that got a file, and the account."""
    model = written(folder, model or raw(), "case.raw")
    account = write_manifest(model, folder / "lines.csv", [str(folder)], **options)
    return {row["name"]: row for row in rows_of(folder / "lines.csv") if row["file"]}, account


def cells(row, *names):
    return tuple(row[name] for name in names)


def test_the_command_writes_what_the_fleet_reads(tmp_path):
    model = written(tmp_path, raw([replace(line, reactor_mvar=40 * (line is FIR_ASH)) for line in CIRCUITS]))
    run = CliRunner().invoke(app, ["manifest", str(model), "--out", str(tmp_path / "lines.csv")])
    assert run.exit_code == 0
    assert "Wrote 6 lines" in run.stdout and "1  transformer: FIR (4) - YEW (5) ckt 1" in run.stdout
    entries = entries_of(tmp_path / "lines.csv")
    assert {e.name: (e.line.kv, e.line.r_ohm, e.line.x_ohm, e.line.b_us) for e in entries} == like(VALUES)
    assert [(e.from_bus, e.line.reactor_s_mvar) for e in entries if e.line.reactor_s_mvar] == [
        ("FIR (4)", 40)
    ]
    complete = {e.from_bus for e in entries if e.from_complete} | {e.to_bus for e in entries if e.to_complete}
    assert complete == {"OAK (2)"}


@pytest.mark.parametrize("name", ["=1+1", "@SUM(A1)", "-2", "#x", 'a;=b "c"', "\x1b[2Jx\ty", "1.0", "", "1"])
def test_any_bus_name_stays_text_and_reads_back(name, tmp_path):
    model = written(tmp_path, raw().replace("ELM ", name).replace("OAK ", name))
    account = write_manifest(model, tmp_path / "lines.csv")
    rows = rows_of(tmp_path / "lines.csv")
    texts = [cells(row, "name", "from_bus", "to_bus") for row in rows]
    assert all(text[0].isalnum() and text.isprintable() for row in texts for text in row)
    assert len({text for row in texts for text in row}) == 12 and "\x1b" not in account
    assert [(e.name, e.from_bus, e.to_bus) for e in entries_of(tmp_path / "lines.csv")] == texts


def test_the_filter_leaves_lines_out_by_kv(tmp_path):
    model, out = written(tmp_path, matpower()), tmp_path / "lines.csv"
    assert "1  outside the kV range" in write_manifest(model, out, min_kv=345)
    assert [row["name"] for row in rows_of(out)] == [line.name for line in CIRCUITS[:5]]
    write_manifest(model, out, max_kv=138)
    assert [row["name"] for row in rows_of(out)] == [YEW_BOX.name]
    with pytest.raises(InputError, match=r"(?s)has no line to list.*6  outside the kV range"):
        write_manifest(model, out, min_kv=500)


def test_a_case_without_kv_is_refused(tmp_path):
    model = written(tmp_path, matpower().replace("\t345", "\t0").replace("\t138", "\t0"))
    with pytest.raises(InputError, match="6  the model gives no base kV"):
        write_manifest(model, tmp_path / "lines.csv")
    assert not (tmp_path / "lines.csv").exists()


@pytest.mark.parametrize(
    "edit", [(b'1","",', b'1","a.csv",'), (b"36.0", b"36.5"), (b'"no"', b'"yes"'), (b"name,", b"note,name,")]
)
def test_a_manifest_that_someone_changed_is_never_overwritten(edit, tmp_path):
    model, out = written(tmp_path, raw()), tmp_path / "lines.csv"
    write_manifest(model, out)
    write_manifest(model, out)
    out.write_bytes(filled := out.read_bytes().replace(*edit, 1))
    with pytest.raises(InputError, match="would be lost"):
        write_manifest(model, out)
    with pytest.raises(InputError, match="is an input"):
        write_manifest(model, model)
    assert (out.read_bytes(), model.read_text()) == (filled, raw())


def test_files_with_both_ends_are_matched_and_turn_their_row(tmp_path):
    circuits = [replace(line, reactor_mvar=120 * (line is FIR_ASH)) for line in CIRCUITS]
    write_line(tmp_path / "2024-01-02 Elm_Oak.csv", ELM_OAK)
    write_line(tmp_path / "ash-fir.csv", circuits[3], turned=True)
    write_line(tmp_path / f"{OAK_ASH_2.name}.csv", OAK_ASH_2)
    write_line(tmp_path / "=5-6-1.csv", YEW_BOX)
    rows, account = matched(tmp_path, raw(circuits))
    assert {
        name: cells(row, "file", "from_bus", "reactor_r_mvar", "sending") for name, row in rows.items()
    } == {
        ELM_OAK.name: ("2024-01-02 Elm_Oak.csv", "ELM (1)", "", ""),
        FIR_ASH.name: ("ash-fir.csv", "ASH (3)", "120.0", ""),
        OAK_ASH_2.name: (f"{OAK_ASH_2.name}.csv", "OAK (2)", "", ""),
        YEW_BOX.name: ("./=5-6-1.csv", "YEW (5)", "", ""),
    }
    assert f"Still without a file, 2 lines: {OAK_ASH_1.name}; {ELM_FIR.name}." in account


def test_a_file_for_each_end_is_paired(tmp_path):
    for line, names in (
        (ELM_OAK, ("ELM to OAK", "OAK to ELM")),
        (FIR_ASH, ("FIR", "ASH 345kV")),
        (YEW_BOX, ("6-5_r", "6-5_s")),
    ):
        for name, end in zip(names, terminal_phasors(line).values(), strict=True):
            write_terminals(tmp_path / f"{name}.csv", {"": end})
    rows, _ = matched(tmp_path)
    assert {name: cells(row, "file", "file_r", "from_bus") for name, row in rows.items()} == {
        ELM_OAK.name: ("ELM to OAK.csv", "OAK to ELM.csv", "ELM (1)"),
        YEW_BOX.name: ("6-5_s.csv", "6-5_r.csv", "BOX (6)"),
        FIR_ASH.name: ("FIR.csv", "ASH 345kV.csv", "FIR (4)"),
    }


def test_a_lone_terminals_own_name_says_which_end_it_is(tmp_path):
    ends = terminal_phasors(OAK_ASH_2)
    write_terminals(tmp_path / "OAK-ASH-2 x.csv", {"ASH": ends[3]})
    write_terminals(tmp_path / "OAK-ASH-2 y.csv", {"OAK": ends[2]})
    rows, _ = matched(tmp_path)
    assert {name: cells(row, "file", "from_bus") for name, row in rows.items()} == {
        OAK_ASH_2.name: ("OAK-ASH-2 y.csv", "OAK (2)")
    }


def test_the_sending_end_goes_by_its_name_and_a_devices_number_is_no_bus(tmp_path):
    ends = terminal_phasors(ELM_FIR)
    write_terminals(tmp_path / "ELM-FIR.csv", {"r": ends[4], "s": ends[1]})
    write_terminals(
        tmp_path / "FIR-ASH.csv",
        dict(zip(("Unit 1", "Unit 2"), terminal_phasors(FIR_ASH).values(), strict=True)),
    )
    rows, _ = matched(tmp_path)
    assert {name: row["from_bus"] for name, row in rows.items()} == {ELM_FIR.name: "ELM (1)"}


@pytest.mark.parametrize(
    "form",
    [
        "{near}_{far}_{circuit}",
        "{near} Ln {far} ckt {circuit}",
        "Sub {a} Ln {line.start}-{line.end}-{circuit}",
    ],
)
def test_the_terminals_of_a_wide_export_are_matched(form, tmp_path):
    terminals, expected = {}, {}
    for line in CIRCUITS:
        ends, stations = terminal_phasors(line), {1: "ELM", 2: "OAK", 3: "ASH", 4: "FIR", 5: "YEW", 6: "BOX"}
        for a, b in ((line.start, line.end), (line.end, line.start)):
            name = form.format(near=stations[a], far=stations[b], a=a, line=line, circuit=line.circuit)
            terminals[name] = ends[a]
            expected[line.name] = (*expected.get(line.name, ()), name)
    write_terminals(tmp_path / "export.csv", terminals)
    rows, account = matched(tmp_path)
    assert {name: cells(row, "sending", "receiving") for name, row in rows.items()} == expected
    assert "Not matched" not in account
    entry = read_manifest(tmp_path / "lines.csv", Settings())[2]
    assert calibrate(entry.source, entry.line).estimate.line["x_ohm"].value == pytest.approx(29, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (raw(), "OAK-ASH"),
        (raw(), "PMU1 OAK-ASH 2024-01-01"),
        (raw(), "2-3"),
        (raw(), "PMU1 2-3"),
        (raw(), "ASH_3_OAK_2"),
        (raw(CIRCUITS[:2], branch=["2,3,'2',0.01,0.5,0.1,,,,,,,,0"]), "OAK-ASH"),
        # MATPOWER's circuits have only the numbers that the manifest gives them.
        (matpower(), "OAK-ASH-1"),
        (zipped(cgmes()), "OAK-ASH-1"),
    ],
    ids=range(8),
)
def test_parallel_circuits_are_never_guessed(model, name, tmp_path):
    write_line(tmp_path / f"{name}.csv", OAK_ASH_1)
    rows, account = matched(tmp_path, model)
    assert not rows and f"{name}.csv: parallel circuits join" in account


def test_the_next_lines_terminal_at_a_through_bus_is_not_taken(tmp_path):
    ends = terminal_phasors(ELM_OAK)
    onward = ends[2][0], -ends[2][1]
    write_terminals(tmp_path / "export.csv", {"ELM bay A": ends[1], "OAK bay B": onward, "YEW": ends[1]})
    assert not matched(tmp_path)[0]
    write_terminals(
        tmp_path / "export.csv", {"ELM bay A": ends[1], "OAK bay B": onward, "OAK bay C": ends[2]}
    )
    assert matched(tmp_path)[0][ELM_OAK.name]["receiving"] == "OAK bay C"


def test_a_cgmes_segments_name_tells_parallel_circuits_apart(tmp_path):
    write_line(tmp_path / "L232 ASH-OAK.csv", OAK_ASH_2, turned=True)
    (row,) = matched(tmp_path, zipped(cgmes()))[0].values()
    assert (row["model_id"], row["from_bus"][:3]) == ("232", "ASH")


def test_what_names_and_readings_do_not_agree_on_is_listed(tmp_path):
    write_line(tmp_path / "ELM-OAK.csv", ELM_FIR)
    write_line(tmp_path / "FIR-ASH ckt 2.csv", FIR_ASH)
    write_line(tmp_path / "north.csv", ELM_OAK)
    write_line(tmp_path / "YEW-BOX.csv", YEW_BOX)
    write_line(tmp_path / "ELM-FIR monday.csv", ELM_FIR)
    write_line(tmp_path / "ELM-FIR tuesday.csv", ELM_FIR)
    write_terminals(
        tmp_path / "ASH-FIR.csv", {"s": terminal_phasors(ELM_OAK)[1], "r": terminal_phasors(FIR_ASH)[3]}
    )
    written(tmp_path, "a,b\n1,2\n", "notes.csv")
    rows, account = matched(tmp_path, min_kv=200)
    assert not rows
    for words in (
        "X = 36 Ω, but the readings show 345 kV and 61 Ω",
        "ckt 2.csv: its name says circuit 2",
        "north.csv: its name has no bus or line of the model",
        "outside the kV range.",
        "monday.csv: is one of several recordings",
        "not those of one line's two ends",
        "notes.csv",
    ):
        assert words in account
