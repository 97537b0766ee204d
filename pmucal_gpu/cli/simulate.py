"""`pmucal simulate`."""

import json
import math
import re
import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from pmucal_gpu.cli.options import Json
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.common.errors import InputError, OptionError, flag_of
from pmucal_gpu.common.text import printable
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, ENDS, PHASE_CHANNELS
from pmucal_gpu.model.line import PI_FIELDS, Line
from pmucal_gpu.options.settings import BiasModel

_MOST_FRAMES = 10_000_000
_MOST_LINES = 20_000
_MOST_NIGHTS = 3660
_MOST_MVAR = 500
_STATION = re.compile(r"[^\W\d_]\w*")
_OF_A_LINE = {"bias", "line_error_pct", "noise", "frames", "seed"}
# The flags that each kind of simulation takes.
_PLAIN_FLAGS = _OF_A_LINE | {"case", "bias_model", "load"}
_DAY_FLAGS = _OF_A_LINE | {"day", "phases", "stations", "reactor_s_mvar", "reactor_r_mvar"}
_FLEET_FLAGS = {"fleet", "nights", "phases", "frames", "seed"}


def simulate(
    out: Annotated[
        Path, Option(metavar="FILE|DIR", help="A .csv, .parquet or .h5 file, or a fleet's folder.")
    ],
    case: Annotated[
        str | None, Option(metavar="NAME", help="One of the paper's cases: i-1 to i-6, ii, iii or iv.")
    ] = None,
    bias: Annotated[
        str | None,
        Option(
            metavar="vs_mag=0.01,...", help="Biases to plant, as fractions and radians. vr_b_mag is a phase."
        ),
    ] = None,
    bias_model: Annotated[BiasModel | None, Option(help="How magnitudes err. [default: ratio]")] = None,
    line_error_pct: Annotated[
        str | None, Option(metavar="R,X,B", help="How far the true line is from the reference.")
    ] = None,
    load: Annotated[Literal["varied", "swing", "flat"] | None, Option(help="[default: varied]")] = None,
    noise: Annotated[
        float | None, Option(min=0, max=1, help="In per unit, on each component. [default: 0; a day: 1e-4]")
    ] = None,
    frames: Annotated[
        int | None, Option(min=3, max=_MOST_FRAMES, help="[default: 1800; a day: 1440]")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same data.")] = 0,
    day: Annotated[
        bool, Option("--day", help="A real day: a 345 kV line under changing load and weather.")
    ] = False,
    phases: Annotated[
        Literal["1", "3"] | None,
        Option(help="Of a day or fleet; 1 is the positive sequence. [default: 3; a fleet: both]"),
    ] = None,
    stations: Annotated[
        str | None, Option(metavar="ELM,OAK", help="Name a day's two ends in the CSV's headings.")
    ] = None,
    reactor_s_mvar: Annotated[
        float | None, Option(help="A day's shunt reactor inside the sending end's CT.")
    ] = None,
    reactor_r_mvar: Annotated[float | None, Option(help="The same at the receiving end.")] = None,
    fleet: Annotated[
        int | None,
        Option(min=1, max=_MOST_LINES, metavar="LINES", help="Write a network of lines and its manifest."),
    ] = None,
    nights: Annotated[
        int | None,
        Option(min=1, max=_MOST_NIGHTS, help="A fleet on this many days, with a drift and two steps."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a line or a fleet with known biases, and print the command that calibrates it."""
    flags = {
        "case": case or None,
        "bias": _parse_bias(bias) if bias else None,
        "bias_model": bias_model,
        "line_error_pct": _parse_line_error(line_error_pct) if line_error_pct else None,
        "load": load,
        "noise": _number("noise", noise, 1),
        "frames": frames,
        "seed": seed,
        "day": day or None,
        "phases": phases and int(phases),
        "stations": None if stations is None else _parse_stations(stations),
        "reactor_s_mvar": _number("reactor_s_mvar", reactor_s_mvar, _MOST_MVAR),
        "reactor_r_mvar": _number("reactor_r_mvar", reactor_r_mvar, _MOST_MVAR),
        "fleet": fleet,
        "nights": nights,
    }
    given: dict[str, Any] = {name: value for name, value in flags.items() if value is not None}
    if fleet:
        _refuse_others(given, _FLEET_FLAGS, "--fleet, which plants its own faults")
        command, document = _write_fleet(out, given.pop("fleet"), **given)
    elif nights:
        raise OptionError("nights", "needs --fleet, with the number of lines.")
    elif given.keys() - _PLAIN_FLAGS or given.get("bias", {}).keys() & PHASE_CHANNELS:
        _refuse_others(given, _DAY_FLAGS, "a real day, which has its own line, load and instruments")
        command, document = _write_day(out, given)
    else:
        command, document = _write_plain(out, given.pop("case", None), **given)
    print(json.dumps({"format": 1, **document}, indent=2) if as_json else printable(shlex.join(command)))


# The command that calibrates what was written, and the fields of `--json`.
_Written = tuple[list[str], dict[str, Any]]


def _write_plain(out: Path, case: str | None, **chosen: Any) -> _Written:
    from pmucal_gpu.io import write_recording
    from pmucal_gpu.simulate import plain

    if case and case.lower() not in plain.PAPER_CASES:
        raise OptionError("case", f"takes one of {', '.join(plain.PAPER_CASES)}; got {case!r}.")
    scenario = replace(plain.PAPER_CASES[case.lower()] if case else plain.Scenario(), **chosen)
    check_output(out)
    write_recording(plain.simulate(scenario), out)
    truth = {"line": asdict(scenario.line), "bias_model": scenario.bias_model, "bias": dict(scenario.bias)}
    return _one_line(out, scenario.reference, truth)


def _write_day(out: Path, given: dict[str, Any]) -> _Written:
    from pmucal_gpu.io import write_recording
    from pmucal_gpu.simulate import day, export, plain, weather

    stations, frames = given.get("stations"), given.get("frames", weather.Period.frames)
    is_csv = out.suffix.lower() == ".csv"
    if stations and not is_csv:
        raise OptionError("stations", f"names the headings of a .csv file; got {out}.")
    if frames > day.MOST_FRAMES:
        raise OptionError("frames", f"takes at most {day.MOST_FRAMES:,} for a real day; got {frames}.")
    check_output(out)
    conditions = day.Day(
        period=weather.Period(frames=frames),
        faults=given.get("bias", {}),
        three_phase=given.get("phases") != 1,
        noise=given.get("noise", day.NOISE),
    )
    reactors = {end: given.get(f"reactor_{end}_mvar", 0) for end in ENDS}
    recording, truth = day.example_day(conditions, reactors, given["seed"])
    if is_csv:
        export.write_export(recording, out, stations)
    else:
        write_recording(recording, out)
    reference = plain.reference_for(truth.line, given.get("line_error_pct", (0, 0, 0)))
    planted = {"line": asdict(truth.line), "bias_model": "ratio", "bias": truth.faults}
    command, document = _one_line(out, reference, planted | {"total_bias": truth.bias})
    return command + (
        ["--sending", stations["s"], "--receiving", stations["r"]] if stations else []
    ), document


def _one_line(out: Path, line: Line, truth: dict[str, Any]) -> _Written:
    reference = {name: value for name, value in asdict(line).items() if name in PI_FIELDS or value}
    flags = [word for name, value in reference.items() for word in (flag_of(name), f"{value:.9g}")]
    return ["pmucal", "calibrate", str(out), *flags], {"file": str(out), "reference": reference, **truth}


def _write_fleet(folder: Path, lines: int, **chosen: Any) -> _Written:
    from pmucal_gpu.simulate.fleet import write_demo_fleet

    with shown_progress() as progress:
        manifest = str(write_demo_fleet(folder, lines, progress=progress, **chosen))
    return ["pmucal", "fleet", manifest, "--out", str(folder / "results"), "--network"], {
        "manifest": manifest
    }


def _refuse_others(given: dict[str, Any], taken: set[str], by: str) -> None:
    if others := given.keys() - taken:
        raise OptionError(min(others), f"does not go with {by}.")


def _parse_bias(text: str) -> dict[str, float | None]:
    pairs = [part.strip().partition("=") for part in text.split(",")]
    for channel, _, _ in pairs:
        if channel not in CHANNEL_BY_NAME:
            raise InputError(
                f"--bias takes the channels {', '.join(CHANNELS)}, or a phase's (vr_b_mag); got {channel!r}."
            )
    return {channel: _number("bias", value, 0.9) for channel, _, value in pairs}


def _parse_line_error(text: str) -> tuple[float | None, ...]:
    if text.count(",") != 2:
        raise OptionError("line_error_pct", f"takes three numbers, such as -4,-6,0; got {text!r}.")
    return tuple(_number("line_error_pct", part, 90) for part in text.split(","))


def _parse_stations(text: str) -> dict[str, str]:
    names = [name.strip() for name in text.split(",")]
    if (
        len(names) != 2
        or names[0].casefold() == names[1].casefold()
        or not all(map(_STATION.fullmatch, names))
    ):
        raise OptionError("stations", f"takes two different one-word names, such as ELM,OAK; got {text!r}.")
    return dict(zip(ENDS, names, strict=True))


def _number(field: str, text: str | float | None, largest: float) -> float | None:
    if text is None:
        return None
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) <= largest:
        raise OptionError(field, f"takes a number no larger than {largest:g} either way; got {text!r}.")
    return value
