"""The paper's equations for a pi line, and their reduction to a bias map."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.model.channels import AXES, CHANNEL_BY_NAME, SCAN_CHANNELS
from pmucal_gpu.model.equations import direct_immittances, series_current
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.model.recording import FEWEST_FRAMES, FrameStore, chunks
from pmucal_gpu.scan.bias_map import BiasMap, Equations
from pmucal_gpu.scan.rule import BIAS_COUNT

# Singular values below this share of the largest are rounding. A flat load leaves four of them.
_RANK_CUTOFF = 1e-12
# Beyond this a frame has divided by next to nothing, and its square would overflow.
_LARGEST_TERM = 1e100
# Few enough that a block and its factorisation stay in the CPU's cache.
_BLOCK_FRAMES = 2048
DENSE_FRAME_LIMIT = 100_000
_TINY = float(np.finfo(float).tiny)
# The columns of [H | 1 | reference − computed], which is factorised for each of R, X and B.
_H, _ONE, _MISFIT, _WIDTH = slice(BIAS_COUNT), BIAS_COUNT, BIAS_COUNT + 1, BIAS_COUNT + 2


@dataclass(frozen=True, eq=False)
class PaperMap:
    bias_map: BiasMap
    # Those in which equations 7 and 8 do not divide by zero.
    frames: int
    # Standard deviation of the current through the line, as a share of its root mean square.
    load_spread: float


def direct_parameters(phasors_pu: Complexes) -> Floats:
    """Rows R, X and B from rows Vs, Vr, Is and Ir, by equations 7 and 8. Not finite where undefined."""
    z, y = direct_immittances(phasors_pu)
    return np.stack([z.real, z.imag, y.imag])


def jacobian(phasors_pu: Complexes) -> Floats:
    """H with shape (3, 7, frames): how R, X and B move with each bias of the offset model."""
    vs, vr, i_s, i_r = phasors_pu
    z, y = direct_immittances(phasors_pu)
    h = np.empty((len(AXES), BIAS_COUNT, phasors_pu.shape[1]))
    with np.errstate(all="ignore"):
        per_cross, per_sum = 1 / (i_s * vr - i_r * vs), 2 / (vs + vr)
        dy_dv = -0.5 * y * per_sum
        # Each instrument's phasor p, and the derivatives of Z and Y by it.
        derivatives = {
            "vs": (vs, (2 * vs + z * i_r) * per_cross, dy_dv),
            "vr": (vr, (-2 * vr - z * i_s) * per_cross, dy_dv),
            "is": (i_s, -z * vr * per_cross, per_sum),
            "ir": (i_r, z * vs * per_cross, per_sum),
        }
        for column, name in enumerate(SCAN_CHANNELS):
            channel = CHANNEL_BY_NAME[name]
            p, dz_dp, dy_dp = derivatives[channel.instrument]
            # An angle moves p by jp, and a magnitude by p / |p|, or not at all where p is 0.
            move = 1j * p if channel.is_angle else p * (1 / np.maximum(np.abs(p), _TINY))
            dz = dz_dp * move
            h[:, column] = dz.real, dz.imag, (dy_dp * move).imag
    return h


def paper_map(store: FrameStore, line: Line, progress: Progress = no_progress) -> PaperMap:
    """Reduce any number of frames to the affine form of equation 21, in constant memory."""
    reference = np.array(parameters_pu(line))
    factors = np.zeros((len(AXES), _WIDTH, _WIDTH))
    current_moments = np.zeros(3)
    for phasors, h, computed in _usable_blocks(store, line, progress):
        columns = np.empty((len(AXES), _WIDTH, _WIDTH + phasors.shape[1]))
        columns[:, :, :_WIDTH] = factors.mT
        columns[:, _H, _WIDTH:] = h
        columns[:, _ONE, _WIDTH:] = 1
        columns[:, _MISFIT, _WIDTH:] = reference[:, None] - computed
        factors = np.asarray(np.linalg.qr(columns.mT, mode="r"))
        current = np.abs(series_current(phasors))
        current_moments += np.array([len(current), current.sum(), current @ current])
    frames, total, squares = current_moments
    _require_frames(int(frames), len(store))
    spread = np.sqrt(max(1 - total**2 / (frames * squares), 0.0))
    return PaperMap(_solve(factors, reference), int(frames), float(spread))


def paper_equations(store: FrameStore, line: Line) -> Equations:
    """Keep every frame's equations, for `--search dense`."""
    if len(store) > DENSE_FRAME_LIMIT:
        raise InputError(
            f"--search dense writes E′ out for at most {DENSE_FRAME_LIMIT:,} frames; got {len(store):,}. "
            "--search exhaustive gives the same answer for any number."
        )
    blocks = list(_usable_blocks(store, line, no_progress))
    _require_frames(sum(phasors.shape[1] for phasors, _, _ in blocks), len(store))
    h = np.concatenate([h.transpose(2, 0, 1).reshape(-1, BIAS_COUNT) for _, h, _ in blocks])
    computed = np.concatenate([computed.T for _, _, computed in blocks])
    return Equations(np.linalg.pinv(h, rcond=_RANK_CUTOFF), computed, np.array(parameters_pu(line)))


def _usable_blocks(
    store: FrameStore, line: Line, progress: Progress
) -> Iterator[tuple[Complexes, Floats, Floats]]:
    """Phasors, H and the computed R, X and B, without the frames where those are undefined."""
    done = 0
    for frames in chunks(store):
        for start in range(0, len(frames), _BLOCK_FRAMES):
            phasors = frames.read(start, start + _BLOCK_FRAMES).per_unit(line)
            h, computed = jacobian(phasors), direct_parameters(phasors)
            usable = (np.abs(h).max(axis=(0, 1)) < _LARGEST_TERM) & np.isfinite(computed).all(axis=0)
            if not usable.all():
                phasors, h, computed = phasors[:, usable], h[:, :, usable], computed[:, usable]
            yield phasors, h, computed
        done += len(frames)
        progress("Reducing frames", done, len(store))


def _solve(factors: Floats, reference: Floats) -> BiasMap:
    h = factors[:, :, _H].reshape(-1, BIAS_COUNT)
    inverse = np.linalg.pinv(h, rcond=_RANK_CUTOFF).reshape(BIAS_COUNT, len(AXES), _WIDTH)
    slope = (inverse * factors[:, :, _ONE]).sum(axis=2) * reference
    offset = (inverse * factors[:, :, _MISFIT]).sum(axis=(1, 2))
    singular = np.linalg.svd(h, compute_uv=False)
    return BiasMap(slope, offset, float(singular[0] / max(singular[-1], singular[0] * _RANK_CUTOFF)))


def _require_frames(usable: int, read: int) -> None:
    if usable < FEWEST_FRAMES:
        raise InputError(
            f"R, X and B can be computed in only {usable} of {read} frames, and a calibration needs at least "
            f"{FEWEST_FRAMES}. Check that the line carried current, and that the two ends are different PMUs."
        )
