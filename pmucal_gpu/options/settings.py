"""How the user chooses to calibrate. Free of heavy imports, for `--help`."""

import math
import re
from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.model.channels import trusted_channels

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


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to calibrate. Each field is the command's flag of the same name."""

    method: Method = "refined"
    alpha: float = 0.2
    grid: Grid = "auto"
    tolerance: float = 1e-3
    backend: Backend = "auto"
    search: Search = "auto"
    bias_model: BiasModelChoice = "auto"
    accuracy_class: AccuracyClass = "0.2"
    trust: tuple[str, ...] = ()
    frequency_hz: float | None = None
    window: str | None = None
    ct_class: CtClass | None = None
    ct_rating_a: float | None = None
    phases: PhaseChoice = "auto"

    def __post_init__(self) -> None:
        _check_choice("method", self.method, Method)
        _check_choice("backend", self.backend, Backend)
        _check_choice("search", self.search, Search)
        _check_choice("bias-model", self.bias_model, BiasModelChoice)
        _check_choice("accuracy-class", self.accuracy_class, AccuracyClass)
        _check_choice("phases", self.phases, PhaseChoice)
        if self.ct_class is not None:
            _check_choice("ct-class", self.ct_class, CtClass)
        _check_grid(self.grid)
        trusted_channels(self.trust)
        if not 0 <= self.alpha < 1:
            raise InputError(f"--alpha is a fraction from 0 up to 1, such as 0.2 for ±20%; got {self.alpha}.")
        if not 1e-12 <= self.tolerance <= 1e6:
            raise InputError(f"--tolerance must lie between 1e-12 and 1e6; got {self.tolerance}.")
        if self.frequency_hz is not None and not 0 < self.frequency_hz < math.inf:
            raise InputError(f"--frequency-hz must be above 0; got {self.frequency_hz}.")
        if self.window is not None:
            window_seconds(self.window)
            if self.method == "paper":
                raise InputError("--window compares intervals, which only --method refined gives.")


def parse_grid(text: str) -> Grid:
    """Read `auto`, `N` or `NR,NX,NB`."""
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
    raise InputError(f"--grid takes auto, N or NR,NX,NB in whole numbers; got {text!r}.")


def parse_trust(text: str) -> tuple[str, ...]:
    """Read a list such as `vs,is`. Spaces and semicolons part names too, as a manifest's cell needs."""
    return tuple(name for name in re.split(r"[,;\s]+", text.lower()) if name)


def window_seconds(text: str) -> float:
    """Read a length of time such as `30s`, `15m`, `6h`, `1d` or `1w`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([a-z]+)", text.strip().lower())
    seconds = float(match[1]) * _SECONDS_IN.get(match[2], 0) if match else 0.0
    if not 0.1 <= seconds <= _LONGEST_WINDOW_S:
        raise InputError(f"--window takes a length from 0.1s to 3650d, such as 15m, 6h or 1d; got {text!r}.")
    return seconds


def _check_choice(flag: str, value: str, choices: object) -> None:
    if value not in get_args(choices):
        raise InputError(f"--{flag} takes one of {', '.join(map(repr, get_args(choices)))}; got {value!r}.")


def _check_grid(grid: Grid) -> None:
    if grid == "auto":
        return
    counts = grid if isinstance(grid, tuple) else (grid,) * 3
    if len(counts) != 3 or not all(isinstance(count, Integral) and count >= 1 for count in counts):
        raise InputError(f"--grid needs a whole number of nodes, at least 1, on each axis; got {grid!r}.")
