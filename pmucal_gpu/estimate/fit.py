"""Gauss-Newton on a list of terms. This is the only place where parameters are packed into a vector."""

from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Self

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.estimate.noise import Noise, Rounding, load_weights
from pmucal_gpu.estimate.points import Points, real_parts, unit
from pmucal_gpu.estimate.terms import Circuit, Term
from pmucal_gpu.model.equations import series_current

_MOST_STEPS = 15
# A step that moves each parameter by less than this share of its standard deviation ends the fit.
_SETTLED = 0.6
_SLOW_INFLATION = 2.5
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
    def _places(self) -> dict[str, range]:
        places = {name: range(span.start, span.stop) for name, span in self._spans.items()}
        return places | {
            label: places[term.name][at : at + 1]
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

    @cached_property
    def follows_time(self) -> bool:
        """Whether terms may soak up a good part of the noise."""
        return any(term.shapes.shape[-2] > 2 for term in self.terms)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def __getitem__(self, name: str) -> Term:
        return next(term for term in self.terms if term.name == name)

    def columns(self, names: Iterable[str]) -> Integers:
        """Where the parameters lie that have these labels, or that belong to these terms."""
        return np.array([at for name in names for at in self._places[name]], np.int64)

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
    # The likeliest true readings, and each term's derivatives there.
    denoised: Points
    derivatives: tuple[Floats, ...]
    residuals: Complexes
    # Where it is known already.
    given_root: Floats | None = None

    @cached_property
    def design(self) -> Floats:
        """The whitened derivatives and then the residuals, a row for each."""
        return self.noise.whitened(self.derivatives, real_parts(self.residuals))

    @cached_property
    def root(self) -> Floats:
        if self.given_root is not None:
            return self.given_root
        sd = np.append(self.model.prior[1], 1.0)
        gram = self.design @ self.design.T
        # Squaring is far quicker than a QR, and safe while its rounding stays well under every prior.
        blur = 1e-14 * float((np.diag(gram) * sd**2).max())
        if blur > 1e-3:
            return triangle(self.design.T)
        return np.linalg.cholesky(gram + np.diag(np.maximum(blur / sd**2, 1e-13 * np.diag(gram)) + 1e-12)).T

    def __getitem__(self, label: str) -> float:
        return float(self.values[self.model.columns([label])[0]])

    def with_priors(self, except_on: Sequence[str] = ()) -> Floats:
        """`root` with a row for each parameter's prior."""
        mean, sd = self.model.prior
        rows = np.column_stack([np.eye(len(mean)), self.values - mean]) / sd[:, None]
        return np.vstack(
            [self.root, np.delete(rows, self.model.columns(except_on), 0) if except_on else rows]
        )

    def of_term(self, name: str) -> Floats:
        return self.values[self.model.columns([name])]

    @cached_property
    def system(self) -> Floats:
        """The triangle of the data and the priors together."""
        return triangle(self.with_priors())

    @property
    def least_cost(self) -> float:
        return float(self.system[-1, -1] ** 2)

    @property
    def log_evidence(self) -> float:
        """With every bias left open. It compares fits under one noise."""
        narrowing = np.log(np.abs(np.diag(self.system))[:-1] * self.model.prior[1]).sum()
        return float(-self.least_cost / 2 - narrowing)

    @property
    def may_hide_slow_misfit(self) -> bool:
        """With no term to soak it up, a step or a drift leaves residuals that are plainly slow."""
        return self.model.follows_time or self.noise.inflation > _SLOW_INFLATION

    def believing(self, terms: Iterable[Term]) -> "Fit":
        """With other priors on some of its terms."""
        return replace(self, model=self.model.having(terms), given_root=self.root)

    def reduced_to(self, names: Container[str]) -> "Fit":
        """With every other term integrated out: far quicker to weigh, but no longer fit to be refitted."""
        model = replace(self.model, terms=tuple(term for term in self.model.terms if term.name in names))
        kept = [term.name for term in model.terms]
        values = self.values[self.model.columns(kept)]
        return replace(self, model=model, values=values, derivatives=(), given_root=self.marginal(kept))

    def marginal(self, names: Sequence[str]) -> Floats:
        """What `root` says of these terms or labels, in their order, with all others integrated out."""
        kept = self.model.columns(names)
        others = np.delete(np.arange(len(self.values)), kept)
        root = triangle(self.with_priors(except_on=names)[:, np.r_[others, kept, -1]])
        return root[len(others) :, len(others) :]

    def against_quick_noise(self) -> "Fit":
        """Weighed by the noise between neighbouring points alone."""
        noise = Noise.quick(self.model.points, self.residuals, self.circuit.matrix, self.model.rounding)
        return replace(self, noise=noise, given_root=None)

    def extended(self, terms: Sequence[Term]) -> "Fit":
        """With further terms, all at zero, which costs far less than a fit of their own."""
        return replace(
            self,
            model=self.model.having(terms),
            values=np.concatenate([self.values, np.zeros(sum(term.size for term in terms))]),
            derivatives=(
                *self.derivatives,
                *(term.derivatives(self.circuit, self.denoised) for term in terms),
            ),
            given_root=None,
        )

    def absorbed(self) -> Floats:
        """For each real residual, how many of its points' worth of noise the parameters soak up."""
        leverage = np.linalg.inv(self.system[:-1, :-1]).T @ self.design[:-1]
        return (leverage**2).sum(axis=0).reshape(-1, len(self.denoised)).sum(axis=1)


def linearise(
    model: Model, values: Floats, noise: Noise | None = None, absorbed: Floats | None = None
) -> Fit:
    """Derivatives are taken at the likeliest true phasors.

    At the measured ones they would share noise with the residuals, which biases least squares, and noise
    would count as a change in load, which makes intervals too narrow.
    """
    values = np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)
    values = np.where(model.is_gain, np.clip(values, -_LARGEST_GAIN, _LARGEST_GAIN), values)
    circuit, points = model.circuit(values), model.points
    residuals = _rows(circuit.residuals(points))
    noise = noise or Noise.of(points, residuals, circuit.matrix, model.rounding, absorbed)
    denoised = _denoised(points, residuals, circuit, noise)
    derivatives = tuple(term.derivatives(circuit, denoised) for term in model.terms)
    return Fit(model, values, circuit, noise, denoised, derivatives, residuals)


def converge(model: Model, start: Fit | None = None) -> Fit:
    """Fit with every bias left open, and estimate the noise along the way."""
    fit = linearise(model, model.values_from(start))
    if model.follows_time:
        # What these terms are about to explain must not count as noise, or they never would.
        fit = fit.against_quick_noise()
    for done in range(_MOST_STEPS):
        step = -np.linalg.solve(fit.system[:-1, :-1], fit.system[:-1, -1])
        is_small = np.linalg.norm(fit.root[:, :-1] @ step) < _SETTLED * len(step) ** 0.5
        if is_small and np.abs(step * model.is_gain).max() < 1e-3 and (done or not model.follows_time):
            break
        rein = min(1.0, _LARGEST_GAIN_STEP / (np.abs(step * model.is_gain).max() + 1e-100))
        fit = linearise(
            model, fit.values + rein * step, absorbed=fit.absorbed() if model.follows_time else None
        )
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
    if points.phase_count > 1:
        true = _without_unbalanced_noise(true, noise)
    if not circuit.offset.any():
        return true
    true = replace(true, units=points.units * unit(true.phasors * points.phasors.conj()))
    left = gain @ _rows(circuit.residuals(true))
    return replace(true, phasors=true.phasors - left.reshape(points.phasors.shape))


def _without_unbalanced_noise(points: Points, noise: Noise) -> Points:
    """Noise in the zero- and negative-sequence current would count as a change in them, and so reveal Z0."""
    positive, *others = points.to_sequences @ series_current(points.phasors)
    usual = np.linalg.qr(np.column_stack([np.ones(len(points)), positive]))[0]
    own = np.array(others) - np.array(others) @ usual.conj() @ usual.T
    real = [load_weights(float(np.var(each)), noise.variances[-1] / 6, len(points))[0] for each in own]
    false = 3 * points.to_sequences[1:].conj().T @ (own * (1 - np.array(real))[:, None])
    return replace(points, phasors=points.phasors - np.array([0, 0, 1, -1])[:, None, None] * false)
