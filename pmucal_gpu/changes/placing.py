"""The frame at which a step happened, once the series has said what stepped and between which windows."""

from dataclasses import replace

import numpy as np

from pmucal_gpu.changes.observation import LINE_MOVERS, unknowns_of
from pmucal_gpu.changes.shifts import Shift
from pmucal_gpu.changes.windows import Stretch
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate.points import Points, Rotation, real_parts
from pmucal_gpu.estimate.steady import channels_of
from pmucal_gpu.estimate.terms import Circuit
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import CHUNK_FRAMES, chunks

_MOST_MEANS = 2048
# A window's edge is taken for the step unless another place is better by this many variances.
_EDGE_VARIANCES = 6.0


def place_step(
    shift: Shift, before: Circuit, early: Stretch, late: Stretch, line: Line, rotation: Rotation | None
) -> int:
    """The position of the first frame after the step. `before` fits `early`, and `late` is after the step.

    Frames are read afresh, because screening takes a step near a window's edge for a disturbance.
    """
    after = _stepped(before, shift)
    start, stop, level = early.start, late.stop, None
    while True:
        group = -(-(stop - start) // _MOST_MEANS)
        stretch = Stretch(early.store, start, stop)
        parts = [
            Points.of(chunk, line, rotation).averaged(group)
            for chunk in chunks(stretch, -(-CHUNK_FRAMES // group) * group)
        ]
        share = _share_of_step(Points.joined(parts), before, after)
        edges = np.linspace(start, stop, len(share) + 1).round().astype(int)
        level = float(np.median(share[edges[:-1] < early.stop])) if level is None else level
        cost = np.r_[0, np.cumsum(np.clip(share - level, -0.5, 1.5) - 0.5)]
        noise = (np.median(np.abs(np.diff(share))) / 0.954) ** 2
        cost[np.isin(edges, (early.stop, late.start))] -= _EDGE_VARIANCES * noise
        best = int(cost.argmin())
        if group == 1:
            return int(edges[best])
        start, stop = int(edges[max(best - 2, 0)]), int(edges[min(best + 2, len(share))])


def _stepped(circuit: Circuit, shift: Shift) -> Circuit:
    mover, count = shift.movers[0], len(circuit.z)
    if mover in LINE_MOVERS:
        part = "z" if mover == "x_ohm" else "y"
        matrix = getattr(circuit, part)
        return replace(circuit, **{part: matrix.real + 1j * matrix.imag * np.exp(shift.size)})
    channels = channels_of(count)
    magnitudes, angles = unknowns_of(channels).moved_by(mover)[: len(channels)].reshape(2, -1, count, 1)
    return replace(circuit, log_gain=circuit.log_gain + shift.size * (magnitudes + 1j * angles))


def _share_of_step(points: Points, before: Circuit, after: Circuit) -> Floats:
    """For each point: about 0 where it fits `before`, and 1 where it fits `after`."""
    old, new = (real_parts(circuit.residuals(points).reshape(-1, len(points))) for circuit in (before, after))
    weights = 1 / (np.median(np.abs(np.diff(old)), axis=1, keepdims=True) + 1e-9) ** 2
    return (weights * old * (old - new)).sum(axis=0) / ((weights * (old - new) ** 2).sum(axis=0) + 1e-100)
