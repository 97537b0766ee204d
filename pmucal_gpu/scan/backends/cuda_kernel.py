"""Launches the kernels of `kernels/scan.cu` through CuPy."""

import math
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.scan.backends import device
from pmucal_gpu.scan.backends.dense_kernel import DenseKernel
from pmucal_gpu.scan.backends.device import GpuError
from pmucal_gpu.scan.backends.kernel import Kernel, Rows, Sieve, rows_of
from pmucal_gpu.scan.backends.numpy_kernel import NumpyKernel
from pmucal_gpu.scan.bias_map import BiasMap, Equations
from pmucal_gpu.scan.cube import Cube, Shape, as_shape
from pmucal_gpu.scan.rule import BIAS_COUNT, Score

BLOCK_THREADS = 128
# The kernel's STRIP: a shorter row costs a thread as much as one of this length.
STRIP_NODES = 32
LONGEST_ROW = 1024
# What a card of 256 multiprocessors holds at once. A smaller one takes the same blocks in turn.
CARD_THREADS = 256 * 8 * BLOCK_THREADS
COMPILE_OPTIONS = ("--std=c++17",)
# Each kernel's parameters: a type for a scalar, a list of one type for an array.
PARAMETERS: dict[str, tuple[Any, ...]] = {
    "scan_rows": ([np.float64], [np.float32], [np.int32], [np.int32], [np.int64], np.uint32, [np.int64]),
    "best_of_slots": ([np.int64], np.uint32, [np.int64]),
}
# However quick the last launch was, the next has at most this many nodes and threads.
_LAUNCH_NODES = 1 << 32
_LAUNCH_ROWS = 1 << 24
_DENSE_TILE_BYTES = 1 << 28
_FEWEST_NODES = 8


def kernel_source() -> str:
    return '#line 1 "scan.cu"\n' + files("pmucal_gpu.kernels").joinpath("scan.cu").read_text(encoding="utf-8")


def cuda_kernel(cube: Cube, equations: Equations | None = None, *, longest_rows: bool = False) -> Kernel:
    """With `longest_rows`, threads walk as far as in a huge launch, so that a small test covers that too."""
    with device.in_use():
        if equations is not None:
            return _Shrinking(_dense(cube, equations))
        return _Shrinking(CudaKernel(cube, 1 if longest_rows else CARD_THREADS))


def trial_scan() -> None:
    """Compile and launch, since a device does not prove that NVRTC works."""
    slope = np.cos(np.arange(21.0) ** 2).reshape(7, 3)
    cube = Cube(BiasMap(slope, slope @ [0.05, -0.1, 0.02], 1.0), (5, 7, 37), 0.2, 0.03)
    whole = np.zeros((3, 1), np.int64), cube.shape, cube.score(0)
    if cuda_kernel(cube).best_in(*whole) != NumpyKernel(cube).best_in(*whole):
        raise GpuError("the GPU's trial scan differs from the CPU's")


def launch(name: str, blocks: int, *arguments: Any) -> None:
    """The one place that starts a kernel. CuPy checks no argument, ignores strides, runs 0 blocks as 1."""
    cupy = _cupy()
    if blocks < 1 or len(arguments) != len(PARAMETERS[name]):
        raise TypeError(f"{name} needs a block or more, and {len(PARAMETERS[name])} arguments")
    for position, (value, kind) in enumerate(zip(arguments, PARAMETERS[name], strict=True)):
        if isinstance(kind, list):
            fits = isinstance(value, cupy.ndarray) and value.dtype == kind[0] and value.flags.c_contiguous
        else:
            fits = type(value) is kind
        if not fits:
            raise TypeError(f"argument {position} of {name} must be {kind}, contiguous and on the device")
    _module(cupy).get_function(name)((blocks,), (BLOCK_THREADS,), arguments)


class CudaKernel:
    """A thread walks one row of a box, and each block writes its best to a slot of its own."""

    # A tile has at least half as many nodes, so even the first launch fills the card.
    tile_nodes = tile_side = 1 << 24
    leaf_nodes = 1 << 17

    def __init__(self, cube: Cube, card_threads: int) -> None:
        cupy, sieve = _cupy(), Sieve.of(cube)
        self._cube, self._card_threads = cube, card_threads
        limits = [cube.tolerance, sieve.per_unit, sieve.margin]
        self._rule = cupy.asarray(np.concatenate([cube.coefficients.ravel(), limits]))
        self._table = cupy.asarray(sieve.table)

    def best_in(self, corners: Integers, shape: Shape, bar: Score) -> Score:
        cupy = _cupy()
        corners, rows = _cut_rows(corners, rows_of(self._cube, shape), self._card_threads)
        layout = cupy.asarray(np.array([*self._cube.shape, *rows.starts, rows.axis, rows.length], np.int32))
        rows_a_box = math.prod(rows.starts)
        boxes = max(min(_LAUNCH_NODES // rows.length, _LAUNCH_ROWS) // rows_a_box, 1)
        for start in range(0, corners.shape[1], boxes):
            share = np.ascontiguousarray(corners[:, start : start + boxes].T, np.int32)
            threads = len(share) * rows_a_box
            blocks = -(-threads // BLOCK_THREADS)
            slots, best = cupy.empty((blocks, 3), np.int64), cupy.asarray(_packed(bar))
            inputs = self._rule, self._table, layout, cupy.asarray(share), best
            launch("scan_rows", blocks, *inputs, np.uint32(threads), slots)
            launch("best_of_slots", 1, slots, np.uint32(blocks), best)
            # The copy waits for the device.
            bar = self._confirmed(best.get(), bar)
        return bar

    def _confirmed(self, packed: Integers, bar: Score) -> Score:
        best = Score(int(packed[0]), float(packed.view(np.float64)[1]), int(packed[2]))
        if best != bar and not (
            0 <= best.node < self._cube.nodes and best == self._cube.score(best.node) < bar
        ):
            raise GpuError(
                f"the GPU's best node, {best.node}, scores differently on the CPU, so the device or its "
                "compiler is faulty; run `pmucal doctor`"
            )
        return best


def _cut_rows(corners: Integers, rows: Rows, card_threads: int) -> tuple[Integers, Rows]:
    """Cut the boxes across their rows until the card has a row for every thread, or a row is one strip."""
    whole_rows = corners.shape[1] * math.prod(rows.starts)
    strips = -(-rows.length // STRIP_NODES)
    longest = min(max(strips // -(-card_threads // whole_rows), 1) * STRIP_NODES, LONGEST_ROW)
    length = -(-rows.length // -(-rows.length // longest))
    # The last piece slides back, so that all have one length.
    firsts = np.minimum(np.arange(0, rows.length, length), rows.length - length)
    shifts = np.eye(3, dtype=np.int64)[rows.axis, :, None] * firsts
    return (corners[:, :, None] + shifts[:, None]).reshape(3, -1), replace(rows, length=length)


class _Shrinking:
    """Halves a kernel's work when the device runs out of memory. Any other failure is a GpuError."""

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.tile_nodes, self.tile_side = kernel.tile_nodes, kernel.tile_side
        self.leaf_nodes = kernel.leaf_nodes
        self._most_nodes = math.inf

    def best_in(self, corners: Integers, shape: Shape, bar: Score) -> Score:
        nodes = corners.shape[1] * math.prod(shape)
        if nodes <= self._most_nodes:
            with device.in_use() as cupy:
                try:
                    return self._kernel.best_in(corners, shape, bar)
                except MemoryError:
                    if nodes <= _FEWEST_NODES:
                        raise
                    self._most_nodes = nodes // 2
                cupy.get_default_memory_pool().free_all_blocks()
        for half in _halves(corners, shape):
            bar = self.best_in(*half, bar)
        return bar


def _halves(corners: Integers, shape: Shape) -> list[tuple[Integers, Shape]]:
    if corners.shape[1] > 1:
        return [(half, shape) for half in np.array_split(corners, 2, axis=1)]
    cut = np.eye(3, dtype=np.int64)[np.argmax(shape)] * (max(shape) // 2)
    return [(corners, as_shape(np.where(cut, cut, shape))), (corners + cut[:, None], as_shape(shape - cut))]


def _dense(cube: Cube, equations: Equations) -> Kernel:
    # CuPy compiles its own kernels on first use, which is no part of the search's time.
    trial = DenseKernel(replace(cube, tolerance=math.inf), equations, _cupy())
    trial.best_in(np.zeros((3, 1), np.int64), (1, 1, 1), Score(BIAS_COUNT, 0.0, 0))
    return DenseKernel(cube, equations, _cupy(), _DENSE_TILE_BYTES)


def _packed(score: Score) -> Integers:
    """Bits of a float64 that is not negative sort as its values do, so the device compares integers."""
    return np.array([score.outliers, np.float64(score.eps).view(np.int64), score.node], np.int64)


def _cupy() -> Any:
    import cupy

    return cupy


@cache
def _module(cupy: Any) -> Any:
    return cupy.RawModule(code=kernel_source(), options=COMPILE_OPTIONS)
