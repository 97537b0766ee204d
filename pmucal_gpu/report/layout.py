"""Where to draw each bus, so that distance on the page follows distance in lines. Points are x + jy."""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats

Neighbours = tuple[tuple[int, ...], ...]

# Up to here every pair of buses is weighed. Beyond it, only distances to a few pivots are.
_MOST_BUSES_EXACT = 200
_PIVOTS = 16
_ROUNDS = 60
_ISLAND_GAP = 1.0
_PAGE_SHAPE = 2.0


def place_buses(lines: Sequence[tuple[str, str]]) -> dict[str, complex]:
    """Points from the origin up, with a line about one unit long. The order of `lines` does not matter."""
    linked: dict[str, set[str]] = {}
    for first, second in lines:
        linked.setdefault(first, set()).add(second)
        linked.setdefault(second, set()).add(first)
    islands = sorted(_islands(linked), key=len, reverse=True)
    shapes = []
    for buses in islands:
        number = {bus: position for position, bus in enumerate(buses)}
        shapes.append(_shape(tuple(tuple(sorted(number[other] for other in linked[bus])) for bus in buses)))
    return {
        bus: point
        for buses, points in zip(islands, _in_rows(shapes), strict=True)
        for bus, point in zip(buses, points.tolist(), strict=True)
    }


def _islands(linked: dict[str, set[str]]) -> Iterator[list[str]]:
    seen: set[str] = set()
    for start in sorted(linked):
        if start not in seen:
            seen.add(start)
            island = [start]
            for bus in island:
                island += sorted(linked[bus] - seen)
                seen |= linked[bus]
            yield island


def _in_rows(shapes: list[Complexes]) -> Iterator[Complexes]:
    sizes = [(shape.real.max() + _ISLAND_GAP, shape.imag.max() + _ISLAND_GAP) for shape in shapes]
    page_width = (_PAGE_SHAPE * sum(width * height for width, height in sizes)) ** 0.5
    left = top = bottom = 0.0
    for shape, (width, height) in zip(shapes, sizes, strict=True):
        if left and left + width / 2 > page_width:
            left, top = 0.0, bottom
        yield shape + complex(left, top)
        left, bottom = left + width, max(bottom, top + height)


# A fleet may hold thousands of small islands of the same few shapes.
@lru_cache(maxsize=64)
def _shape(neighbours: Neighbours) -> Complexes:
    count = len(neighbours)
    exact = count <= _MOST_BUSES_EXACT
    hops = np.array([_hops(neighbours, bus) for bus in range(count)]) if exact else _pivot_hops(neighbours)
    squares = hops**2 - (hops**2).mean(axis=0)
    directions, spread, _ = np.linalg.svd((squares - squares.mean(axis=1)[:, None]).T, full_matrices=False)
    points = (directions[:, :2] * spread[:2] ** 0.5) @ [1, 1j]
    starts, ends = np.array([(bus, other) for bus, others in enumerate(neighbours) for other in others]).T
    points /= np.abs(points[starts] - points[ends]).mean()
    # Buses that are alike would otherwise lie on one spot.
    points += 0.1 * np.exp(2.4j * np.arange(count))
    if exact:
        points = _relaxed(points, hops)
    # The long side lies across the page.
    points *= np.exp(-0.5j * np.angle(((points - points.mean()) ** 2).sum()))
    return points - complex(points.real.min(), points.imag.min())


def _hops(neighbours: Neighbours, start: int) -> Floats:
    hops = {start: 0}
    reached = [start]
    for bus in reached:
        for other in neighbours[bus]:
            if other not in hops:
                hops[other] = hops[bus] + 1
                reached.append(other)
    return np.array([hops[bus] for bus in range(len(neighbours))], float)


def _pivot_hops(neighbours: Neighbours) -> Floats:
    """Each pivot is the bus farthest from those before it."""
    rows = [_hops(neighbours, 0)]
    while len(rows) < _PIVOTS:
        rows.append(_hops(neighbours, int(np.min(rows, axis=0).argmax())))
    return np.array(rows)


def _relaxed(points: Complexes, hops: Floats) -> Complexes:
    """Stress majorisation."""
    unit = np.eye(len(points))
    weights = 1 / (hops + unit) ** 2 - unit
    # The constant pins the centre, which the distances leave free.
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1)
    for _ in range(_ROUNDS):
        points = inverse @ (weights * hops * np.sign(points[:, None] - points)).sum(axis=1)
    return points
