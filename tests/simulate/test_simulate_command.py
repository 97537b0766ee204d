"""`pmucal simulate`: what it writes reads back as it says, and what it cannot do is refused."""

import csv
import json
import shlex

import numpy as np
import pytest
from typer.testing import CliRunner

from pmucal_gpu import InputError, Line, Source
from pmucal_gpu.checks import read_recording
from pmucal_gpu.cli import app
from pmucal_gpu.model.equations import direct_immittances
from pmucal_gpu.simulate.day import Day, example_day
from pmucal_gpu.simulate.weather import Period
from tests.support import ROOT


def run(*words):
    done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("file", "flags"),
    [
        ("a.csv", []),
        ("a.csv", ["--phases", 1]),
        ("a.csv", ["--stations", "YEW,ASH"]),
        ("a.csv", ["--stations", "YEW,ASH", "--phases", 1]),
        ("a.parquet", []),
        ("a.h5", []),
    ],
)
def test_a_day_reads_back_as_it_was_made(file, flags, tmp_path):
    planted = "--bias", "vr_b_mag=0.028", "--frames", 100, "--seed", 3
    document = json.loads(run("simulate", "--out", tmp_path / file, *planted, *flags, "--json"))
    day = Day(period=Period(frames=100), faults={"vr_b_mag": 0.028}, three_phase="--phases" not in flags)
    made, truth = example_day(day, {}, seed=3)
    read = read_recording(Source(file=document["file"]), Line(**document["reference"]))
    frames = read.store.read(0, 100)
    assert read.dated
    assert np.array_equal(frames.time_ns, made.store.time_ns)
    assert frames.phasors == pytest.approx(made.store.phasors, rel=3e-6)
    assert frames.phases == (pytest.approx(made.store.phases, rel=3e-6) if day.three_phase else None)
    assert (document["bias"], document["total_bias"]) == (day.faults, truth.bias)


def test_the_printed_command_runs_with_the_reactor_and_the_wrong_reference(tmp_path):
    flags = "--reactor-r-mvar", 40, "--line-error-pct", "0,5,0", "--stations", "ELM,OAK", "--frames", 100
    _, *command = shlex.split(run("simulate", "--out", tmp_path / "a day.csv", *flags))
    reference = json.loads(run(*command, "--method", "paper", "--grid", 3, "--json"))["reference"]
    z, y = direct_immittances(
        read_recording(Source(file=command[1]), Line(**reference)).store.read(0, 100).phasors
    )
    assert reference["reactor_r_mvar"] == 40
    assert np.median(z.imag) == pytest.approx(1.05 * reference["x_ohm"], rel=0.03)
    assert np.median(reference["b_us"] / 1e6 - y.imag) * 345**2 == pytest.approx(40, abs=2)


def test_the_example_day_is_what_the_manual_says_made_it(tmp_path):
    (command,) = (
        line for line in (ROOT / "docs/simulate.md").read_text().splitlines() if "--out day.csv" in line
    )
    _, *words = shlex.split(command)
    run(*(tmp_path / word if word == "day.csv" else word for word in words))
    made, kept = (
        np.loadtxt(folder / "day.csv", delimiter=",", skiprows=1, usecols=range(1, 25))
        for folder in (tmp_path, ROOT / "examples")
    )
    assert np.abs(made - kept).max() < 2e-4


def test_nights_are_dated_files_whose_truth_steps_and_drifts(tmp_path):
    run("simulate", "--out", tmp_path, "--fleet", 8, "--nights", 4, "--frames", 24)
    manifest, truths = (
        {row["name"]: row for row in rows(tmp_path / "lines.csv")},
        rows(tmp_path / "truth.csv"),
    )
    assert len(truths) == len(list(tmp_path.glob("recordings/*/*.csv"))) == 8 * 4
    sizes = {}
    for truth in truths:
        frames = rows(tmp_path / manifest[truth["name"]]["file"].format(date=truth["date"]))
        assert {frame["time"][:10] for frame in frames} == {truth["date"]}
        assert ("vs_a_mag_kv" in frames[0]) == bool(truth["vs_a_mag"])
        for channel, _, size in (fault.partition("=") for fault in truth["faults"].split()):
            sizes.setdefault(channel, []).append(float(size))
    assert sizes["vs_a_mag"] == [0.0005, 0.001, 0.0015]
    assert (sizes["vr_c_mag"], sizes["is_b_mag"], sizes["vr_b_mag"]) == ([0.006], [0.015] * 2, [0.028] * 4)


@pytest.mark.parametrize("lines", [1, 2, 5])
def test_the_smallest_fleets_are_written(lines, tmp_path):
    run("simulate", "--out", tmp_path, "--fleet", lines, "--nights", 2, "--frames", 3, "--phases", 1)
    truths = rows(tmp_path / "truth.csv")
    assert len(truths) == 2 * lines
    assert any("vr_mag" in truth["faults"] for truth in truths)
    assert not any(truth["vr_c_mag"] for truth in truths)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--nights 3", "--nights needs --fleet"),
        ("--fleet 3 --bias vs_mag=0.01", "--bias does not go with --fleet"),
        ("--fleet 3 --frames 300000", "3 to 200,000 frames"),
        ("--day --case iv", "--case does not go with a real day"),
        ("--bias vs_a_mag=0.01 --load flat", "--load does not go with a real day"),
        ("--day --frames 300000", "--frames takes at most 200,000"),
        ("--bias vs_d_mag=0.01", "--bias takes the channels"),
        ("--reactor-s-mvar nan", "--reactor-s-mvar takes a number"),
        ("--stations ELM,elm", "--stations takes two different"),
        ("--stations ELM,=1+1", "--stations takes two different"),
        ("--stations ELM,OAK", "headings of a .csv file"),
    ],
)
def test_flags_that_make_no_sense_are_refused_before_anything_is_written(flags, complaint, tmp_path):
    with pytest.raises(InputError, match=complaint):
        run("simulate", "--out", tmp_path / "a.h5", *flags.split())
    assert not list(tmp_path.iterdir())
