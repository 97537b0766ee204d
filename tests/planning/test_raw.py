"""PSS/E RAW files, however they are written."""

import re
from dataclasses import replace

import pytest

from pmucal_gpu import InputError
from pmucal_gpu.planning.case import Reason
from pmucal_gpu.planning.formats import read_case
from tests.planning.cases import CIRCUITS, VALUES, case_of, like, raw, raw_branch, rows_of, values_of
from tests.support import outside_data

FORMS = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "DOS end mark": lambda text: text.rstrip() + "\x1a",
    "blanks for commas": lambda text: text.replace(",", " "),
    "tabs for commas": lambda text: text.replace(",", "\t"),
    "double quotes": lambda text: text.replace("'", '"'),
    "bare zeros": lambda text: re.sub(r"(?m)^0 / END.*", "0", text),
    "zeros with words": lambda text: text.replace("0 / END OF", " 0 End of"),
    "comments": lambda text: re.sub(r"(?m)(,1\.0)$", r"\1 / Bob's, 3 / 4", text),
    "headings": lambda text: "@!IC,SBASE\n" + re.sub(r"(BEGIN.*\n)", r"\1@! I, 'NAME\n\n", text),
    "a wrong comment": lambda text: text.replace("BEGIN GENERATOR", "BEGIN BRANCH"),
    "metered ends": lambda text: text.replace(",     2,'", ",    -2,'"),
    "Fortran exponents": lambda text: text.replace("E-0", "D-0"),
    "omitted defaults": lambda text: re.sub(r"(?m)(E-0\d,[\d.]+),.*$", r"\1", text).replace("2,'1 '", "2,"),
    "an early Q": lambda text: text[: text.index("0 / END OF AREA")] + "Q",
    "no Q": lambda text: text.removesuffix("Q\n"),
}


@pytest.mark.parametrize("revision", [32, 33, 34, 35])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_lines(form, revision, tmp_path):
    case = case_of(tmp_path, FORMS[form](raw(revision=revision, base_mva=250)))
    assert values_of(case) == like(VALUES)
    assert case.left_out() == {Reason.TRANSFORMER: ["FIR (4) - YEW (5) ckt 1"]}
    assert case.complete_buses() == {"2"}


@pytest.mark.parametrize(
    "omitted", [r"(?s)GENERAL.*?BEGIN BUS DATA\n", r"SYSTEM SWITCHING DEVICE DATA\n.*BEGIN "]
)
def test_a_writer_may_skip_the_newer_sections(omitted, tmp_path):
    case = case_of(tmp_path, re.sub(omitted, "", raw(revision=34)))
    assert (values_of(case), case.complete_buses()) == (like(VALUES), {"2"})


def test_the_public_cases_give_their_expected_lines():
    folder, left_out = outside_data("models"), []
    expected = rows_of(folder / "expected_raw_lines.csv")
    cases = {name: read_case(folder / name) for name in {row["file"] for row in expected}}
    for row in expected:
        (branch,) = (
            branch
            for branch in cases[row["file"]].branches
            if [bus.key for bus in branch.ends] == [row["from"], row["to"]] and branch.circuit == row["ckt"]
        )
        if not (line := branch.line):
            left_out.append(branch.reason)
            assert row["from_kv"] != row["to_kv"]
            continue
        shunts_us = [-1e6 * mvar / line.kv**2 for mvar in (line.reactor_s_mvar, line.reactor_r_mvar)]
        wanted = [float(row[name]) for name in ("from_kv", "r_ohm", "x_ohm", "b_us", "bi_us", "bj_us")]
        assert [line.kv, line.r_ohm, line.x_ohm, line.b_us, *shunts_us] == pytest.approx(wanted, rel=1e-6)
    assert left_out == [Reason.DIFFERENT_KV] * 3
    assert sum(len(case.lines) for case in cases.values()) == len(expected) - 3


@pytest.mark.parametrize("revision", [33, 35])
def test_a_reactor_stays_apart_from_the_charging(revision, tmp_path):
    (branch,) = case_of(tmp_path, raw([replace(CIRCUITS[3], reactor_mvar=40)], revision, 200)).lines
    assert [bus.label for bus in branch.ends] == ["FIR (4)", "ASH (3)"]
    line = branch.line
    assert (line.b_us, line.reactor_s_mvar, line.reactor_r_mvar) == pytest.approx((590, 40, 0))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("A, B / C", "ascii"),
        ("O'HARE", "ascii"),
        ("ST JOHNS' 2", "ascii"),
        ("MÜNSTER", "cp1252"),
        ("MÜNSTER", "utf-8"),
        ("北京", "utf-8"),
    ],
)
def test_a_bus_keeps_its_name(name, encoding, tmp_path):
    bus = case_of(tmp_path, raw().replace("ELM", name).encode(encoding)).lines[0].ends[0]
    assert (bus.label, bus.kv) == (f"{name} (1)", 345)


def test_names_survive_reordering_and_growth(tmp_path):
    grown = raw(
        CIRCUITS[::-1], bus=["7,'ELM',345"], branch=["7,2,'1',0.001,0.01,0.1", "1,2,'2',0.001,0.01,0.1"]
    )
    values = values_of(case_of(tmp_path, grown))
    assert {name: values[name] for name in VALUES} == like(VALUES)
    assert len(values) == len(VALUES) + 2


@pytest.mark.parametrize(
    ("record", "reason"),
    [
        ("2,4,'1',0,0.02,0", Reason.TIE),
        ("2,4,'1',0.00001,0.0001,0", Reason.TIE),
        ("2,4,'1',0,-0.02,0", Reason.SERIES_COMPENSATOR),
        ("2,4,'99',-0.01,0.2,0", Reason.EQUIVALENT),
        ("2,5,'1',0.001,0.02,0.1", Reason.DIFFERENT_KV),
        ("2,9,'1',0.001,0.02,0.1", Reason.UNKNOWN_BUS),
        ("2,7,'1',0.001,0.02,0.1", Reason.OUT_OF_SERVICE),
        ("2,8,'1',0.001,0.02,0.1", Reason.NO_KV),
        ("2,2,'1',0.001,0.02,0.1", Reason.ONE_BUS),
        ("2,4,'1',0.001,9999,0.1", Reason.OUT_OF_RANGE),
        (raw_branch(replace(CIRCUITS[0], circuit="2"), status=0), Reason.OUT_OF_SERVICE),
    ],
)
def test_a_branch_that_is_no_line_is_counted_and_spoils_its_bus(record, reason, tmp_path):
    case = case_of(tmp_path, raw(bus=["7,'DEAD',345,4", "8,'BARE'"], branch=[record]))
    assert values_of(case) == like(VALUES)
    assert {cause: len(names) for cause, names in case.left_out().items()} == {
        Reason.TRANSFORMER: 1,
        reason: 1,
    }
    assert not case.complete_buses()


@pytest.mark.parametrize(
    "records",
    [
        {"load": ["2,'1',0,1,1,0,0"]},
        {"fixed_shunt": ["2,'1',1,0,-50"]},
        {"generator": ["2,'1'"]},
        {"system_switching_device": ["4,2,'@1',0.0001"]},
        {"transformer": ["5,6,2,'1'", "0,0.1,100,0,0.1,100,0,0.1,100", "1", "1", "1"]},
        {"two_terminal_dc": ["'DC',1,5,100,500", "3,2,90,5", "2,2,90,5"]},
        {"vsc_dc_line": ["'VSC',1,1", "3,1,1,100", "2,2,1,100"]},
        {"multi_terminal_dc": ["'MT',1,1,0,1,2", "2,1,90,5", "1,2,1,1"]},
        {"facts_device": ["'SVC',2,0,1"]},
        {"switched_shunt": ["2,'1',1,0,1"]},
        {"gne": ["'G','MODEL',1,2,0,0,0", "1,1,1"]},
        {"induction_machine": ["2,'1',1"]},
    ],
    ids=lambda records: next(iter(records)),
)
def test_anything_else_at_a_bus_keeps_it_from_being_complete(records, tmp_path):
    case = case_of(tmp_path, raw(revision=35, **records))
    assert (case.complete_buses(), case.doubt) == (set(), "")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("100.00, 33", "100.00, 30", "line 1: is revision 30"),
        ("100.00, 33, 0, 1, 60.00", "100.00", "line 1: states no revision"),
        ("0, 100.00", "1, 100.00", "line 1: IC is 1"),
        ("0, 100.00", "0, 0", "line 1: the MVA base"),
        ("0, 100.00", "time,volts", "is not a PSS/E RAW file, a MATPOWER case or CGMES"),
        ("a title", "\0\1\2", "is not text"),
        ("'OAK         '", "'OAK", "line 5: has a quote that is not closed"),
        ("345.0000,3", "345 kV,3", "line 4: the bus type IDE must be a number; got kV"),
        ("    2,'OAK", "    1,'OAK", "line 5: bus 1 is listed before"),
        (" 3.024575E-02", "", "line 17: X must be a number; got nothing"),
        (
            ",400.0,0.0,0.0,0.0,0.0",
            ",'name',0.0,0.0,0.0,0.0",
            "line 17: in revision 33 a branch has a rating",
        ),
        ("0 / END OF GENERATOR DATA, BEGIN BRANCH DATA\n", "", "a line with 0 is missing"),
    ],
)
def test_a_fault_is_refused_with_its_place(old, new, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        case_of(tmp_path, raw().replace(old, new))
