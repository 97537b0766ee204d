"""The one pass over a recording: screen its frames, and reduce them to a bounded number of means."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Integers
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.estimate.noise import Rounding, beyond_voltage, load_weights
from pmucal_gpu.estimate.points import Points, Rotation, group_means
from pmucal_gpu.estimate.screening import KEPT, REASONS, Screen, block_length
from pmucal_gpu.estimate.sketch import Sketch
from pmucal_gpu.model.equations import series_current
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import FEWEST_FRAMES, FrameStore, Recording, chunks, sample_runs
from pmucal_gpu.options.settings import Settings

# The rotation in which three phases are kept where the frames have them; or the positive sequence alone,
# be it true or made from fewer phases.
Phasing = Rotation | Literal["positive", "partial"]

MOST_POINTS = 8192
_FEWEST_POINTS = 32
_CHUNK_FRAMES = 8192
_SAMPLE_BLOCK = 64
_POINT_S = 900.0
_POINTS_OVER_HOURS = (96, 256)
_MOST_DEAR_POINTS = 1024


@dataclass(frozen=True, eq=False)
class Reduction:
    """All that the estimate keeps of a recording, whatever its length."""

    # The kept frames in groups of one size, as small as memory allows.
    fine: Points
    # How many of those make one point of the fit.
    group: float
    used: int
    dropped: dict[str, int]
    # Kept frames from all over the recording, not averaged.
    sample: Points
    sketch: Sketch
    rounding: Rounding
    # Whether one or two phases stand in for the positive sequence.
    lacks_phases: bool = False

    @property
    def points(self) -> Points:
        return self.fine.averaged(self.group)


def phasing_of(recording: Recording, settings: Settings) -> Phasing:
    if any(finding.code in ("single_phase", "missing_phase") for finding in recording.findings):
        return "partial"
    return recording.rotation if settings.phases == "auto" else "positive"


def reduce_frames(
    store: FrameStore, line: Line, phasing: Phasing = "positive", progress: Progress = no_progress
) -> Reduction:
    rotation = None if phasing in ("positive", "partial") else phasing
    frames = sample_runs(store)
    sample = Points.of(frames, line, rotation)
    rounding = Rounding.of(np.abs(sample.phasors))
    block = block_length(len(store), float(np.ptp(sample.time_s)))
    screen: Screen | None = Screen.learn(sample, line, rounding, block)
    kept = (
        _reasons(
            screen and replace(screen, block=min(block, _SAMPLE_BLOCK))
            if len(sample) < len(store)
            else screen,
            sample,
        )
        == KEPT
    )
    if np.count_nonzero(kept) < FEWEST_FRAMES:
        # Nothing would be left. The fit then shows that these frames say nothing.
        screen, kept = None, np.ones(len(frames), bool)

    group = -(-len(store) // MOST_POINTS)
    sketch = Sketch(frames.time_ns, sample.phase_count > 1)
    counts = np.zeros(len(REASONS), int)
    means = []
    for chunk in chunks(store, max(max(_CHUNK_FRAMES, 4 * block) // group, 4) * group):
        points = Points.of(chunk, line, rotation)
        reasons = _reasons(screen, points)
        counts += np.bincount(reasons, minlength=len(REASONS))
        good = slice(None) if not reasons.any() else reasons == KEPT
        means.append(points[good].averaged(group))
        sketch.add(chunk, reasons == KEPT)
        progress("Screening frames", int(counts.sum()), len(store))

    fine = Points.joined(means)
    if len(fine) < _FEWEST_POINTS:
        fine = sample[kept]
    dropped = {reason: int(count) for reason, count in zip(REASONS, counts, strict=True) if count}
    used = dropped.pop(REASONS[KEPT], 0)
    return Reduction(
        fine, group_size(fine), used, dropped, sample[kept], sketch, rounding, phasing == "partial"
    )


def _reasons(screen: Screen | None, frames: Points) -> Integers:
    return screen.reasons(frames) if screen else np.full(len(frames), KEPT)


def group_size(fine: Points) -> float:
    """Average as far as the changes in load survive it.

    Noise in the currents passes for a change in load and biases the fit. Where load moves slowly, averaging
    removes that noise and loses nothing; where every frame is another operating point, it would lose all.
    """
    phasors = fine.positive(fine.phasors)
    sizes = [1]
    while round(len(fine) / sizes[-1]) >= 2 * _FEWEST_POINTS:
        sizes.append(2 * sizes[-1])
    worth = {size: _load_information(group_means(phasors, size)) for size in sizes}
    size: float = max((size for size in sizes if worth[size] >= 0.8 * max(worth.values())), default=1)
    # Over hours the terms of a real day need points to follow, and make each point dear.
    duration_s = float(np.ptp(fine.time_s))
    if duration_s > _POINT_S:
        size = min(size, len(fine) / np.clip(duration_s / _POINT_S, *_POINTS_OVER_HOURS))
    is_dear = duration_s > _POINT_S or fine.phase_count > 1
    return max(size, len(fine) * fine.phase_count / _MOST_DEAR_POINTS if is_dear else 1, 1)


def _load_information(phasors: Complexes) -> float:
    _, _, i_s, i_r = phasors
    load = beyond_voltage(phasors, series_current(phasors))
    # The sum of the currents holds no load, so it shows their noise before anything is fitted.
    noise = float(np.var(beyond_voltage(phasors, i_s + i_r))) / 4
    spread = float(np.var(load))
    reliability, trust = load_weights(spread, noise, phasors.shape[1])
    return spread * (reliability * trust) ** 2
