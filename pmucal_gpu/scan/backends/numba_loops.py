"""The fused scan, compiled for this CPU. Numba's cache watches only this file, so it imports nothing of ours.

Each row of nodes passes three gates: a float32 count of outliers, a float32 eps, and the float64 rule.
The first two are written as LLVM vectors of 16 nodes. Left to itself, LLVM uses half of an AVX-512 register,
and takes four times as long to compile. Other CPUs split the vectors.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

LANES = 16
_INT = ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)
_NETWORK = "02 13 46 57 04 15 26 37 01 23 45 67 24 35 14 36 12 34 56"
# Rows of the work array: a row of nodes' first scaled biases, their change a step, and their weights.
_FIRST, _CHANGE, _WEIGHT = 0, 8, 16
WORK_SIZE = 24
# The first gate counts only this many biases more than may be outliers. Three are seldom near zero together.
# With two, too many rows pass, and a fourth costs more than it saves.
_SPARE_BIASES = 3

_intrinsic: Callable[[Any], Any] = intrinsic
_njit: Any = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True)


class _Vectors:
    """Writes the vector instructions that both gates use."""

    def __init__(self, context: Any, builder: Any, work_type: Any, work: Any) -> None:
        self._builder = builder
        self._work = context.make_array(work_type)(context, builder, work).data

    def align_stack(self) -> None:
        """Or a vector that LLVM spills may straddle a page of a thread's stack, which triples the time."""
        slot = cgutils.alloca_once(self._builder, _FLOATS)
        slot.align = 4 * LANES
        # An empty instruction that takes the slot's address keeps it from being optimised away.
        self._builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)

    def spread(self, value: Any) -> Any:
        vector = self._builder.insert_element(ir.VectorType(value.type, LANES)(None), value, _INT(0))
        return self._builder.shuffle_vector(vector, vector, _INTS(None))

    def load(self, row: int) -> list[Any]:
        slots = (self._builder.gep(self._work, [_INT(row + channel)]) for channel in range(7))
        return [self.spread(self._builder.load(slot)) for slot in slots]

    def call(self, name: str, *values: Any) -> Any:
        signature = ir.FunctionType(values[0].type, [value.type for value in values])
        return self._builder.call(
            cgutils.get_or_insert_function(self._builder.module, signature, name), values
        )

    def scaled_biases(self, steps: Any, firsts: list[Any], changes: list[Any]) -> list[Any]:
        return [self.call("llvm.fmuladd.v16f32", steps, c, f) for f, c in zip(firsts, changes, strict=True)]

    def more_set_than(self, limit: int, words: list[Any]) -> Any:
        """For every bit, whether more than `limit` of the words have it set."""
        # Entry k: whether at least k of the words so far have it. LLVM drops what cannot reach the last.
        at_least = [_INTS([-1] * LANES), *[_INTS(None)] * (limit + 1)]
        for word in words:
            at_least[1:] = [
                self._builder.or_(already, self._builder.and_(one_short, word))
                for one_short, already in pairwise(at_least)
            ]
        return at_least[-1]

    def largest_gap(self, biases: list[Any]) -> Any:
        points = [_FLOATS(None), *biases]
        for low, high in (map(int, pair) for pair in _NETWORK.split()):
            a, b = points[low], points[high]
            points[low], points[high] = self.pick("<", a, b), self.pick(">", a, b)
        return reduce(partial(self.pick, ">"), map(self._builder.fsub, points[1:], points))

    def pick(self, order: str, a: Any, b: Any) -> Any:
        return self._builder.select(self._builder.fcmp_ordered(order, a, b), a, b)

    def bit_mask(self, flags: Any) -> Any:
        return self._builder.zext(self._builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))


@_intrinsic
def _any_few_outliers(_: Any, work: Any, vectors: Any, allowed: Any) -> Any:
    """0 only if every node of the row has more than `allowed` outliers. Each limit has a loop of its own."""

    def write(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        v = _Vectors(context, builder, work, arguments[0])
        v.align_stack()
        firsts, changes = v.load(_FIRST), v.load(_CHANGE)
        all_out = cgutils.alloca_once_value(builder, _INTS([-1] * LANES))
        steps = cgutils.alloca_once_value(builder, _FLOATS(list(range(LANES))))
        for limit in range(7):
            chosen = builder.icmp_signed("==", arguments[2], arguments[2].type(limit))
            with builder.if_then(chosen), cgutils.for_range(builder, arguments[1]):
                now = builder.load(steps)
                bits = [builder.bitcast(bias, _INTS) for bias in v.scaled_biases(now, firsts, changes)]
                too_many = v.more_set_than(limit, bits[: limit + _SPARE_BIASES])
                builder.store(builder.and_(too_many, builder.load(all_out)), all_out)
                builder.store(builder.fadd(now, _FLOATS([LANES] * LANES)), steps)
        # Bit 30 of a scaled bias marks an outlier.
        out = builder.and_(builder.load(all_out), _INTS([1 << 30] * LANES))
        return v.bit_mask(builder.icmp_signed("==", out, _INTS(None)))

    return types.int64(work, types.int64, types.int64), write


@_intrinsic
def _hopeful(_: Any, work: Any, first_step: Any, outliers: Any, widest_gap: Any) -> Any:
    """A bit for each of 16 nodes that may have fewer outliers, or as many and a gap no wider."""

    def write(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        v = _Vectors(context, builder, work, arguments[0])
        steps = builder.fadd(v.spread(arguments[1]), _FLOATS(list(range(LANES))))
        biases = v.scaled_biases(steps, v.load(_FIRST), v.load(_CHANGE))
        sizes = (v.call("llvm.fabs.v16f32", bias) for bias in biases)
        outside = [builder.fcmp_ordered(">=", size, _FLOATS([2] * LANES)) for size in sizes]
        count = reduce(builder.add, [builder.zext(flags, _INTS) for flags in outside])
        spare = builder.sub(v.spread(builder.trunc(arguments[2], _INT)), count)
        lanes = cgutils.alloca_once_value(builder, v.bit_mask(builder.icmp_signed(">=", spare, _INTS(None))))
        with builder.if_then(cgutils.is_true(builder, builder.load(lanes))):
            points = [
                builder.select(flags, _FLOATS(None), builder.fmul(bias, weight))
                for bias, flags, weight in zip(biases, outside, v.load(_WEIGHT), strict=True)
            ]
            too_wide = builder.fcmp_ordered(">", v.largest_gap(points), v.spread(arguments[3]))
            builder.store(v.bit_mask(builder.icmp_signed(">=", spare, builder.zext(too_wide, _INTS))), lanes)
        return builder.load(lanes)

    return types.int64(work, types.float32, types.int64, types.float32), write


@_njit(no_cpython_wrapper=True)  # type: ignore[untyped-decorator]
def _confirm(rule: Any, tolerance: float, r: float, x: float, b: float, points: Any) -> tuple[int, float]:
    """The rule itself, with the operations of `Cube.biases` in their order."""
    points[0], count = 0.0, 1
    for channel in range(7):
        bias = rule[0, channel] * r + rule[3, channel] + rule[1, channel] * x + rule[2, channel] * b
        if abs(bias) <= tolerance:
            slot = count
            while slot and points[slot - 1] > bias:
                points[slot] = points[slot - 1]
                slot -= 1
            points[slot] = bias
            count += 1
    eps = 0.0
    for slot in range(1, count):
        if points[slot] - points[slot - 1] > eps:
            eps = points[slot] - points[slot - 1]
    return 8 - count, eps


def _best_in(constants: Any, corners: Any, rows: Any, best: Any, work: Any, points: Any) -> Any:
    rule, table, tolerance, per_unit, margin, cube = constants
    axis, length, starts = rows
    outliers, eps, node = best
    mid_r, mid_x, mid_b = (cube[0] - 1) / 2, (cube[1] - 1) / 2, (cube[2] - 1) / 2
    vectors = (length + LANES - 1) // LANES
    for c in range(7):
        work[_CHANGE + c], work[_WEIGHT + c] = table[axis, c], table[4, c]
    for box in range(len(corners)):
        for r in range(corners[box, 0], corners[box, 0] + starts[0]):
            for x in range(corners[box, 1], corners[box, 1] + starts[1]):
                for b in range(corners[box, 2], corners[box, 2] + starts[2]):
                    dr, dx, db = np.float32(r - mid_r), np.float32(x - mid_x), np.float32(b - mid_b)
                    for c in range(7):
                        work[_FIRST + c] = (
                            table[3, c] + table[0, c] * dr + table[1, c] * dx + table[2, c] * db
                        )
                    if not _any_few_outliers(work, vectors, outliers if outliers < 7 else 6):
                        continue
                    for first in range(0, length, LANES):
                        lanes, step = _hopeful(work, first, outliers, eps * per_unit + margin), first
                        while lanes and step < length:
                            if lanes & 1:
                                i, j, k = (
                                    r + step * (axis == 0),
                                    x + step * (axis == 1),
                                    b + step * (axis == 2),
                                )
                                count, gap = _confirm(
                                    rule, tolerance, i - mid_r, j - mid_x, k - mid_b, points
                                )
                                here = (i * cube[1] + j) * cube[2] + k
                                if count < outliers or (
                                    count == outliers and (gap < eps or (gap == eps and here < node))
                                ):
                                    outliers, eps, node = count, gap, here
                            lanes, step = lanes >> 1, step + 1
    return outliers, eps, node


_SCORE = "Tuple((i8, f8, i8))"
_SIGNATURE = (
    f"{_SCORE}(Tuple((f8[:, ::1], f4[:, ::1], f8, f8, f8, UniTuple(i8, 3))), i8[:, ::1], "
    f"Tuple((i8, i8, UniTuple(i8, 3))), {_SCORE}, f4[::1], f8[::1])"
)


def compile_kernel(*, cache: bool) -> Any:
    return _njit(_SIGNATURE, cache=cache)(_best_in)
