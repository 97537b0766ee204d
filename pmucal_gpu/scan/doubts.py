"""Findings on how far the scan's best node can be believed."""

from collections.abc import Iterator

import numpy as np

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import listed
from pmucal_gpu.model.channels import AXES, channel_label
from pmucal_gpu.scan.cube import Cube
from pmucal_gpu.scan.paper import PaperMap
from pmucal_gpu.scan.plan import auto_shape, grid_text
from pmucal_gpu.scan.rule import MEANINGLESS_INLIERS, Scores, count_outliers, outliers_of

_LEAST_LOAD_SPREAD = 0.02
# Here, an error of 1e-8 in the computed R, X and B can already move a bias by the usual tolerance.
_WORST_CONDITION = 1e5
_RIVALS_NAMED = 3


def doubts(cube: Cube, near: Scores, *, automatic: bool) -> Iterator[Finding]:
    """`near` holds the near-best nodes, best first; `automatic` says that the user named no grid."""
    yield from _coarse_grid(cube, automatic)
    inliers = near.best().inliers
    if inliers <= MEANINGLESS_INLIERS:
        yield Finding(
            "few_inliers",
            f"The best node brings only {inliers} of the 7 biases within the tolerance. Any three can be "
            "zeroed by choosing R, X and B, so this is no evidence. The data may be too noisy for "
            f"--tolerance {cube.tolerance:g}, or most channels may be biased.",
        )
    if inliers > 0:
        yield from _cube_face(cube, int(near.nodes[0]))
    if inliers > MEANINGLESS_INLIERS:
        yield from _rivals(near)


def low_excitation(reduced: PaperMap) -> Iterator[Finding]:
    if reduced.load_spread < _LEAST_LOAD_SPREAD or reduced.bias_map.condition > _WORST_CONDITION:
        yield Finding(
            "low_excitation",
            f"The load varies too little to tell the seven biases apart. The current's standard deviation is "
            f"{reduced.load_spread:.1%} and the condition number of H is {reduced.bias_map.condition:.1e}. "
            "Use a recording that covers light and heavy load.",
        )


def _coarse_grid(cube: Cube, automatic: bool) -> Iterator[Finding]:
    # An axis of one node is held at the reference on purpose, and has a pace of 0.
    axis = int(cube.pace.argmax())
    steps = cube.pace[axis] / cube.tolerance
    moves = f"one step in {AXES[axis].upper()} moves a bias by {steps:.3g} times the tolerance"
    capped = automatic and cube.shape != auto_shape(cube.bias_map, cube.alpha, cube.tolerance, most=None)
    if steps > 1:
        cure = (
            "Use a smaller --alpha, a larger --tolerance or a finer --grid"
            if automatic
            else "Use --grid auto"
        )
        reason = "The automatic grid stops at" if automatic else "The grid is too coarse at"
        yield Finding(
            "coarse_grid",
            f"{reason} {grid_text(cube.shape)} nodes: {moves}, so the scan may step over the answer. {cure}.",
        )
    elif capped:
        yield Finding(
            "coarse_grid", f"The automatic grid stops at {grid_text(cube.shape)} nodes: {moves}.", "note"
        )


def _cube_face(cube: Cube, node: int) -> Iterator[Finding]:
    place = cube.places(np.array([node]))[:, 0]
    # Along an axis that moves no bias by the tolerance, the node's place decides nothing.
    matters = cube.pace * cube.last > cube.tolerance
    on_face = matters & ((place == 0) | (place == cube.last))
    if on_face.any():
        names = listed([axis.upper() for axis, flagged in zip(AXES, on_face, strict=True) if flagged])
        yield Finding(
            "cube_face",
            f"The best node lies on the cube's face in {names}, so the answer may lie outside. "
            f"Check the reference values, or raise --alpha above {cube.alpha:g}.",
        )


def _rivals(near: Scores) -> Iterator[Finding]:
    outliers = count_outliers(near.masks)
    _, *rivals = dict.fromkeys(near.masks[outliers == outliers[0]].tolist())
    if rivals:
        blamed = [
            listed([channel_label(name) for name in outliers_of(mask)]) for mask in rivals[:_RIVALS_NAMED]
        ]
        yield Finding(
            "rival_regions",
            f"Other nodes have as many inliers as the best one, but blame other channels: "
            f"{'; or '.join(blamed)}{'; or others' if len(rivals) > _RIVALS_NAMED else ''}. "
            "Only eps chooses between them.",
        )
