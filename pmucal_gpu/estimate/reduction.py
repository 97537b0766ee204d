"""The one pass over a recording: screen its frames, and reduce them to a bounded number of means."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.common.threads import in_order
from pmucal_gpu.estimate.noise import Rounding, beyond_voltage, load_weights
from pmucal_gpu.estimate.planes import Planes
from pmucal_gpu.estimate.points import Points, Rotation, group_means
from pmucal_gpu.estimate.screening import KEPT, REASONS, Reasons, Screen, block_length
from pmucal_gpu.estimate.sketch import SKETCH_FRAMES, Sketch
from pmucal_gpu.model.equations import series_current
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.polar import read_polar
from pmucal_gpu.model.recording import FEWEST_FRAMES, Frames, FrameStore, Recording, sample_runs
from pmucal_gpu.options.settings import Settings

# The rotation in which three phases are kept where the frames have them; or the positive sequence alone,
# be it true or made from fewer phases.
Phasing = Rotation | Literal["positive", "partial"]

MOST_POINTS = 8192
_FEWEST_POINTS = 32
_CHUNK_FRAMES = 8192
_FEWEST_IN_SINGLE_PRECISION = 1 << 16
_ALL_KEPT = np.arange(len(REASONS)) == KEPT
_SAMPLE_FRAMES = 4096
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
    frames = sample_runs(store, _SAMPLE_FRAMES)
    sample = Points.of(frames, line, rotation)
    rounding = Rounding.of(np.abs(sample.phasors))
    block = block_length(len(store), float(np.ptp(sample.time_s)))
    screen = Screen.learn(sample, line, rounding, block)
    by_phase = sample.phase_count > 1
    sampled = read_polar(frames, 0, len(frames), by_phase, exact=True)
    sampled_planes = Planes.of(sampled, line, sample.rotation)
    # A short recording is its own sample, and is not screened twice.
    is_whole = len(frames) == len(store)
    first_reasons = replace(screen, block=block if is_whole else min(block, _SAMPLE_BLOCK)).reasons(
        sampled_planes
    )
    kept = first_reasons == KEPT
    # Where nothing would be left, all is kept. The fit then shows that these frames say nothing.
    screening = screen if np.count_nonzero(kept) >= FEWEST_FRAMES else None
    kept |= not screening

    group = -(-len(store) // MOST_POINTS)
    size = max(max(_CHUNK_FRAMES, 4 * block) // group, 4) * group
    exact = len(store) < _FEWEST_IN_SINGLE_PRECISION or not screen.sees_noise
    sketch = Sketch(frames.time_ns, by_phase)

    def reduced(start: int) -> tuple[Reasons, Points, Frames]:
        polar = (
            sampled
            if is_whole
            else read_polar(store, start, min(start + size, len(store)), by_phase, exact=exact)
        )
        planes = sampled_planes if is_whole else Planes.of(polar, line, sample.rotation)
        reasons = first_reasons if is_whole and screening else _reasons(screening, planes)
        good = reasons == KEPT
        return reasons, planes.into_means(good, group), polar.pick(sketch.wanted(planes.time_ns, good))

    counts = np.zeros(len(REASONS), int)
    means, sketched = [], []
    for reasons, points, picked in in_order(reduced, range(0, len(store), size)):
        counts += np.bincount(reasons, minlength=len(REASONS)) if reasons.any() else _ALL_KEPT * len(reasons)
        means.append(points)
        sketched.append(picked)
        if sum(map(len, sketched)) >= SKETCH_FRAMES or counts.sum() == len(store):
            sketch.add(Frames.joined(sketched))
            sketched = []
        progress("Screening frames", int(counts.sum()), len(store))

    fine = Points.joined(means)
    if len(fine) < _FEWEST_POINTS:
        fine = sample[kept]
    dropped = {reason: int(count) for reason, count in zip(REASONS, counts, strict=True) if count}
    used = dropped.pop(REASONS[KEPT], 0)
    return Reduction(
        fine, group_size(fine), used, dropped, sample[kept], sketch, rounding, phasing == "partial"
    )


def _reasons(screen: Screen | None, frames: Planes) -> Reasons:
    return screen.reasons(frames) if screen else np.full(len(frames), KEPT, np.int8)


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
