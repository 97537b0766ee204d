"""The network as a diagram, with suspect instruments marked at their ends of the lines."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.model.arrays import Complexes
from pmucal_gpu.report.brief import FleetRow

_MOST_LINES_WHOLE = 200
_MOST_NEIGHBOURHOODS = 24
_MOST_NEIGHBOURS = 7
_LINE_LENGTH = 120
_MARGIN = complex(70, 34)
_PARALLEL_GAP = 44
# How far along the line each instrument is drawn.
_PLACES = {"vs": 0.17, "is": 0.34, "ir": 0.66, "vr": 0.83}


@dataclass(frozen=True)
class Branch:
    """A quadratic curve, so that parallel lines lie apart. Points are complex: x + jy."""

    row: FleetRow
    start: complex
    control: complex
    end: complex

    def place_of(self, instrument: str) -> complex:
        t = _PLACES[instrument]
        return (1 - t) ** 2 * self.start + 2 * t * (1 - t) * self.control + t**2 * self.end


@dataclass(frozen=True)
class Diagram:
    # The line whose neighbourhood this is, or None for the whole network.
    centre: FleetRow | None
    size: complex
    buses: dict[str, complex]
    branches: list[Branch]


def network_diagrams(rows: Sequence[FleetRow]) -> list[Diagram]:
    """The whole network where it is small, else the surroundings of the first lines with a suspect."""
    placed = [row for row in rows if row.from_bus and row.to_bus and row.from_bus != row.to_bus]
    if len(placed) <= _MOST_LINES_WHOLE:
        return [_diagram(placed, None)] if placed else []
    at_bus = defaultdict(list)
    for row in placed:
        at_bus[row.from_bus].append(row)
        at_bus[row.to_bus].append(row)
    diagrams = []
    for centre in [row for row in placed if row.brief.suspects][:_MOST_NEIGHBOURHOODS]:
        near = [row for bus in (centre.from_bus, centre.to_bus) for row in at_bus[bus][:_MOST_NEIGHBOURS]]
        diagrams.append(_diagram(list({row.name: row for row in (centre, *near)}.values()), centre))
    return diagrams


def _diagram(rows: list[FleetRow], centre: FleetRow | None) -> Diagram:
    # Sorted, so that the picture keeps its shape when the verdicts change.
    names = sorted({bus for row in rows for bus in (row.from_bus, row.to_bus)})
    number = {name: position for position, name in enumerate(names)}
    points = _LINE_LENGTH * _layout(len(names), [(number[row.from_bus], number[row.to_bus]) for row in rows])
    points += _MARGIN - complex(points.real.min(), points.imag.min())
    buses = dict(zip(names, points.tolist(), strict=True))
    parallel = defaultdict(list)
    for row in reversed(rows):
        parallel[tuple(sorted((row.from_bus, row.to_bus)))].append(row)
    branches = []
    for (first, second), group in parallel.items():
        middle, across = (buses[first] + buses[second]) / 2, 1j * np.sign(buses[second] - buses[first])
        for turn, row in enumerate(group):
            control = middle + across * _PARALLEL_GAP * (turn - (len(group) - 1) / 2)
            branches.append(Branch(row, buses[row.from_bus], complex(control), buses[row.to_bus]))
    return Diagram(centre, complex(points.real.max(), points.imag.max()) + _MARGIN, buses, branches)


def _layout(count: int, edges: list[tuple[int, int]]) -> Complexes:
    """Stress majorisation from a classical scaling: distance on the page follows distance in lines."""
    hops = np.full((count, count), np.inf)
    first, second = np.array(edges).T
    hops[first, second] = hops[second, first] = 1
    np.fill_diagonal(hops, 0)
    for via in range(count):
        np.minimum(hops, hops[:, via, None] + hops[via], out=hops)
    apart = np.isinf(hops)
    # Islands lie about as far apart as the page must be wide to hold every bus.
    hops[apart] = max(0.7 * hops[~apart].max() + 1, 0.7 * count**0.5)

    centring = np.eye(count) - 1 / count
    spread, directions = np.linalg.eigh(-0.5 * centring @ hops**2 @ centring)
    start = directions[:, -2:] * np.sqrt(np.abs(spread[-2:]))
    # Buses that are alike would otherwise start, and stay, on one spot.
    points = start @ [1j, 1] + 0.05 * np.exp(2.4j * np.arange(count))
    weights = 1 / (hops + np.eye(count)) ** 2 - np.eye(count)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, rcond=1e-10, hermitian=True)
    for _ in range(80):
        points = inverse @ (weights * hops * np.sign(points[:, None] - points)).sum(axis=1)
    # The long side lies across the page.
    return points * np.exp(-0.5j * np.angle((points**2).sum()))
