import json
import shlex

import numpy as np
import pytest

from benchmarks.inspecting import write_export
from pmucal_gpu import Source
from pmucal_gpu.checks.inspection import inspect_source
from pmucal_gpu.report.inspection import describe
from tests.io.exports import (
    COUNT,
    ISO,
    ONE_END,
    START_S,
    TRUE,
    assert_holds,
    both_columns,
    end_columns,
    phasors,
    read,
    rows_of,
    write,
    write_ends,
)
from tests.support import outside_data, pmucal


def looked_at(file, **flags):
    source = Source(file=str(file), **flags)
    found = inspect_source(source)
    pairs = {(found.terminals[m.sending].name, found.terminals[m.receiving].name) for m in found.lines}
    return found, pairs, describe(found, source)


def test_the_suggested_command_runs(tmp_path):
    other = phasors(seed=5) * np.array([[1], [1], [1], [-1]])
    names = ("Oak 'north'", "Ash\x1b[31m", "Elm", "Fir")
    columns = [
        c for values, end in ((TRUE, 0), (other, 0), (TRUE, 1), (other, 1)) for c in end_columns(end, values)
    ]
    rows = rows_of(ISO, *columns)
    del rows[30:45]
    path = write(
        tmp_path / "my export.csv", ["time"] + [f"{n} {c}" for n in names for c in ONE_END[1:]], *rows
    )
    found, pairs, text = looked_at(path)
    assert pairs == {(names[0], "Elm"), (names[1], "Fir")}
    assert "\x1b" not in text
    timing = found.files[0].timing
    assert (timing.rate_hz, timing.frames, timing.start_s, timing.gaps) == (30, COUNT - 15, START_S, 1)
    assert timing.missing_s == pytest.approx(0.5, abs=1e-4)

    lines = json.loads(pmucal("inspect", path, "--json").stdout)["lines"]
    command = next(line["command"] for line in lines if line["receiving"] == "Elm")
    assert command.endswith("--kv 345 --r-ohm 3 --x-ohm 35 --b-us 450")
    assert json.loads(pmucal(*shlex.split(command)[1:], "--json").stdout)["status"] == "healthy"


@pytest.mark.parametrize("long", [False, True])
def test_ends_are_paired_among_many_terminals(tmp_path, long):
    found = inspect_source(write_export(tmp_path / "a.csv", 9, long))
    pairs = [sorted(found.terminals[at].station for at in (m.sending, m.receiving)) for m in found.lines]
    assert sorted(pairs) == sorted([f"North{line}", f"South{line}"] for line in range(9))


def test_stacked_terminals_are_paired(tmp_path):
    lines = {("Oak", "Elm"): TRUE, ("Ash", "Fir"): phasors(seed=5)}
    rows = [
        row
        for names, values in lines.items()
        for end, name in enumerate(names)
        for row in rows_of(ISO, [name] * COUNT, *end_columns(end, values))
    ]
    path = write(tmp_path / "a.csv", ["time", "station", *ONE_END[1:]], *sorted(rows))
    assert {frozenset(pair) for pair in looked_at(path)[1]} == set(map(frozenset, lines))


def test_a_file_for_each_end(tmp_path):
    sending, receiving = write_ends(tmp_path, *(rows_of(ISO, *end_columns(end)) for end in (0, 1)))
    assert f"calibrate {sending} {receiving} --kv 345" in looked_at(sending, file_r=str(receiving))[2]
    assert "one end of a line" in looked_at(sending)[2]


def test_the_printed_map_works_once_filled_in(tmp_path):
    rows = [
        [ISO[frame], at, column[frame]]
        for frame in range(COUNT)
        for at, column in enumerate(both_columns(), 1)
    ]
    path = write(tmp_path / "a.csv", ["Timestamp", "ID", "Value"], *rows)
    text = looked_at(path)[2]
    text = text[text.index("format = 1") :].replace('# status = ""', "")
    (tmp_path / "m.toml").write_text(text.replace('""', '"{}"').format(*range(1, 9)))
    assert_holds(read(path, map=tmp_path / "m.toml"))
    assert looked_at(path, map=str(tmp_path / "m.toml"))[1] == {("sending", "receiving")}


def test_both_real_pairs_are_found_and_no_other():
    found, pairs, _ = looked_at(outside_data("exports/four_header_rows_35_terminals.csv"))
    assert len(found.terminals) == 35
    assert pairs == {("Sub:4:Ln:4-6", "Sub:6:Ln:4-6"), ("Sub:1:Ln:1-11", "Sub:11:Ln:1-11")}


@pytest.mark.parametrize(
    ("name", "rate", "kv", "angles"),
    [("three_phase_radians_400kv", 25, 246.9, "rad"), ("one_terminal_bom", 30, 200.3, "deg")],
)
def test_the_one_terminal_samples(name, rate, kv, angles):
    found = looked_at(outside_data(f"exports/{name}.csv"))[0]
    (terminal,) = found.terminals
    assert (found.files[0].timing.rate_hz, terminal.usable_share) == (rate, 1)
    assert (terminal.voltage.unit, terminal.voltage.angle_unit, round(terminal.voltage.level, 1)) == (
        "V",
        angles,
        kv,
    )
