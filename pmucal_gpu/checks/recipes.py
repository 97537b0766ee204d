"""Readings to phasors in volts and amps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from pmucal_gpu.checks.misfit import usual_level
from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.io.layout.terminals import Phasor, Terminal
from pmucal_gpu.io.rows import Rows, Spool
from pmucal_gpu.model.channels import PHASES
from pmucal_gpu.model.polar import Polar
from pmucal_gpu.model.recording import Frames, Rotation

LARGEST_UNBALANCE = 0.25
RADIANS_IN = {"deg": math.pi / 180, "rad": 1.0}
TURN = complex(np.exp(2j * math.pi / 3))
# What brings each phase into line with phase A. A voltage between phases is √3 larger and 30° ahead.
_ALIGN = {"p": 1, "": 1, "a": 1, "b": TURN, "c": TURN**2}
_ALIGN |= {pair: _ALIGN[pair[0]] / (1 - TURN**2) for pair in ("ab", "bc", "ca")}


@dataclass(frozen=True)
class Recipe:
    """How one phasor is made from the columns that start at `start`."""

    phasor: Phasor
    start: int
    # For each phase. Empty for real and imaginary parts.
    angle_units: tuple[str, ...]
    # Volts or amps in one of the file's units, for each phase.
    sizes: tuple[float, ...]
    reversed_phases: bool = False

    @property
    def rotation(self) -> Rotation:
        return "acb" if self.reversed_phases else "abc"

    def readings(self, values: Floats) -> dict[str, Complexes]:
        """Each phase as it is labelled, in volts or amps."""
        readings: dict[str, Complexes] = {}
        for at, phase in enumerate(self.phasor.phases):
            first, second = values[:, self.start + 2 * at], values[:, self.start + 2 * at + 1]
            readings[phase] = (
                _from_polar(first * self.sizes[at], second, RADIANS_IN[self.angle_units[at]])
                if self.angle_units
                else (first + 1j * second) * complex(self.sizes[at])
            )
        return readings

    def polar_columns(self, by_phase: bool) -> list[tuple[int, float, float]]:
        """The magnitude's column, its size and the turns in the angle's unit, of each phase that is wanted.

        Empty unless the file has those as they are wanted, in polar form.
        """
        own = self.phasor.phases
        wanted = PHASES if by_phase else ("",) if own == ("",) else ("p",)
        if not self.angle_units or not {*wanted} <= {*own}:
            return []
        return [
            (self.start + 2 * at, self.sizes[at], RADIANS_IN[self.angle_units[at]] / math.tau)
            for at in map(own.index, wanted)
        ]

    def aligned(self, values: Floats) -> list[Complexes]:
        return self._aligned(self.readings(values))

    def _aligned(self, readings: dict[str, Complexes]) -> list[Complexes]:
        """Each phase's own view of the positive sequence."""
        weights = (complex(_ALIGN[phase]) for phase in readings)
        return [
            reading if weight == 1 else reading * (weight.conjugate() if self.reversed_phases else weight)
            for reading, weight in zip(readings.values(), weights, strict=True)
        ]

    def unbalance(self, values: Floats) -> float:
        """How far the worst phase usually lies from the positive sequence, as a share of their size."""
        views = np.array(self.aligned(values))
        views = views[views.any(axis=1)] if views.any() else views
        size = np.abs(views).mean(axis=0)
        live = size > 0.5 * usual_level(size)
        return (
            float(np.median(np.abs(views - views.mean(axis=0)).max(axis=0)[live] / size[live]))
            if live.any()
            else 0.0
        )

    def apply(self, values: Floats) -> Complexes:
        return self.positive(self.readings(values))

    def positive(self, readings: dict[str, Complexes]) -> Complexes:
        """A PMU's own positive sequence comes before one computed from its phases."""
        if "p" in readings:
            return readings["p"]
        views = self._aligned(readings)
        return views[0] if len(views) == 1 else sum(views[1:], views[0]) / len(views)


@dataclass(frozen=True, eq=False)
class SpooledFrames:
    """Frames that are made from the spooled readings as they are asked for."""

    spool: Spool
    # For Vs, Vr, Is and Ir.
    recipes: Sequence[Recipe]

    def __len__(self) -> int:
        return len(self.spool)

    def read(self, start: int, stop: int) -> Frames:
        return self._frames(self.spool.read(start, stop))

    def read_runs(self, starts: Sequence[int], length: int) -> Frames:
        return self._frames(Rows.joined([self.spool.read(start, start + length) for start in starts]))

    def scaled(self, factors: Floats) -> "SpooledFrames":
        pairs = zip(self.recipes, factors.tolist(), strict=True)
        return replace(self, recipes=[replace(r, sizes=tuple(f * s for s in r.sizes)) for r, f in pairs])

    def read_polar(self, start: int, stop: int, by_phase: bool) -> Polar | None:
        found = [recipe.polar_columns(by_phase) for recipe in self.recipes]
        if not all(found):
            return None
        rows, shape = self.spool.read(start, stop), (len(found), len(found[0]))
        columns, sizes, turns_in_unit = zip(*chain(*found), strict=True)
        values = rows.values.T
        magnitudes, angles = (
            np.empty((len(columns), len(rows))),
            np.empty((len(columns), len(rows)), np.float32),
        )
        # Angles are taken from the first, and wrapped, while they still have all their digits.
        origin = values[columns[0] + 1] * turns_in_unit[0] + (sizes[0] < 0) / 2
        for at, (column, size, unit) in enumerate(zip(columns, sizes, turns_in_unit, strict=True)):
            np.multiply(values[column], abs(size), out=magnitudes[at])
            if at:
                turns = values[column + 1] * unit
                turns -= origin if size > 0 else origin + 0.5
                turns -= np.rint(turns)
                turns *= math.tau
                angles[at] = turns
        directions = np.empty((2, *angles.shape), np.float32)
        directions[:, 0] = [[1], [0]]
        np.cos(angles[1:], out=directions[0, 1:])
        np.sin(angles[1:], out=directions[1, 1:])
        return Polar(
            rows.time_ns,
            magnitudes.reshape(*shape, -1),
            directions.reshape(2, *shape, -1),
            lambda positions: self._frames(rows[positions]),
        )

    def _frames(self, rows: Rows) -> Frames:
        phasors = np.empty((len(self.recipes), len(rows)), np.complex128)
        by_phase = any({*PHASES} & {*recipe.phasor.phases} for recipe in self.recipes)
        phases = np.zeros((len(self.recipes), len(PHASES), len(rows)), np.complex128) if by_phase else None
        for row, recipe in enumerate(self.recipes):
            readings = recipe.readings(rows.values)
            phasors[row] = recipe.positive(readings)
            for at, phase in enumerate(PHASES):
                if phases is not None and phase in readings:
                    phases[row, at] = readings[phase]
        return Frames(rows.time_ns, phasors, phases)


def column_starts(terminals: Sequence[Terminal]) -> list[tuple[Phasor, int]]:
    """The voltages and then the currents, each with the place of its first column among the readings."""
    phasors = [phasor for terminal in terminals for phasor in (terminal.voltage, terminal.current)]
    placed = [(phasor, sum(len(p.columns) for p in phasors[:at])) for at, phasor in enumerate(phasors)]
    return placed[0::2] + placed[1::2]


def _from_polar(magnitude: Floats, angle: Floats, radians: float) -> Complexes:
    """By the tangent of the half angle: one call in place of a sine and a cosine, and as exact."""
    tangent = np.tan(angle * (radians / 2))
    square = tangent * tangent
    scale = magnitude / (1 + square)
    phasor = np.empty(len(scale), np.complex128)
    np.multiply(scale, 1 - square, out=phasor.real)
    np.multiply(scale, 2 * tangent, out=phasor.imag)
    return phasor
