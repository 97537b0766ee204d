"""The one pass over a recording: screen its frames, and reduce them to a bounded number of means."""

from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.estimate.exact import features_of, series_current
from pmucal_gpu.estimate.noise import beyond_voltage, group_means, load_weights
from pmucal_gpu.estimate.rounding import Rounding
from pmucal_gpu.estimate.screening import KEPT, REASONS, Screen
from pmucal_gpu.estimate.sketch import Sketch
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import FEWEST_FRAMES, FrameStore, chunks, sample_runs

_MOST_POINTS = 8192
_FEWEST_POINTS = 32
_CHUNK_FRAMES = 8192


@dataclass(frozen=True, eq=False)
class Survey:
    """`points` are the features of the kept frames in time order, averaged in groups of one size."""

    points: Complexes
    used: int
    dropped: dict[str, int]
    # Kept frames from all over the recording, not averaged.
    sample: Complexes
    sample_time_s: Floats
    sketch: Sketch
    rounding: Rounding


def survey(store: FrameStore, line: Line, progress: Progress = no_progress) -> Survey:
    frames = sample_runs(store)
    sample = features_of(frames.per_unit(line))
    rounding = Rounding.of(np.abs(sample[:4]))
    screen: Screen | None = Screen.learn(sample, line, rounding)
    kept = _reasons(screen, sample) == KEPT
    if np.count_nonzero(kept) < FEWEST_FRAMES:
        # Nothing would be left. The fit then shows that these frames say nothing.
        screen, kept = None, np.ones(len(frames), bool)

    group = -(-len(store) // _MOST_POINTS)
    sketch = Sketch(frames.time_ns)
    counts = np.zeros(len(REASONS), int)
    means = []
    for chunk in chunks(store, max(_CHUNK_FRAMES // group, 4) * group):
        features = features_of(chunk.per_unit(line))
        reasons = _reasons(screen, features)
        counts += np.bincount(reasons, minlength=len(REASONS))
        good = slice(None) if not reasons.any() else reasons == KEPT
        means.append(group_means(features[:, good], group))
        sketch.add(chunk.time_ns[good], chunk.phasors[:, good])
        progress("Screening frames", int(counts.sum()), len(store))

    points = np.hstack(means)
    if points.shape[1] < _FEWEST_POINTS:
        points = sample[:, kept]
    dropped = {reason: int(count) for reason, count in zip(REASONS[1:], counts[1:], strict=True) if count}
    time_s = frames.time_ns[kept] / 1e9
    return Survey(_averaged(points), int(counts[KEPT]), dropped, sample[:, kept], time_s, sketch, rounding)


def without_trend(seen: Survey) -> Survey:
    """Take out whatever follows time, so that a drifting bias cannot pass for an effect of a rising load."""
    return replace(seen, points=_level(seen.points), sample=_level(seen.sample))


def _level(rows: Complexes) -> Complexes:
    time = np.linspace(-1, 1, rows.shape[1])
    return rows - np.outer(rows @ time, time / (time @ time))


def _reasons(screen: Screen | None, features: Complexes) -> Integers:
    return screen.reasons(features) if screen else np.full(features.shape[1], KEPT)


def _averaged(points: Complexes) -> Complexes:
    """Average as far as the changes in load survive it.

    Noise in the currents passes for a change in load and biases the fit. Where load moves slowly, averaging
    removes that noise and loses nothing; where every frame is another operating point, it would lose all.
    """
    levels = [points]
    while levels[-1].shape[1] >= 2 * _FEWEST_POINTS:
        levels.append(group_means(points, 2 ** len(levels)))
    worth = [_load_information(level) for level in levels]
    return next(
        level for level, value in zip(levels[::-1], worth[::-1], strict=True) if value >= 0.8 * max(worth)
    )


def _load_information(points: Complexes) -> float:
    load = beyond_voltage(points, series_current(points))
    # The sum of the currents holds no load, so it shows their noise before anything is fitted.
    noise = float(np.var(beyond_voltage(points, points[2] + points[3]))) / 4
    spread = float(np.var(load))
    reliability, trust = load_weights(spread, noise, points.shape[1])
    return spread * (reliability * trust) ** 2
