"""`pmucal simulate`."""

import json
import math
import shlex
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Literal

from typer import Option

from pmucal_gpu.cli.options import Json
from pmucal_gpu.cli.progress import shown_progress
from pmucal_gpu.common.atomic import check_output
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.text import printable
from pmucal_gpu.model.channels import CHANNELS
from pmucal_gpu.model.line import PI_FIELDS
from pmucal_gpu.options.settings import BiasModel

_MOST_FRAMES = 10_000_000
_MOST_LINES = 20_000


def simulate(
    out: Annotated[
        Path, Option(metavar="FILE|DIR", help="A .csv, .parquet or .h5 file, or a fleet's folder.")
    ],
    case: Annotated[
        str | None, Option(metavar="NAME", help="One of the paper's cases: i-1 to i-6, ii, iii or iv.")
    ] = None,
    fleet: Annotated[
        int | None,
        Option(min=1, max=_MOST_LINES, metavar="LINES", help="Write a network of lines and its manifest."),
    ] = None,
    bias: Annotated[
        str | None, Option(metavar="vs_mag=0.01,...", help="Biases to plant, as fractions and radians.")
    ] = None,
    bias_model: Annotated[BiasModel | None, Option(help="How magnitudes err. [default: ratio]")] = None,
    line_error_pct: Annotated[
        str | None, Option(metavar="R,X,B", help="How far the true line is from the reference.")
    ] = None,
    load: Annotated[Literal["varied", "swing", "flat"] | None, Option(help="[default: varied]")] = None,
    noise: Annotated[
        float | None, Option(min=0, max=1, help="In per unit, on each component. [default: 0]")
    ] = None,
    frames: Annotated[int | None, Option(min=3, max=_MOST_FRAMES, help="[default: 1800]")] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same data.")] = 0,
    as_json: Json = False,
) -> None:
    """Write a line or a fleet with known biases, and print the command that calibrates it."""
    from pmucal_gpu.io import write_recording
    from pmucal_gpu.simulate import plain as simulator

    choices = {
        "bias": _parse_bias(bias) if bias else None,
        "bias_model": bias_model,
        "line_error_pct": _parse_line_error(line_error_pct) if line_error_pct else None,
        "load": load,
        "noise": None if noise is None else _number("--noise", str(noise), 1),
    }
    chosen = {name: value for name, value in choices.items() if value is not None}
    if fleet:
        if chosen or case:
            raise InputError("--fleet plants its own faults. It takes only --frames and --seed.")
        _write_fleet(out, fleet, frames or simulator.Scenario.frames, seed, as_json)
        return
    if case and case.lower() not in simulator.PAPER_CASES:
        raise InputError(f"--case takes one of {', '.join(simulator.PAPER_CASES)}; got {case!r}.")
    base = simulator.PAPER_CASES[case.lower()] if case else simulator.Scenario()
    scenario = replace(base, **chosen, frames=frames or base.frames, seed=seed)  # type: ignore[arg-type]
    check_output(out)
    write_recording(simulator.simulate(scenario), out)

    reference = {name: getattr(scenario.reference, name) for name in PI_FIELDS}
    if as_json:
        truth = {
            "line": asdict(scenario.line),
            "bias_model": scenario.bias_model,
            "bias": dict(scenario.bias),
        }
        print(json.dumps({"format": 1, "file": str(out), "reference": reference, **truth}, indent=2))
    else:
        flags = " ".join(f"--{name.replace('_', '-')} {value:.9g}" for name, value in reference.items())
        print(printable(f"pmucal calibrate {shlex.quote(str(out))} {flags}"))


def _write_fleet(folder: Path, lines: int, frames: int, seed: int, as_json: bool) -> None:
    from pmucal_gpu.simulate.fleet import write_demo_fleet

    with shown_progress() as progress:
        manifest = write_demo_fleet(folder, lines, frames, seed, progress)
    command = shlex.join(["pmucal", "fleet", str(manifest), "--out", str(folder / "results"), "--network"])
    print(json.dumps({"format": 1, "manifest": str(manifest)}) if as_json else printable(command))


def _parse_bias(text: str) -> dict[str, float]:
    pairs = [part.strip().partition("=") for part in text.split(",")]
    for channel, _, _ in pairs:
        if channel not in CHANNELS:
            raise InputError(f"--bias takes the channels {', '.join(CHANNELS)}; got {channel!r}.")
    return {channel: _number(f"--bias {channel}", value, 0.9) for channel, _, value in pairs}


def _parse_line_error(text: str) -> tuple[float, ...]:
    if text.count(",") != 2:
        raise InputError(f"--line-error-pct takes three numbers, such as -4,-6,0; got {text!r}.")
    return tuple(_number("--line-error-pct", part, 90) for part in text.split(","))


def _number(flag: str, text: str, largest: float) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) <= largest:
        raise InputError(f"{flag} takes a number no larger than {largest:g} either way; got {text!r}.")
    return value
