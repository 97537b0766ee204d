"""Choose the grid, the backend and the search, or refuse what cannot be done."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.model.recording import FEWEST_FRAMES
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.scan import backends
from pmucal_gpu.scan.backends import BackendName
from pmucal_gpu.scan.bias_map import BiasMap
from pmucal_gpu.scan.cube import Cube, Shape, as_shape, guesses

SearchName = Literal["exhaustive", "dense", "pruned"]

# Round figures that serve only to choose and to refuse. Numba's is for one thread; CUDA's are projections.
_NODES_A_SECOND = {"cuda": 2e11, "numba": 1.5e9, "numpy": 1e8}
_DENSE_FRAME_NODES_A_SECOND = {"cuda": 5e9, "numpy": 1e8}
# Scoring a dense column costs as much as writing out this many frames of it.
_DENSE_SCORING_FRAMES = 5
_PRUNED_S = 0.008
_NUMBA_LOAD_S = 1.0
# Importing CuPy, opening a context and a first compile; then the copies and launches of any one search.
_GPU_START_S = 2.0
_GPU_SEARCH_S = 0.02
_LONGEST_S = 86400
# An automatic grid is thinned until a search of every node takes about this long.
_LONGEST_AUTO_S = 60
MOST_NODES_AN_AXIS = 100_001
MOST_AUTO_NODES_AN_AXIS = 20_001
# One step of an automatic grid moves no bias by more than this share of the tolerance.
_STEP_TOLERANCES = 0.25
# Automatic grids refine the paper's 101 nodes, so they hold the reference and never score worse than those.
_PAPER_STEPS = 100

# The time that a running GPU would have saved this process so far.
_gpu_savings_s = 0.0


@dataclass(frozen=True, eq=False)
class Plan:
    cube: Cube
    backend: BackendName
    search: SearchName


def check_scan_settings(settings: Settings, *, start_backend: bool = True) -> None:
    """Refuse, before any file is read, a scan that cannot run.

    A process that leaves the scans to workers must not start the backend: its context could lock them out.
    """
    shape = named_shape(settings)
    if shape and max(shape) > MOST_NODES_AN_AXIS:
        raise InputError(
            f"--grid allows at most {MOST_NODES_AN_AXIS:,} nodes on an axis; got {grid_text(shape)}. "
            f"To visit them all would take {duration(expected_seconds(shape, 'numba'))} on this CPU. "
            "Use --grid auto, or --search pruned on a grid within the limit; a smaller --alpha gives finer "
            "steps."
        )
    if settings.backend == "numba" and settings.search == "dense":
        raise InputError("--search dense runs on --backend numpy or cuda; Numba has only the fused kernel.")
    hindrance = backends.obstacle if start_backend else backends.absence
    if settings.backend != "auto" and (reason := hindrance(settings.backend)):
        raise InputError(
            f"--backend {settings.backend} cannot run here: {reason}. "
            "Use --backend auto; `pmucal doctor` shows what works."
        )
    if shape and settings.search in ("exhaustive", "dense"):
        on_cpu: BackendName = "numpy" if settings.search == "dense" or backends.absence("numba") else "numba"
        quickest: BackendName = "cuda" if backends.cuda_is_expected() else on_cpu
        backend = quickest if settings.backend == "auto" else settings.backend
        _check_duration(shape, backend, settings, FEWEST_FRAMES * (settings.search == "dense"))


def make_plan(bias_map: BiasMap, settings: Settings, frames: int, *, gpu: bool = True) -> Plan:
    """`frames` counts those that a dense search writes out. Without `gpu`, `auto` keeps to the CPU."""
    named = named_shape(settings)
    alpha, tolerance = float(settings.alpha), float(settings.tolerance)
    shape = named or _affordable(Cube(bias_map, auto_shape(bias_map, alpha, tolerance), alpha, tolerance))
    dense_frames = frames * (settings.search == "dense")
    backend = _backend(settings, shape, dense_frames, gpu)
    search: SearchName
    if settings.search == "auto":
        search = "exhaustive" if expected_seconds(shape, backend) < _PRUNED_S else "pruned"
    else:
        search = settings.search
    if search != "pruned" and named:
        _check_duration(shape, backend, settings, dense_frames)
    elif search != "pruned":
        shape = thinned(shape, _LONGEST_AUTO_S / expected_seconds((1, 1, 1), backend, dense_frames))
    return Plan(Cube(bias_map, shape, alpha, tolerance), backend, search)


def searches_of(backend: BackendName) -> tuple[SearchName, ...]:
    return ("exhaustive", "pruned") if backend == "numba" else ("exhaustive", "pruned", "dense")


def duration(seconds: float) -> str:
    for unit, length in (("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"about {seconds / length:,.0f} {unit}" if seconds < 1e18 else "billions of years"
    return f"about {seconds:.2g} s" if seconds < 10 else f"about {seconds:.0f} s"


def _affordable(cube: Cube) -> Shape:
    """With few inliers, whole planes of nodes nearly tie. No bound prunes them, and they prove nothing."""
    too_coarse = cube.pace.max() > cube.tolerance
    most_nodes, enough_inliers = (1e7, 4) if too_coarse else (2e8, 3)
    if cube.nodes > most_nodes and guesses(cube).best().inliers < enough_inliers:
        return thinned(cube.shape, most_nodes)
    return cube.shape


def _backend(settings: Settings, shape: Shape, dense_frames: int, gpu: bool) -> BackendName:
    """The one that should finish first, its start included."""
    if settings.backend != "auto":
        return settings.backend
    if settings.search in ("auto", "pruned"):
        # Milliseconds, most of them spent on bounds, which only NumPy computes.
        return "numpy"
    numpy_s = expected_seconds(shape, "numpy", dense_frames)
    can_compile = not dense_frames and not backends.absence("numba")
    numba_s = _NUMBA_LOAD_S + expected_seconds(shape, "numba") if can_compile else math.inf
    cuda_s = _GPU_SEARCH_S + expected_seconds(shape, "cuda", dense_frames)
    if gpu and backends.cuda_is_expected() and _repays_starting_gpu(min(numpy_s, numba_s) - cuda_s):
        return "cuda"
    return "numba" if numba_s < numpy_s and not backends.obstacle("numba") else "numpy"


def _repays_starting_gpu(saving_s: float) -> bool:
    """Savings add up, since the lines of a fleet can repay together what none would alone."""
    global _gpu_savings_s
    _gpu_savings_s += max(saving_s, 0)
    return saving_s > 0 and _gpu_savings_s > _GPU_START_S


def expected_seconds(shape: Shape, backend: BackendName, dense_frames: int = 0) -> float:
    nodes = min(math.prod(shape), 10**100)
    if dense_frames:
        return nodes * (dense_frames + _DENSE_SCORING_FRAMES) / _DENSE_FRAME_NODES_A_SECOND[backend]
    return nodes / _NODES_A_SECOND[backend] / (backends.cpu_threads() if backend == "numba" else 1)


def _check_duration(shape: Shape, backend: BackendName, settings: Settings, dense_frames: int) -> None:
    seconds = expected_seconds(shape, backend, dense_frames)
    if seconds > _LONGEST_S:
        raise InputError(
            f"--search {settings.search} over {grid_text(shape)} nodes would take {duration(seconds)} on "
            f"{backend}. --search pruned finds the same node, usually in under a second."
        )


def named_shape(settings: Settings) -> Shape | None:
    """The grid, where it does not depend on the data."""
    if settings.alpha == 0:
        return 1, 1, 1
    if settings.grid == "auto":
        return None
    return as_shape(list(settings.grid) if isinstance(settings.grid, tuple) else [settings.grid] * 3)


def auto_shape(
    bias_map: BiasMap, alpha: float, tolerance: float, most: int | None = MOST_AUTO_NODES_AN_AXIS
) -> Shape:
    """An axis that moves no bias, as R's does when the reference is 0, stays at the reference."""
    moves = 2 * alpha * np.abs(bias_map.slope).max(axis=0)
    steps = [math.ceil(move / (_STEP_TOLERANCES * tolerance * _PAPER_STEPS)) * _PAPER_STEPS for move in moves]
    return as_shape([min(count + 1, most or count + 1) for count in steps])


def thinned(shape: Shape, most_nodes: float) -> Shape:
    """Coarsen all axes alike until the grid fits, keeping the reference on it."""
    counts = list(shape)
    while math.prod(counts) > max(most_nodes, 27):
        counts = [max(int(0.45 * (count - 1)) * 2 + 1, min(count, 3)) for count in counts]
    return as_shape(counts)


def grid_text(shape: Shape) -> str:
    return " × ".join(f"{count:,}" for count in shape)
