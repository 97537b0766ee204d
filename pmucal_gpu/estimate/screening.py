"""Frames that do not show the line in steady service, told from the rest and named by reason."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Complexes, Flags, Floats, Integers, Reals
from pmucal_gpu.estimate.noise import Rounding
from pmucal_gpu.estimate.planes import Planes
from pmucal_gpu.estimate.points import Points, real_parts
from pmucal_gpu.model.equations import pi_residuals, series_current
from pmucal_gpu.model.line import Line, parameters_pu, reactors_pu

REASONS = ("kept", "switched_out", "frozen", "disturbance", "spike")
KEPT, SWITCHED_OUT, FROZEN, DISTURBANCE, SPIKE = range(len(REASONS))

_OUTLIER_SIGMAS = 6.0
# Without noise, rounding is all that is left, and it is no reason to drop a frame.
_SMALLEST_SCALE_PU = 2e-5
_SHORTEST_FREEZE = 8
_SHORTEST_DISTURBANCE = 3
_FEWEST_TO_LEARN_FROM = 24
_MOST_TO_LEARN_FROM = 1024
_LONGEST_BLOCK_S = 1200.0
_BLOCK_FRAMES = (32, 4096)
_PICKS_A_BLOCK = 64
_SERIES_CURRENT = series_current(np.eye(4, 8, dtype=complex))[None]

Reasons = NDArray[np.int8]


@dataclass(frozen=True, eq=False)
class Screen:
    """What ordinary frames of one recording look like, learnt from a sample of them."""

    usual_voltage: Floats
    dead_current: float
    freeze_lengths: Floats
    usual_current: float
    matrix: Complexes
    scale: Floats
    # Frames are judged against the others of a block this long, so what lasts longer is left to the model.
    block: int

    @classmethod
    def learn(cls, sample: Points, line: Line, rounding: Rounding, block: int) -> Self:
        features = _features(sample)
        magnitudes = np.abs(sample.phasors)
        usual_voltage = np.quantile(magnitudes[:2], 0.9, axis=-1, keepdims=True) + 1e-100
        # A live line draws at least its charging current. The cap guards against a wrong reference B.
        charging = max(0.25 * (parameters_pu(line)[2] - sum(reactors_pu(line).values())), 0.02)
        dead_current = min(charging, 0.05 * float(np.quantile(magnitudes[2] + magnitudes[3], 0.9)))
        freeze_lengths = _freeze_lengths(magnitudes)
        gross = _gross_reasons(magnitudes, magnitudes, usual_voltage, dead_current, freeze_lengths)
        live = features[:, gross == KEPT]
        if live.shape[1] < _FEWEST_TO_LEARN_FROM:
            return cls(
                usual_voltage, dead_current, freeze_lengths, 1.0, np.zeros((2, 8), complex), np.ones(4), block
            )
        # In short runs of neighbours.
        live = live[:, np.arange(live.shape[1]) // 8 % -(-live.shape[1] // _MOST_TO_LEARN_FROM) == 0]
        usual_current = max(float(np.median(np.abs(series_current(live)))), 1e-3)
        matrix = _robust_fit(live, line, _noise_growth(np.abs(series_current(live)), usual_current))
        # Differences between frames show the noise alone, whatever the weather does to the line.
        scale = _scale(np.diff(matrix @ live) / 2**0.5)
        scale = np.maximum(scale, np.tile(np.abs(matrix[:, :4]) @ rounding.step.mean(axis=1), 2) / 4)
        return cls(usual_voltage, dead_current, freeze_lengths, usual_current, matrix, scale, block)

    @property
    def sees_noise(self) -> bool:
        """Whether every residual has far more noise than single precision would add."""
        return bool(self.matrix.any() and self.scale.min() > _SMALLEST_SCALE_PU)

    def reasons(self, frames: Planes) -> Reasons:
        """For each of a run of frames, its position in `REASONS`."""
        reasons = _gross_reasons(
            frames.magnitudes, frames.readings, self.usual_voltage, self.dead_current, self.freeze_lengths
        )
        far, sigmas = _stand_out(frames.combined(self.matrix), self.scale, self.block)
        if len(far):
            growth = _noise_growth(np.hypot(*frames.combined(_SERIES_CURRENT, far)), self.usual_current)
            outlier = far[(sigmas > _OUTLIER_SIGMAS * growth) & (reasons[far] == KEPT)]
            reasons[outlier] = DISTURBANCE
            disturbed = reasons == DISTURBANCE
            reasons[disturbed & (_run_lengths(disturbed) < _SHORTEST_DISTURBANCE)] = SPIKE
        return reasons


def block_length(frames: int, duration_s: float) -> int:
    """An eighth of a short recording, and else as long as a disturbance may last."""
    return int(np.clip(frames * min(1 / 8, _LONGEST_BLOCK_S / max(duration_s, 1)), *_BLOCK_FRAMES))


def _stand_out(residuals: Reals, scale: Floats, block: int) -> tuple[Integers, Floats]:
    """The frames that are far from their own block's level, and how far from the nearest of three levels.

    Those are their own block's and its neighbours'. A step is near one of them.
    """
    count = residuals.shape[1]
    blocks = max(count // block, 1)
    edges = np.linspace(0, count, blocks + 1).astype(int)
    lengths = edges[1:] - edges[:-1]
    picks = min(int(lengths.min()), _PICKS_A_BLOCK)
    picked = residuals[:, edges[:-1, None] + lengths[:, None] * np.arange(picks) // picks]
    level = _median(picked)
    spread = np.maximum(_median(np.abs(picked - level[..., None])) / 0.8, scale[:, None])
    low, high = level - _OUTLIER_SIGMAS * spread, level + _OUTLIER_SIGMAS * spread
    # Most blocks are cleared by their extremes alone.
    doubted = np.minimum.reduceat(residuals, edges[:-1], axis=1) < low
    doubted |= np.maximum.reduceat(residuals, edges[:-1], axis=1) > high
    far = np.zeros(count, bool)
    for row in np.flatnonzero(doubted.any(axis=1)):
        far |= (residuals[row] < np.repeat(low[row], lengths)) | (
            residuals[row] > np.repeat(high[row], lengths)
        )
    if not len(at := np.flatnonzero(far)):
        return at, np.empty(0)
    near = np.clip(np.searchsorted(edges, at, side="right") - 1 + np.array([[-1], [0], [1]]), 0, blocks - 1)
    return at, (np.abs(residuals[:, None, at] - level[:, near]) / spread[:, near]).max(axis=0).min(axis=0)


def _median(rows: Reals) -> Reals:
    """Along the last axis. On short rows NumPy's own costs ten times as much."""
    ordered, count = np.sort(rows), rows.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def _features(frames: Points) -> Complexes:
    return np.vstack([frames.positive(frames.phasors), frames.positive(frames.units)])


def _gross_reasons(
    magnitudes: Reals, readings: Floats, usual_voltage: Floats, dead_current: float, freezes: Floats
) -> Reasons:
    """`readings` are the same magnitudes with all their digits, in any unit."""
    count = magnitudes.shape[-1]
    reasons = np.full(count, KEPT, np.int8)
    for row in _may_freeze(magnitudes.reshape(-1, count)):
        repeats = _repeats(readings.reshape(-1, count)[row])[0]
        reasons[1:][repeats & (_run_lengths(repeats) >= freezes[row])] = FROZEN

    def is_dead(sizes: Reals) -> Flags:
        voltage = (sizes[:2] / usual_voltage).min(axis=(0, 1))
        return (voltage < 0.2) | ((sizes[2] + sizes[3]).min(axis=0) < dead_current)

    if is_dead(magnitudes.min(axis=-1, keepdims=True)):
        reasons[is_dead(magnitudes)] = SWITCHED_OUT
    return reasons


def _may_freeze(rows: Reals) -> Integers:
    """Those with the shortest freeze's run of readings that are equal in single precision."""
    with np.errstate(over="ignore"):
        coarse = rows.astype(np.float32, copy=False)
    run, length = coarse[:, 1:] == coarse[:, :-1], 1
    while 2 * length <= _SHORTEST_FREEZE:
        run, length = run[:, length:] & run[:, :-length], 2 * length
    return np.flatnonzero(run.any(axis=1))


def _repeats(magnitudes: Floats) -> Flags:
    rows = magnitudes.reshape(-1, magnitudes.shape[-1])
    return np.abs(np.diff(rows)) <= 1e-13 * rows[:, 1:]


def _freeze_lengths(magnitudes: Floats) -> Floats:
    """The run of equal readings on each phasor that chance would not give, as a coarse one often repeats."""
    share = np.clip(_repeats(magnitudes).mean(axis=1), 1e-9, 1 - 1e-12)
    return np.maximum(_SHORTEST_FREEZE, np.log(1e-9) / np.log(share))


def _run_lengths(flags: Flags) -> Integers:
    """For each entry, the length of the run of equal entries that it lies in."""
    lengths = np.diff(np.flatnonzero(np.concatenate([[True], flags[1:] != flags[:-1], [True]])))
    return np.repeat(lengths, lengths)


def _noise_growth(current: Reals, usual_current: float) -> Floats:
    """Noise may grow with the current, and a heavy load must not pass for a spike."""
    return np.maximum(1.0, current / usual_current)


def _robust_fit(features: Complexes, line: Line, growth: Floats) -> Complexes:
    """A residual matrix that fits most frames whatever the biases are.

    The reference's residuals are regressed on voltage, current and the unit phasors, first on the closest
    frames and then on all that the fit could explain. A frame at a load that the fit has not yet seen is
    judged by how far the fit may be out there, so a second load level is taken in and a spike is not.
    """
    r, x, b = parameters_pu(line)
    reference = pi_residuals(np.eye(4, 8, dtype=complex), complex(r, x), 1j * b)
    basis = np.vstack([[0.5, 0.5] + [0] * 6, [0, 0, 0.5, -0.5] + [0] * 4, np.eye(4, 8, 4)])
    regressors, start = basis @ features, reference @ features
    impedance = abs(complex(r, x))
    prior_sd = np.array([[1, 0.05, *[0.01] * 4], [1, 0.3 * impedance, *[0.01] * 4]])

    residuals = start - (np.median(start.real, axis=1) + 1j * np.median(start.imag, axis=1))[:, None]
    coefficients, doubt = np.zeros((2, 6), complex), np.zeros(start.shape)
    for concentrating in (True, True, False, False, False):
        scale = _scale(residuals)
        distance = (real_parts(residuals) ** 2 / (scale[:, None] ** 2 + np.tile(doubt, (2, 1)))).max(axis=0)
        distance /= growth**2
        kept = distance <= (np.quantile(distance, 0.6) if concentrating else max(16.0, distance.min()))
        # Counting all frames as sixteen keeps noise from passing for a change in load.
        weighted = regressors[:, kept].conj() * (16 / np.count_nonzero(kept))
        gram, moments = weighted @ regressors[:, kept].T, weighted @ start[:, kept].T
        for row, variance in enumerate(scale[:2] ** 2 + scale[2:] ** 2):
            covariance = np.linalg.inv(gram / variance + np.diag(prior_sd[row] ** -2.0))
            coefficients[row] = covariance @ moments[:, row] / variance
            doubt[row] = np.abs((regressors * (covariance @ regressors.conj())).sum(axis=0))
        residuals = start - coefficients @ regressors
    return reference - coefficients @ basis


def _scale(residuals: Complexes) -> Floats:
    """A standard deviation that holds with up to 30% of outliers, and on coarsely rounded readings."""
    sizes = np.abs(real_parts(residuals))
    position = int(0.7 * sizes.shape[1])
    return np.maximum(np.partition(sizes, position)[:, position] / 1.036, _SMALLEST_SCALE_PU)
