"""Zero regions: the distinct places in the cube where most biases come near zero."""

import numpy as np

from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS
from pmucal_gpu.result import Region
from pmucal_gpu.scan.cube import Cube
from pmucal_gpu.scan.dbscan import cluster
from pmucal_gpu.scan.rule import CHANNELS, Scores

MOST_REGIONS = 12
# Distance counts grid steps, or on a finer grid moves of a quarter of the tolerance.
_UNIT_TOLERANCES = 0.25
# Joins diagonal neighbours, √3 apart.
_RADIUS = 1.8


def zero_regions(cube: Cube, near: Scores, *, on_gpu: bool) -> tuple[Region, ...]:
    """Group near-best nodes, which come best first."""
    places = cube.places(near.nodes)
    points = places.T.astype(float) * np.minimum(cube.pace / (_UNIT_TOLERANCES * cube.tolerance), 1)
    leaders = cluster(points, _RADIUS, on_gpu=on_gpu)
    # The nodes with one set of inliers fill a convex body, so gaps between its clusters are only the grid's.
    masks, first, sizes = np.unique(near.masks[leaders], return_index=True, return_counts=True)
    order = np.argsort(leaders[first])[:MOST_REGIONS]
    chosen = leaders[first][order]
    biases = cube.biases(places[:, chosen]).T
    return tuple(
        Region(
            inliers=CHANNELS - len(outliers_of(mask)),
            eps=float(eps),
            line_error_pct=dict(zip(AXES, cube.errors_pct(node), strict=True)),
            bias=dict(zip(SCAN_CHANNELS, bias.tolist(), strict=True)),
            outliers=outliers_of(mask),
            nodes=int(size),
        )
        for mask, eps, node, bias, size in zip(
            masks[order].tolist(),
            near.eps[chosen],
            near.nodes[chosen].tolist(),
            biases,
            sizes[order],
            strict=True,
        )
    )


def outliers_of(mask: int) -> tuple[str, ...]:
    return tuple(name for bit, name in enumerate(SCAN_CHANNELS) if not mask >> bit & 1)
