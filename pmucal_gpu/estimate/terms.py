"""The model of a line and its instruments as a sum of terms, and each term's derivatives.

A term adds `Σ parameter × pattern × shape` to one part of the circuit. A pattern says where it acts: on which
transformers, or on which entries of a matrix over the phases. A shape says how it runs through the points.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.estimate.points import Points
from pmucal_gpu.model.corrections import through
from pmucal_gpu.model.equations import pi_residuals

Part = Literal["log_gain", "offset", "z", "y", "end_shunt"]
# A parameter with this prior is held at its mean.
SMALLEST_SD = 1e-10


@dataclass(frozen=True, eq=False)
class Circuit:
    """Instruments and line in per unit. Each array ends in an axis of one entry, or of one for each point."""

    # For each of the 4 × phases transformers.
    log_gain: Complexes
    offset: Complexes
    # Phases × phases.
    z: Complexes
    y: Complexes
    # The admittance to earth between each CT and the line: 2 × phases.
    end_shunt: Complexes

    @classmethod
    def of(cls, phase_count: int, additions: Iterable[tuple[Part, Complexes]]) -> "Circuit":
        rows = {"log_gain": 4, "offset": 4, "z": phase_count, "y": phase_count, "end_shunt": 2}
        parts = {part: np.zeros((count, phase_count, 1), complex) for part, count in rows.items()}
        for part, addition in additions:
            parts[part] = parts[part] + addition
        return cls(**parts)

    @cached_property
    def gain(self) -> Complexes:
        return np.exp(self.log_gain)

    @cached_property
    def steady(self) -> "Circuit":
        """The mean over the points."""
        parts = (self.log_gain, self.offset, self.z, self.y, self.end_shunt)
        return Circuit(*(part.mean(axis=-1, keepdims=True) for part in parts))

    @cached_property
    def matrix(self) -> Complexes:
        """From noise on the measured phasors to the residuals: 2·phases × 4·phases."""
        count = self.z.shape[0]
        each = np.eye(4 * count).reshape(4, count, -1) * self.steady.gain
        return self.steady.leftover(each).reshape(2 * count, -1)

    def at(self, points: Integers) -> "Circuit":
        parts = (self.log_gain, self.offset, self.z, self.y, self.end_shunt)
        return Circuit(*(part[..., points] if part.shape[-1] > 1 else part for part in parts))

    def corrected(self, points: Points) -> Complexes:
        return through(points.phasors, points.units, self.offset.real, self.gain)

    def residuals(self, points: Points) -> Complexes:
        """The current balance and the voltage drop that the line leaves over: 2 × phases × points."""
        return self.leftover(self.corrected(points))

    def leftover(self, true: Complexes) -> Complexes:
        return pi_residuals(self.at_line(true), self.z, self.y)

    def leftover_along(self, patterns: Complexes, readings: Complexes) -> Complexes:
        """The residuals of the readings as each pattern scales them: 2 × patterns × phases × points."""
        scales = patterns.swapaxes(0, 1)[..., None]
        if max(part.shape[-1] for part in (self.z, self.y, self.end_shunt)) > 1:
            return self.leftover(scales * readings[:, None])
        # On a steady line the equations need to be applied only to each reading by itself.
        count = readings.shape[0] * readings.shape[1]
        matrices = self.leftover(scales * np.eye(count).reshape(4, 1, -1, count))
        return (matrices.reshape(-1, count) @ readings.reshape(count, -1)).reshape(*matrices.shape[:-1], -1)

    def at_line(self, true: Complexes) -> Complexes:
        """The phasors behind the end shunts. `true` may have a batch axis after its first."""
        if not self.end_shunt.any():
            return true
        shunt = self.end_shunt if true.ndim == 3 else self.end_shunt[:, None]
        return np.concatenate([true[:2], true[2:] - shunt * true[:2]])


@dataclass(frozen=True, eq=False, kw_only=True)
class Term(ABC):
    """A parameter for each pair of pattern and shape, with a Gaussian prior."""

    part: ClassVar[Part]

    name: str
    patterns: Complexes
    # One for all, one for each pattern, or a column with one for each shape.
    sd: Floats | float
    mean: Floats | float = 0.0
    # Shapes × points, or a set of those for each pattern.
    shapes: Floats = field(default_factory=lambda: np.ones((1, 1)))
    # For each parameter, where others need to find it.
    labels: tuple[str, ...] = ()

    @cached_property
    def size(self) -> int:
        return len(self.patterns) * self.shapes.shape[-2]

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """Each parameter's mean and standard deviation."""
        table = np.zeros((self.shapes.shape[-2], len(self.patterns)))
        return (table + self.mean).T.ravel(), np.maximum(table + self.sd, SMALLEST_SD).T.ravel()

    def addition(self, values: Floats) -> tuple[Part, Complexes]:
        amounts = (values.reshape(len(self.patterns), 1, -1) @ self.shapes)[:, 0]
        return self.part, self.patterns.transpose(1, 2, 0) @ amounts

    def derivatives(self, circuit: Circuit, points: Points) -> Floats:
        """Of the residuals' real and then imaginary parts, by each parameter: size × 4·phases × points."""
        by_pattern = self.response(circuit, points).swapaxes(0, 1)[:, None]
        shapes = self.shapes[..., None, None, :]
        derivatives = np.empty((len(self.patterns), self.shapes.shape[-2], 2, *by_pattern.shape[2:]))
        np.multiply(by_pattern.real, shapes, out=derivatives[:, :, 0])
        np.multiply(by_pattern.imag, shapes, out=derivatives[:, :, 1])
        return derivatives.reshape(self.size, -1, len(points))

    @abstractmethod
    def response(self, circuit: Circuit, points: Points) -> Complexes:
        """The residuals' derivative along each pattern: 2 × patterns × phases × points."""


class Gain(Term):
    """The logarithm of a factor on phasors: a real pattern is a ratio, and an imaginary one an angle."""

    part = "log_gain"

    def response(self, circuit: Circuit, points: Points) -> Complexes:
        return circuit.leftover_along(self.patterns, circuit.corrected(points))


class Offset(Term):
    """An amount added to magnitudes, as in the paper."""

    part = "offset"

    def response(self, circuit: Circuit, points: Points) -> Complexes:
        return circuit.leftover_along(self.patterns, points.units * circuit.gain)


class Series(Term):
    part = "z"

    def response(self, circuit: Circuit, points: Points) -> Complexes:
        # The residuals are linear in Z, and in Y, so a difference is the exact derivative.
        phasors = circuit.at_line(circuit.corrected(points))[:, None]
        moved = pi_residuals(phasors, circuit.z + self.patterns[..., None], circuit.y)
        return moved - pi_residuals(phasors, circuit.z, circuit.y)


class Shunt(Term):
    """Admittance spread along the line."""

    part = "y"

    def response(self, circuit: Circuit, points: Points) -> Complexes:
        phasors = circuit.at_line(circuit.corrected(points))[:, None]
        moved = pi_residuals(phasors, circuit.z, circuit.y + self.patterns[..., None])
        return moved - pi_residuals(phasors, circuit.z, circuit.y)


class EndShunt(Term):
    """Admittance at an end, on the line's side of the CT."""

    part = "end_shunt"

    def response(self, circuit: Circuit, points: Points) -> Complexes:
        drawn = self.patterns.swapaxes(0, 1)[..., None] * circuit.corrected(points)[:2, None]
        return pi_residuals(np.concatenate([np.zeros_like(drawn), -drawn]), circuit.z, circuit.y)
