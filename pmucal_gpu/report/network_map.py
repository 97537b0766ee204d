"""The network as a diagram, with suspect instruments marked at their ends of the lines."""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from pmucal_gpu.report.layout import place_buses
from pmucal_gpu.report.overview import FleetRow, instrument_of

_MOST_LINES_LABELLED = 70
_MOST_NEIGHBOURHOODS = 9
_MOST_NEIGHBOURS = 6
# Lengths are in pixels.
_LINE_LENGTH = 120
_OVERVIEW_SIZE = complex(1050, 640)
_MARGIN = complex(90, 34)
_PARALLEL_GAP = 0.37
_LABEL_GAP = 15
# How far along the line each instrument is drawn.
_PLACES = {"vs": 0.18, "clock_s": 0.27, "is": 0.36, "ir": 0.64, "clock_r": 0.73, "vr": 0.82}


@dataclass(frozen=True)
class Branch:
    """A quadratic curve, so that parallel lines lie apart. Points are x + jy."""

    row: FleetRow
    start: complex
    control: complex
    end: complex

    def place_of(self, suspect: str) -> complex:
        t = _PLACES[instrument_of(suspect)]
        return (1 - t) ** 2 * self.start + 2 * t * (1 - t) * self.control + t**2 * self.end


@dataclass(frozen=True)
class Bus:
    name: str
    point: complex
    # Where its name goes, from the point, and which part of the text lies there.
    label: complex
    anchor: str


@dataclass(frozen=True)
class Diagram:
    """An overview of a large network has no room for `buses`."""

    size: complex
    branches: list[Branch]
    buses: list[Bus]


def whole_network(rows: Sequence[FleetRow]) -> Diagram | None:
    placed = _placed(rows)
    return _diagram(placed) if placed else None


def neighbourhoods(rows: Sequence[FleetRow]) -> dict[str, Diagram]:
    """Close views of the first lines with a suspect, where the whole network is too large to label."""
    placed = _placed(rows)
    if len(placed) <= _MOST_LINES_LABELLED:
        return {}
    at_bus = defaultdict(list)
    for row in placed:
        at_bus[row.from_bus].append(row)
        at_bus[row.to_bus].append(row)
    views = {}
    for centre in [row for row in placed if row.overview.suspects][:_MOST_NEIGHBOURHOODS]:
        near = [row for bus in (centre.from_bus, centre.to_bus) for row in at_bus[bus][:_MOST_NEIGHBOURS]]
        views[centre.name] = _diagram(list({row.name: row for row in (centre, *near)}.values()))
    return views


def _placed(rows: Sequence[FleetRow]) -> list[FleetRow]:
    return [row for row in rows if row.from_bus and row.to_bus and row.from_bus != row.to_bus]


def _diagram(rows: list[FleetRow]) -> Diagram:
    points = place_buses([(row.from_bus, row.to_bus) for row in rows])
    extent = complex(max(p.real for p in points.values()), max(p.imag for p in points.values()))
    labelled = len(rows) <= _MOST_LINES_LABELLED
    fitted = min(_OVERVIEW_SIZE.real / extent.real, _OVERVIEW_SIZE.imag / max(extent.imag, 1))
    scale = _LINE_LENGTH if labelled else fitted
    points = {bus: _MARGIN + scale * point for bus, point in points.items()}
    return Diagram(
        size=scale * extent + 2 * _MARGIN,
        branches=_branches(rows, points, scale),
        buses=_buses(rows, points) if labelled else [],
    )


def _branches(rows: list[FleetRow], points: dict[str, complex], scale: float) -> list[Branch]:
    """Those that most need attention come last, to lie on top."""
    parallel = defaultdict(list)
    for row in reversed(rows):
        parallel[tuple(sorted((row.from_bus, row.to_bus)))].append(row)
    branches = []
    for (first, second), group in parallel.items():
        middle = (points[first] + points[second]) / 2
        across = 1j * cmath.rect(scale * _PARALLEL_GAP, cmath.phase(points[second] - points[first]))
        for turn, row in enumerate(group):
            control = middle + across * (turn - (len(group) - 1) / 2)
            branches.append(Branch(row, points[row.from_bus], control, points[row.to_bus]))
    return branches


def _buses(rows: list[FleetRow], points: dict[str, complex]) -> list[Bus]:
    """A bus's name goes in the widest gap between its lines."""
    bearings = defaultdict(list)
    for row in rows:
        for here, there in ((row.from_bus, row.to_bus), (row.to_bus, row.from_bus)):
            bearings[here].append(cmath.phase(points[there] - points[here]))
    buses = []
    for name, point in points.items():
        taken = sorted(bearings[name])
        gap, start = max((b - a, a) for a, b in zip(taken, [*taken[1:], taken[0] + math.tau], strict=True))
        free = cmath.rect(1, start + gap / 2)
        anchor = "start" if free.real > 0.3 else "end" if free.real < -0.3 else "middle"
        buses.append(Bus(name, point, complex(0.6 * free.real, free.imag) * _LABEL_GAP, anchor))
    return buses
