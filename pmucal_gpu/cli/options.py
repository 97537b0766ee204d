"""Flags that more than one command takes, declared once."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option

from pmucal_gpu.options.settings import (
    AccuracyClass,
    Backend,
    BiasModelChoice,
    Method,
    Search,
    Settings,
    parse_grid,
    parse_trust,
)

Command = Callable[..., None]

KV = Option("--kv", help="Nominal line-to-line voltage in kV.")
R_OHM = Option("--r-ohm", help="Reference series resistance in Ω.")
X_OHM = Option("--x-ohm", help="Reference series reactance in Ω.")
B_US = Option("--b-us", help="Reference total shunt susceptance in µS.")
Json = Annotated[bool, Option("--json", help="Print the result as JSON, and nothing else.")]


def flag_group(name: str, build: Callable[..., Any]) -> Callable[[Command], Command]:
    """Give a command the flags of `build`, and pass it what `build` returns as its argument `name`."""
    flags = inspect.signature(build).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            group = build(**{flag: values.pop(flag) for flag in flags})
            command(**values, **{name: group})

        parameters = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for own in inspect.signature(command).parameters.values()
            for parameter in (flags.values() if own.name == name else [own])
        ]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def settings_from_flags(
    method: Annotated[Method, Option(help="paper stops after the paper's scan.")] = Settings.method,
    alpha: Annotated[
        float, Option(help="How wrong R, X and B may be: the cube's half-width.")
    ] = Settings.alpha,
    grid: Annotated[str, Option(metavar="N|NR,NX,NB|auto", help="Nodes on each axis.")] = "auto",
    tolerance: Annotated[float, Option(help="The inlier boundary, in per unit.")] = Settings.tolerance,
    backend: Annotated[Backend, Option(help="Where the scan runs.")] = Settings.backend,
    search: Annotated[Search, Option(help="How the grid is searched.")] = Settings.search,
    bias_model: Annotated[BiasModelChoice, Option(help="How magnitudes err.")] = Settings.bias_model,
    accuracy_class: Annotated[
        AccuracyClass, Option(help="What a healthy channel may err by.")
    ] = Settings.accuracy_class,
    trust: Annotated[str, Option(metavar="vs,is", help="Instruments known to be right.")] = "",
    frequency_hz: Annotated[
        float | None, Option(help="Nominal frequency, for clock errors. [default: the file's, or 60]")
    ] = None,
    window: Annotated[str | None, Option(metavar="1d", help="Also calibrate each window of time.")] = None,
) -> Settings:
    return Settings(
        method=method,
        alpha=alpha,
        grid=parse_grid(grid),
        tolerance=tolerance,
        backend=backend,
        search=search,
        bias_model=bias_model,
        accuracy_class=accuracy_class,
        trust=parse_trust(trust),
        frequency_hz=frequency_hz,
        window=window,
    )


with_settings = flag_group("settings", settings_from_flags)
