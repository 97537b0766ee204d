"""MATPOWER cases, and the code with which they change their own matrices."""

import re

import pytest
from matpowercaseframes import CaseFrames

from pmucal_gpu import InputError
from pmucal_gpu.planning.case import Reason
from pmucal_gpu.planning.formats import read_case
from tests.planning.cases import CIRCUITS, VALUES, case_of, like, matpower, values_of
from tests.support import outside_data

FORMS = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "commas": lambda text: re.sub(r"(?<=\d)\t", ", ", text),
    "no semicolons": lambda text: text.replace(";", ""),
    "one line a matrix": lambda text: text.replace(";\n\t", "; "),
    "continuations": lambda text: text.replace("\t400", " ... it's the rating; [MVA\n 400"),
    "comments": lambda text: text.replace("360;", "360; % 1 2 ]; it's\n%\t1\t3\t1\t1\t1"),
    "block comments": lambda text: text + "%{\n%{\n%}\nmpc.branch = [];\n%}\n",
    "extra columns": lambda text: text.replace("360;", "360\t71.9\t24.1\t-71.7\t-23;"),
    "expressions": lambda text: text.replace("\t345", "\t(300 + 45) * sqrt(4) / 2").replace("250", "5e2 / 2"),
    "another struct": lambda text: text.replace("mpc", "grid"),
    "version 1": lambda text: text.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch]"),
    "a script": lambda text: text.partition("\n")[2],
    "strings": lambda text: text + "mpc.note = 'it''s 100% [sure';\nmpc.other = \"a ] b\";\nend\n",
    "harmless code": lambda text: text + "define_constants\nif 1, mpc.branch(k, RATE_B) = f(2); end\n",
    "after a return": lambda text: text + "return;\nmpc.branch(:, 3) = 0;",
}
OHMS = """
[F, T, R, X, ...
    B] = idx_brch;
volts = mpc.bus(1, 10) * 1e3;
mpc.branch(:, [R X]) = mpc.branch(:, [R, X]) / (volts^2 / (mpc.baseMVA * 1e6));
"""


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_lines(form, tmp_path):
    case = case_of(tmp_path, FORMS[form](matpower(base_mva=250)))
    assert values_of(case) == like(VALUES)
    assert case.left_out() == {Reason.TRANSFORMER: ["FIR (4) - YEW (5) ckt 1"]}
    assert case.complete_buses() == {"2"}


@pytest.mark.parametrize(
    ("code", "factors"),
    [
        (OHMS, (1, 1 / 1190.25, 1 / 1190.25, 1)),
        ("mpc.branch(:,3:4) = 2 .* mpc.branch(:,3:4); mpc.branch(1,5) = mpc.branch(1,5)/4", (1, 2, 2, 0.25)),
        ("mpc.branch(2:end, 4) = 0.3", (1, 1, 1, 1)),
        ("mpc.branch(1, 5) = 0", (1, 1, 1, 0)),
        ("mpc.baseMVA = 50", (1, 2, 2, 0.5)),
        ("mpc.bus(:, 10) = 690", (2, 4, 4, 0.25)),
    ],
)
def test_code_that_sets_or_scales_cells_is_followed(code, factors, tmp_path):
    name = CIRCUITS[0].name
    expected = [value * factor for value, factor in zip(VALUES[name], factors, strict=True)]
    assert values_of(case_of(tmp_path, matpower(code=code)))[name] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.branch(:, 3) = mpc.branch(:, 4) / 10;",
        "mpc.branch(:, 3) = mpc.branch(:, 3) .^ 2;",
        "mpc.branch(:, 3) = mpc.branch(:, 3) + 1e-12;",
        "mpc.branch(:, 3) = mpc.branch(:, 3) * unknown;",
        "mpc.branch(:, 3) = mpc.branch(:, 3) * 2^3^2;",
        "mpc.branch(2, :) = [];",
        "mpc.branch(:, 6) = [];",
        "mpc.branch(end + 1, :) = mpc.branch(1, :);",
        "mpc.branch(17) = 1;",
        "mpc.branch = [mpc.branch; mpc.branch];",
        "mpc.branch = [1 2 1 1 1 0 0 0 0 0 1] / 2;",
        "for k = 1:2, mpc.branch(1, 4) = mpc.branch(1, 4) * 2; end",
        "if hot mpc.branch(1, 3) = 1; end",
        "k = 1; if hot, k = 2; end; mpc.branch(1, 3) = k;",
        "if cold, return; end; mpc.branch(1, 3) = 1;",
        "mpc.branch(:, 3) *= 2;",
        "mpc.('branch')(1, 3) = 2;",
        "mpc = to_per_unit(mpc);",
        "[mpc, ok] = to_per_unit(mpc);",
        "convert_units",
    ],
)
def test_other_code_that_touches_the_lines_is_refused(code, tmp_path):
    text = matpower(code=code)
    with pytest.raises(InputError, match=f"line {len(text.splitlines())}: this code may change"):
        case_of(tmp_path, text)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.dcline = [3 2 1 10 10];",
        "mpc.bus(2, 6) = -40;",
        "mpc.bus(:, 3) = loads;",
        "mpc.gen = [mpc.gen; 2 0 0 0 0 1 100 1 0 0];",
    ],
)
def test_what_may_stand_at_a_bus_keeps_it_from_being_complete(code, tmp_path):
    case = case_of(tmp_path, matpower(code=code))
    assert (values_of(case), case.complete_buses()) == (like(VALUES), set())


def test_parallel_circuits_keep_their_names_when_rows_move(tmp_path):
    assert values_of(case_of(tmp_path, matpower(CIRCUITS[::-1]))) == like(VALUES)


def test_a_ratio_of_one_is_a_line_only_where_it_has_charging_or_every_line_has_one(tmp_path):
    rows = [
        "2 4 0.001 0.02 0 0 0 0 1 0 1 0 0",
        "1 3 0.001 0.02 0.1 0 0 0 1 0 1 0 0",
        "1 3 0 1 1 0 0 0 0 5 1 0 0",
    ]
    text = matpower(branch=rows)
    assert len(case_of(tmp_path, text).lines) == len(CIRCUITS) + 1
    text = matpower(branch=rows[:2]).replace("400\t0\t0\t0", "400\t0\t0\t1")
    assert len(case_of(tmp_path, text).lines) == len(CIRCUITS) + 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\t0.030245747", "", "line 18: has 13 columns, where the matrix's first row has 12"),
        ("0.030245747", "NaN", "line 17: BR_X, column 4 of the branch matrix, must be a number"),
        (
            "\t1\t2\t0.",
            "\t1.5\t2\t0.",
            "line 17: F_BUS, column 1 of the branch matrix, must be a whole number",
        ),
        ("\t'OAK';\n", "", "bus_name has 5 names for 6 buses"),
        ("mpc.baseMVA = 100;", "", "baseMVA is missing"),
        ("mpc.branch", "mpc.line", "has no branch matrix"),
        ("360;\n];", "360;\n", "line 16: a bracket that opens here is never closed"),
    ],
)
def test_a_fault_is_refused_with_its_place(old, new, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        case_of(tmp_path, matpower().replace(old, new))


def test_the_public_case_in_ohms_gives_the_ohms_that_it_lists():
    path = outside_data("models/case33bw.m")
    listed = CaseFrames(str(path)).branch.query("BR_STATUS == 1")
    found = values_of(read_case(path))
    assert found == like(
        {
            f"{row.F_BUS:.0f} - {row.T_BUS:.0f} ckt 1": (12.66, row.BR_R, row.BR_X, 0)
            for row in listed.itertuples()
        }
    )
    assert found["1 - 2 ckt 1"] == pytest.approx((12.66, 0.0922, 0.047, 0))
