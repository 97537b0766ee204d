"""From a model to a manifest to a fleet, and back into the model."""

import re
from dataclasses import replace

import pytest
from grg_pssedata.io import parse_psse_case_file
from matpowercaseframes import CaseFrames
from typer.testing import CliRunner

from pmucal_gpu import InputError, calibrate_fleet
from pmucal_gpu.cli import app
from pmucal_gpu.planning.formats import read_case
from pmucal_gpu.planning.manifest import write_manifest
from pmucal_gpu.planning.update import write_updated_model
from pmucal_gpu.result import Interval
from tests.planning.cases import (
    CIRCUITS,
    VALUES,
    cgmes,
    like,
    matpower,
    raw,
    rows_of,
    values_of,
    write_line,
    written,
    zipped,
)

NAME = CIRCUITS[0].name
# The planning case has these values wrong, and the recordings are of CIRCUITS.
ERRORS = {0: {"x_ohm": 33.0}, 2: {"x_ohm": 31.5, "b_us": 380.0}, 3: {"r_ohm": 4.6, "b_us": 550.0}}
PLANNED = [replace(line, **ERRORS.get(at, {})) for at, line in enumerate(CIRCUITS)]
REACTOR = {3: 40.0}


def with_reactor(circuits):
    return [replace(line, reactor_mvar=REACTOR.get(at, 0)) for at, line in enumerate(circuits)]


def round_trip(folder, text, name, true):
    model = written(folder, text, name)
    for line in true:
        write_line(folder / f"{line.name}.csv", line)
    write_manifest(model, folder / "lines.csv", [str(folder)])
    calibrate_fleet(folder / "lines.csv", folder / "out", network=True)
    new = folder / f"new_{name}"
    run = CliRunner().invoke(app, ["update-model", str(model), str(folder / "out"), "--out", str(new)])
    assert run.exit_code == 0, run.output
    assert model.read_bytes() == text.encode()
    old_words, new_words = (re.split(rb"([\s,]+)", path.read_bytes()) for path in (model, new))
    assert sum(old != new for old, new in zip(old_words, new_words, strict=True)) == 5
    assert len(re.findall(r"(?m): [RXB] from ", run.stdout)) == 5
    return new


def test_a_raw_case_comes_back_with_the_true_values(tmp_path):
    text = raw(with_reactor(PLANNED), base_mva=250).replace("\n", "\r\n").replace("a title", "title")
    # The independent reader wants every field written out.
    text = re.sub(r"(?m)(,0\.0,1,1\.0)\r", r"\1,0,1.0,0,1.0,0,1.0\r", text)
    branches = parse_psse_case_file(
        str(round_trip(tmp_path, text, "case.raw", with_reactor(CIRCUITS)))
    ).branches
    assert [(b.r, b.x, b.b) for b in branches] == [pytest.approx(c.per_unit(250), rel=0.01) for c in CIRCUITS]
    assert branches[3].bi == -40 / 250


def test_a_matpower_case_comes_back_with_the_true_values(tmp_path):
    table = CaseFrames(str(round_trip(tmp_path, matpower(PLANNED), "case.m", CIRCUITS))).branch
    found = table[["BR_R", "BR_X", "BR_B"]].to_numpy().tolist()[:-1]
    assert found == [pytest.approx(line.per_unit(100), rel=0.01) for line in CIRCUITS]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A real result, to be given other references and estimates."""
    folder = tmp_path_factory.mktemp("sound")
    write_line(folder / "ELM-OAK.csv", CIRCUITS[0])
    write_manifest(written(folder, raw(), "case.raw"), folder / "lines.csv", [str(folder)])
    result = calibrate_fleet(folder / "lines.csv", folder / "out").lines[NAME]
    assert result.status == "healthy"
    return result


def proposing(sound, reference=None, **values):
    reference = reference or sound.reference
    values = {name: getattr(reference, name) for name in sound.estimate.line} | values
    line = {
        name: Interval(value=value, low=0.999 * value, high=1.001 * value) for name, value in values.items()
    }
    return replace(sound, reference=reference, estimate=replace(sound.estimate, line=line, unconfirmed=()))


def updated(folder, model, result, name=NAME, stale=()):
    out = folder / "new"
    account = write_updated_model(written(folder, model), {name: result}, out, stale)
    return out, account


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252", "cp932"])
def test_every_other_byte_stays(encoding, sound, tmp_path):
    title = "東京電力の系統 " * 9 if encoding == "cp932" else "Müller's"
    text = raw().replace("a title", title).replace("\n", " \t\r\n", 20) + "after the end\x1a"
    out, account = updated(tmp_path, text.encode(encoding), proposing(sound, x_ohm=40))
    assert out.read_bytes() == text.replace("3.024575E-02", "3.36064E-02").encode(encoding)
    assert f"{NAME}: X from 36 to 40 Ω (+11.1%)" in account


@pytest.mark.parametrize(
    "record", ["1,2,'1',0.003,0.03", "1 2 '1' 0.003 0.03 / note", "1,2,,0.003,0.03,,400"]
)
def test_a_value_that_was_omitted_is_written_in(record, sound, tmp_path):
    model = raw([], branch=[record])
    reference = read_case(written(tmp_path, model)).lines[0].line
    out, _ = updated(tmp_path, model, proposing(sound, reference, b_us=440))
    assert read_case(out).lines[0].line.b_us == pytest.approx(440)


def test_a_case_in_ohms_gets_ohms(sound, tmp_path):
    text = matpower(code="mpc.branch(1, 4) = mpc.branch(1, 4) / 1190.25;").replace("0.030245747", "36")
    out, _ = updated(tmp_path, text, proposing(sound, x_ohm=40))
    assert out.read_text() == text.replace("\t36\t", "\t40.0000\t")


def test_a_record_that_was_turned_round_is_still_found(sound, tmp_path):
    model = raw([replace(CIRCUITS[0], start=2, end=1, reactor_mvar=40)])
    result = proposing(sound, replace(sound.reference, reactor_r_mvar=40), b_us=500)
    line = read_case(updated(tmp_path, model, result)[0]).lines[0].line
    assert (line.b_us, line.reactor_s_mvar) == pytest.approx((500, 40))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        *(
            ({"status": status}, status)
            for status in ("ambiguous", "insufficient_data", "model_mismatch", "failed")
        ),
        ({"estimate": None}, "--method paper"),
        ({"stale": [NAME]}, "stale"),
        ({"model": raw([replace(CIRCUITS[0], r_ohm=3.2)])}, "is not the reference"),
        ({"model": raw([replace(CIRCUITS[0], x_ohm=40)])}, "already has the proposed values"),
        ({"model": raw(CIRCUITS[:1] * 2)}, "listed more than once"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_nothing_is_taken_from_a_result_in_doubt(change, words, sound, tmp_path):
    change = dict(change)
    model, stale = change.pop("model", raw()), change.pop("stale", ())
    out, account = updated(tmp_path, model, replace(proposing(sound, x_ohm=40), **change), stale=stale)
    assert out.read_text() == model
    assert re.search(rf"Skipped, .*{words}.*:\n  {re.escape(NAME)}", account)


@pytest.mark.parametrize("cause", ["declared", "code"])
def test_b_is_held_back_where_it_may_not_mean_the_models(cause, sound, tmp_path):
    reference = replace(sound.reference, reactor_s_mvar=30 * (cause == "declared"))
    result = proposing(sound, reference, x_ohm=40, b_us=500)
    model = matpower(code="mpc.branch(1, 5) = 0.52371;" if cause == "code" else "")
    out, account = updated(tmp_path, model, result)
    assert values_of(read_case(out)) == like(VALUES | {NAME: (345, 3.1, 40, 440)})
    assert "Skipped, B alone" in account


def test_a_change_that_renumbers_parallel_circuits_is_told(sound, tmp_path):
    branch = read_case(written(tmp_path, matpower())).lines[1]
    _, account = updated(tmp_path, matpower(), proposing(sound, branch.line, x_ohm=30), branch.name)
    assert f"{CIRCUITS[1].name} becomes {CIRCUITS[2].name}" in account


@pytest.mark.parametrize("has_result", [True, False])
def test_a_correction_is_not_made_again_to_the_twin_that_took_its_name(has_result, sound, tmp_path):
    twins = matpower(CIRCUITS[:1] * 2)
    twin = {NAME.replace("ckt 1", "ckt 2"): proposing(sound)} if has_result else {}
    first, second = tmp_path / "first.m", tmp_path / "second.m"
    write_updated_model(written(tmp_path, twins), {NAME: proposing(sound, x_ohm=40)} | twin, first)
    account = write_updated_model(first, {NAME: proposing(sound, x_ohm=40.2)} | twin, second)
    assert [line.line.x_ohm for line in read_case(second).lines] == pytest.approx([40, 36], rel=1e-5)
    assert "changed places with a parallel circuit" in account


def test_a_change_that_the_cases_code_would_spread_is_refused(sound, tmp_path):
    model = matpower(code="mpc.branch(2, 4) = mpc.branch(1, 4) / 2;")
    with pytest.raises(InputError, match="would not read back"):
        updated(tmp_path, model, proposing(sound, x_ohm=40))
    assert not (tmp_path / "new").exists()


def test_cgmes_gets_a_table_in_which_each_segment_keeps_its_share(sound, tmp_path):
    (branch,) = (line for line in read_case(written(tmp_path, zipped(cgmes()))).lines if line.segments[1:])
    for _ in range(2):
        out, _ = updated(
            tmp_path, zipped(cgmes()), proposing(sound, branch.line, x_ohm=64, b_us=800), branch.name
        )
    assert [(row["mrid"], row["property"], float(row["old"]), float(row["new"])) for row in rows_of(out)] == [
        ("141a", "ACLineSegment.x", 15.25, 16),
        ("141b", "ACLineSegment.x", 45.75, 48),
        ("141a", "ACLineSegment.bch", 185e-6, 200e-6),
        ("141b", "ACLineSegment.bch", 555e-6, 600e-6),
    ]


def test_only_an_earlier_output_is_ever_replaced(sound, tmp_path):
    model, results = written(tmp_path, raw()), {NAME: proposing(sound, x_ohm=40)}
    (tmp_path / "link").symlink_to(model)
    manifest = written(tmp_path, "name,file\n", "lines.csv")
    for out, message in ((model, "is an input"), (tmp_path / "link", "is an input"), (manifest, "exists")):
        with pytest.raises(InputError, match=message):
            write_updated_model(model, results, out)
    assert (model.read_text(), manifest.read_text()) == (raw(), "name,file\n")
    earlier = written(tmp_path, raw(), "new.raw")
    write_updated_model(model, results, earlier)
    assert earlier.read_text() != raw()


def test_another_models_fleet_is_refused(sound, tmp_path):
    with pytest.raises(InputError, match="has none of the fleet's lines"):
        updated(tmp_path, raw(), sound, "North")
