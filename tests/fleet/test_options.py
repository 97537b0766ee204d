"""One declaration gives an option its flag, its manifest column, its check and its stored form."""

import pickle
from dataclasses import fields

import pytest
from typer.main import get_command

from pmucal_gpu import InputError, Line, Settings, Source, load_result
from pmucal_gpu.cli import app
from pmucal_gpu.fleet.manifest import read_manifest
from tests.support import ROOT

REFERENCE = {"kv": 500, "r_ohm": 2.1, "x_ohm": 45, "b_us": 550}


@pytest.mark.parametrize(
    ("command", "groups"), [("calibrate", (Line, Source, Settings)), ("fleet", [Settings])]
)
def test_every_field_is_a_flag_with_help(command, groups):
    helps = {flag.name: flag.help for flag in get_command(app).commands[command].params}
    assert all(helps[field.name] for group in groups for field in fields(group))


def test_flags_and_columns_give_the_same_stored_values(tmp_path):
    example = ROOT / "examples" / "line.csv"
    given = REFERENCE | {"reactor_r_mvar": 0.01, "ct_class": "1", "ct_rating_a": 2000, "trust": "vs_a;IS"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    app(["calibrate", str(example), *flags, "--out", str(tmp_path / "r.json")], standalone_mode=False)
    row = ",".join(map(str, given.values()))
    (tmp_path / "m.csv").write_text(f"name,file,{','.join(given)}\na,{example},{row}\n")
    (entry,), stored = read_manifest(tmp_path / "m.csv", Settings()), load_result(tmp_path / "r.json")
    assert entry.line == stored.reference == Line(**REFERENCE, reactor_r_mvar=0.01)
    assert entry.settings == stored.settings == Settings(ct_class="1", ct_rating_a=2000, trust=("vs_a", "is"))


@pytest.mark.parametrize(
    ("group", "values", "field"),
    [
        (Settings, {"ct_class": "ideal"}, "ct_class"),
        (Settings, {"ct_rating_a": 0}, "ct_rating_a"),
        (Settings, {"ct_rating_a": float("nan")}, "ct_rating_a"),
        (Settings, {"phases": "abc"}, "phases"),
        (Settings, {"alpha": "0.2"}, "alpha"),
        (Settings, {"trust": "vs"}, "trust"),
        (Settings, {"window": "1 fortnight"}, "window"),
        (Line, REFERENCE | {"reactor_s_mvar": 1e9}, "reactor_s_mvar"),
        (Source, {"file": "a.csv", "angle_unit": "grad"}, "angle_unit"),
    ],
)
def test_a_refusal_carries_its_field_even_between_processes(group, values, field):
    with pytest.raises(InputError, match=f"^--{field.replace('_', '-')} ") as refusal:
        group(**values)
    assert pickle.loads(pickle.dumps(refusal.value)).field == field
