"""How the user chooses to calibrate. Free of heavy imports, for `--help`."""

import math
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Annotated, Literal

from pmucal_gpu.common.errors import InputError, OptionError
from pmucal_gpu.model.channels import trusted_channels
from pmucal_gpu.options.declaration import About, check_options

Method = Literal["refined", "paper"]
Backend = Literal["auto", "cuda", "numba", "numpy"]
Search = Literal["auto", "exhaustive", "dense", "pruned"]
BiasModel = Literal["ratio", "offset"]
BiasModelChoice = Literal["auto", "ratio", "offset"]
AccuracyClass = Literal["ideal", "0.1", "0.2", "0.5", "1"]
CtClass = Literal["0.1", "0.2", "0.5", "1"]
PhaseChoice = Literal["auto", "positive"]
Grid = Literal["auto"] | int | tuple[int, int, int]

_SECONDS_IN = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_LONGEST_WINDOW_S = 3650 * 86400


def window_seconds(text: str) -> float:
    """Read a length of time such as `30s`, `15m`, `6h`, `1d` or `1w`. It is 0 for any other text."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]+)", text.strip().lower())
    return float(match[1]) * _SECONDS_IN.get(match[2], 0) if match else 0.0


def _bad_window(text: str) -> str | None:
    if 0.1 <= window_seconds(text) <= _LONGEST_WINDOW_S:
        return None
    return f"takes a length from 0.1s to 3650d, such as 15m, 6h or 1d; got {text!r}."


def _parse_grid(text: str) -> Grid:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        counts = [int(part) for part in text.split(",")]
    except ValueError:
        counts = []
    if len(counts) == 1:
        return counts[0]
    if len(counts) == 3:
        return counts[0], counts[1], counts[2]
    raise OptionError("grid", f"takes auto, N or NR,NX,NB in whole numbers; got {text!r}.")


def _bad_grid(grid: Grid) -> str | None:
    counts = grid if isinstance(grid, tuple) else (grid,) * 3
    if grid == "auto" or (len(counts) == 3 and all(isinstance(n, Integral) and n >= 1 for n in counts)):
        return None
    return f"needs a whole number of nodes, at least 1, on each axis; got {grid!r}."


def _parse_trust(text: str) -> tuple[str, ...]:
    """Spaces and semicolons part names as commas do, which a manifest's cell needs."""
    return tuple(name for name in re.split(r"[,;\s]+", text.lower()) if name)


def _bad_trust(names: tuple[str, ...]) -> str | None:
    if isinstance(names, str):
        return f"takes a tuple of names, such as ('vs', 'is'); got {names!r}."
    for name in names:
        try:
            trusted_channels([name])
        except InputError:
            return f"takes vs, vr, is, ir, a phase (vs_a) or a channel (vs_mag); got {name!r}."
    return None


def _bad_alpha(alpha: float) -> str | None:
    return None if 0 <= alpha < 1 else f"is a fraction from 0 up to 1, such as 0.2 for ±20%; got {alpha}."


def _not_positive(value: float) -> str | None:
    return None if 0 < value < math.inf else f"must be above 0; got {value}."


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to calibrate. Each field is the command's flag of the same name."""

    method: Annotated[Method, About("paper stops after the paper's scan.", fleet_wide=True)] = "refined"
    alpha: Annotated[
        float,
        About("How wrong R, X and B may be: the cube's half-width.", objection=_bad_alpha, fleet_wide=True),
    ] = 0.2
    grid: Annotated[
        Grid,
        About(
            "Nodes on each axis.", "N|NR,NX,NB|auto", objection=_bad_grid, parse=_parse_grid, fleet_wide=True
        ),
    ] = "auto"
    tolerance: Annotated[
        float, About("The inlier boundary, in per unit.", within=(1e-12, 1e6), fleet_wide=True)
    ] = 1e-3
    backend: Annotated[Backend, About("Where the scan runs.", fleet_wide=True)] = "auto"
    search: Annotated[Search, About("How the grid is searched.", fleet_wide=True)] = "auto"
    bias_model: Annotated[BiasModelChoice, About("How magnitudes err.", fleet_wide=True)] = "auto"
    accuracy_class: Annotated[AccuracyClass, About("What a healthy channel may err by.")] = "0.2"
    ct_class: Annotated[CtClass | None, About("The same for the CTs alone. [default: --accuracy-class]")] = (
        None
    )
    ct_rating_a: Annotated[
        float | None, About("The CTs' rated primary current in A.", objection=_not_positive)
    ] = None
    phases: Annotated[
        PhaseChoice, About("auto calibrates each phase where both ends have three.", fleet_wide=True)
    ] = "auto"
    trust: Annotated[
        tuple[str, ...],
        About(
            "Instruments known to be right; vs_a is one phase.",
            "vs,is",
            objection=_bad_trust,
            parse=_parse_trust,
        ),
    ] = ()
    frequency_hz: Annotated[
        float | None,
        About(
            "Nominal frequency, for clock errors. [default: the file's, or 60]",
            objection=_not_positive,
            fleet_wide=True,
        ),
    ] = None
    window: Annotated[
        str | None, About("Also calibrate each window of time.", "1d", objection=_bad_window, fleet_wide=True)
    ] = None

    def __post_init__(self) -> None:
        check_options(self)
        if self.window is not None and self.method == "paper":
            raise OptionError("window", "compares intervals, which only --method refined gives.")
