"""Gauss-Newton on a list of terms. This is the only place where parameters are packed into a vector."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.estimate.noise import Noise, Rounding
from pmucal_gpu.estimate.points import Points, real_parts, unit
from pmucal_gpu.estimate.terms import Circuit, Term

_MOST_STEPS = 15
# Biases enter the model exponentially, so they need a rein and a bound on ends that are not one line.
_LARGEST_GAIN_STEP = 0.3
_LARGEST_GAIN = 3.0
_LARGEST_VALUE = 1e7


@dataclass(frozen=True, eq=False)
class Model:
    terms: tuple[Term, ...]
    points: Points
    rounding: Rounding

    @cached_property
    def _spans(self) -> dict[str, slice]:
        stops = accumulate(term.size for term in self.terms)
        return {t.name: slice(stop - t.size, stop) for t, stop in zip(self.terms, stops, strict=True)}

    @cached_property
    def _labelled(self) -> dict[str, int]:
        return {
            label: self._spans[term.name].start + at
            for term in self.terms
            for at, label in enumerate(term.labels)
        }

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        means, sds = zip(*(term.prior for term in self.terms), strict=True)
        return np.concatenate(means), np.concatenate(sds)

    @cached_property
    def is_gain(self) -> Floats:
        return np.repeat([term.part == "log_gain" for term in self.terms], [t.size for t in self.terms])

    def __contains__(self, name: str) -> bool:
        return name in self._spans or name in self._labelled

    def __getitem__(self, name: str) -> Term:
        return next(term for term in self.terms if term.name == name)

    def columns(self, names: Iterable[str]) -> Integers:
        """Where the parameters lie that have these labels, or that belong to these terms."""
        every = np.arange(len(self.prior[0]))
        return np.hstack([every[self._labelled[n] if n in self._labelled else self._spans[n]] for n in names])

    def circuit(self, values: Floats) -> Circuit:
        additions = (term.addition(values[self._spans[term.name]]) for term in self.terms)
        return Circuit.of(self.points.phase_count, additions)

    def having(self, terms: Iterable[Term]) -> Self:
        """With these terms added, each in place of any of the same name."""
        return replace(self, terms=tuple({term.name: term for term in (*self.terms, *terms)}.values()))

    def values_from(self, fit: "Fit | None") -> Floats:
        """What `fit` found for the terms that it shares with this model, else the prior's mean."""
        values = self.prior[0].copy()
        for term in fit.model.terms if fit else ():
            if fit and term.name in self._spans and self[term.name].part == term.part:
                values[self._spans[term.name]] = fit.values[fit.model._spans[term.name]]
        return values


@dataclass(frozen=True, eq=False)
class Fit:
    """A model made linear at `values`: a step s leaves the whitened misfit |root @ (s, 1)|."""

    model: Model
    values: Floats
    circuit: Circuit
    noise: Noise
    # The likeliest true readings, and the whitened derivatives and residuals there: (size + 1) × rows.
    denoised: Points
    design: Floats

    @cached_property
    def root(self) -> Floats:
        return triangle(self.design.T)

    def __getitem__(self, label: str) -> float:
        return float(self.values[self.model.columns([label])[0]])

    def with_priors(self, except_on: Sequence[str] = ()) -> Floats:
        """`root` with a row for each parameter's prior."""
        mean, sd = self.model.prior
        rows = np.column_stack([np.eye(len(mean)), self.values - mean]) / sd[:, None]
        return np.vstack(
            [self.root, np.delete(rows, self.model.columns(except_on), 0) if except_on else rows]
        )

    @property
    def cost(self) -> float:
        """The misfit at the fit's own values, priors included."""
        return float(np.sum(self.with_priors()[:, -1] ** 2))

    def extended(self, terms: Sequence[Term]) -> "Fit":
        """With further terms, all at zero, which costs far less than a fit of their own."""
        added = [self.noise.whitened(term.derivatives(self.circuit, self.denoised)) for term in terms]
        design = np.vstack([self.design[:-1], *added, self.design[-1:]])
        values = np.concatenate([self.values, np.zeros(len(design) - len(self.design))])
        return replace(self, model=self.model.having(terms), values=values, design=design)


def linearise(model: Model, values: Floats, noise: Noise | None = None) -> Fit:
    """Derivatives are taken at the likeliest true phasors.

    At the measured ones they would share noise with the residuals, which biases least squares, and noise
    would count as a change in load, which makes intervals too narrow.
    """
    values = np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)
    values = np.where(model.is_gain, np.clip(values, -_LARGEST_GAIN, _LARGEST_GAIN), values)
    circuit, points = model.circuit(values), model.points
    residuals = _rows(circuit.residuals(points))
    noise = noise or Noise.of(points, residuals, circuit.matrix, model.rounding)
    denoised = _denoised(points, residuals, circuit, noise)
    derivatives = np.concatenate([term.derivatives(circuit, denoised) for term in model.terms])
    design = np.vstack([noise.whitened(derivatives), noise.whitened(real_parts(residuals)[None], True)])
    return Fit(model, values, circuit, noise, denoised, design)


def converge(model: Model, start: Fit | None = None, noise: Noise | None = None) -> Fit:
    """Fit with every bias left open. The noise is estimated along the way unless it is given."""
    fit = linearise(model, model.values_from(start), noise)
    for _ in range(_MOST_STEPS):
        system = triangle(fit.with_priors())
        step = -np.linalg.solve(system[:-1, :-1], system[:-1, -1])
        if np.linalg.norm(fit.root[:, :-1] @ step) < 0.3 and np.abs(step / model.prior[1]).max() < 0.03:
            break
        rein = min(1.0, _LARGEST_GAIN_STEP / (np.abs(step * model.is_gain).max() + 1e-100))
        fit = linearise(model, fit.values + rein * step, noise)
    return fit


def moved_to(fit: Fit, values: Mapping[str, float]) -> Fit:
    """Made linear where these labels have these values, and all else is likeliest given them."""
    fixed = fit.model.columns(values)
    free = np.delete(np.arange(len(fit.values)), fixed)
    step = np.zeros(len(fit.values))
    step[fixed] = np.array([*values.values()]) - fit.values[fixed]
    rows = fit.with_priors()
    system = triangle(np.column_stack([rows[:, free], rows[:, :-1] @ step + rows[:, -1]]))
    step[free] = -np.linalg.solve(system[:-1, :-1], system[:-1, -1])
    return linearise(fit.model, fit.values + step, fit.noise)


def triangle(rows: Floats) -> Floats:
    """A square upper triangle with the same sums of squares and products as `rows`."""
    root = np.asarray(np.linalg.qr(rows, mode="r"))
    return np.pad(root, ((0, rows.shape[1] - len(root)), (0, 0))) if len(root) < rows.shape[1] else root


def _rows(by_phase: Complexes) -> Complexes:
    return by_phase.reshape(-1, by_phase.shape[-1])


def _denoised(points: Points, residuals: Complexes, circuit: Circuit, noise: Noise) -> Points:
    gain = noise.denoising_gain(circuit.matrix)
    true = replace(points, phasors=points.phasors - (gain @ residuals).reshape(points.phasors.shape))
    if not circuit.offset.any():
        return true
    true = replace(true, units=points.units * unit(true.phasors * points.phasors.conj()))
    left = gain @ _rows(circuit.residuals(true))
    return replace(true, phasors=true.phasors - left.reshape(points.phasors.shape))
