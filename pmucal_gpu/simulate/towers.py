"""Overhead lines from their towers: 3×3 constants for each kilometre, and a long line's equivalent pi."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Complexes

_MU_0, _EPSILON_0 = 4e-7 * math.pi, 8.8541878e-12


@dataclass(frozen=True)
class Conductor:
    """`ohm_km` is the AC resistance at 25 °C."""

    ohm_km: float
    radius_m: float
    gmr_m: float
    joules_per_m_k: float


@dataclass(frozen=True)
class Wire:
    """A phase's bundle as one conductor, or a shield wire. The height is the mean over a span."""

    across_m: float
    height_m: float
    ohm_km: float
    radius_m: float
    gmr_m: float


@dataclass(frozen=True, kw_only=True)
class Tower:
    conductor: Conductor
    bundle: int
    # Across and up, in metres, for A, B and C.
    phases_m: tuple[tuple[float, float], ...]
    shields_m: tuple[tuple[float, float], ...]
    earth_ohm_m: float = 100.0
    frequency_hz: float = 60.0

    @property
    def wires(self) -> list[Wire]:
        """The three phases, then the shield wires."""
        count, conductor = self.bundle, self.conductor
        circle_m = _BUNDLE_SPACING_M / (2 * math.sin(math.pi / max(count, 2)))
        radius, gmr = (
            (count * own * circle_m ** (count - 1)) ** (1 / count)
            for own in (conductor.radius_m, conductor.gmr_m)
        )
        phases = [Wire(*place, conductor.ohm_km / count, radius, gmr) for place in self.phases_m]
        return phases + [Wire(*place, ohm_km=1.5, radius_m=0.0055, gmr_m=0.0015) for place in self.shields_m]


# A tower's series Ω and shunt S for each kilometre, over the phases, at 25 °C.
Constants = Callable[[Tower], tuple[Complexes, Complexes]]

_BUNDLE_SPACING_M = 0.457
_SMALL = Conductor(ohm_km=0.120, radius_m=0.0109, gmr_m=0.0088, joules_per_m_k=790)
_MEDIUM = Conductor(ohm_km=0.073, radius_m=0.0141, gmr_m=0.0114, joules_per_m_k=1310)
_LARGE = Conductor(ohm_km=0.061, radius_m=0.0152, gmr_m=0.0123, joules_per_m_k=1500)


def _flat(conductor: Conductor, bundle: int, spacing_m: float, height_m: float) -> Tower:
    top_m = height_m + 0.9 * spacing_m
    return Tower(
        conductor=conductor,
        bundle=bundle,
        phases_m=((-spacing_m, height_m), (0.0, height_m), (spacing_m, height_m)),
        shields_m=((-0.65 * spacing_m, top_m), (0.65 * spacing_m, top_m)),
    )


TOWERS = {
    138: Tower(
        conductor=_SMALL, bundle=1, phases_m=((-2.4, 12), (2.4, 14), (-2.4, 16)), shields_m=((0, 20.5),)
    ),
    230: _flat(_LARGE, 1, spacing_m=6.7, height_m=15),
    345: _flat(_MEDIUM, 2, spacing_m=8.2, height_m=17),
    400: _flat(_LARGE, 2, spacing_m=10, height_m=19),
    500: _flat(_LARGE, 3, spacing_m=11.5, height_m=21),
}


def draw_tower(kv: int, rng: np.random.Generator) -> Tower:
    """The usual tower for a voltage, a little wider or taller, on some soil, with its phases in any order."""
    tower = TOWERS[kv]
    wider, taller = rng.uniform(0.88, 1.12, 2).tolist()
    phases, shields = (
        [(across * wider, height * taller) for across, height in places]
        for places in (tower.phases_m, tower.shields_m)
    )
    return replace(
        tower,
        phases_m=tuple(phases[position] for position in rng.permutation(3)),
        shields_m=tuple(shields),
        earth_ohm_m=10 ** rng.uniform(1.5, 3),
    )


def line_constants(tower: Tower) -> tuple[Complexes, Complexes]:
    """By the method of images, with the earth's return at Deri's complex depth."""
    wires, omega = tower.wires, math.tau * tower.frequency_hz
    across, height = np.array([(wire.across_m, wire.height_m) for wire in wires]).T
    apart, below = across[:, None] - across, height[:, None] + height
    direct = np.hypot(apart, height[:, None] - height)
    depth = np.sqrt(tower.earth_ohm_m / (1j * omega * _MU_0))
    flux = np.log(np.sqrt(apart**2 + (below + 2 * depth) ** 2) / (direct + np.diag([w.gmr_m for w in wires])))
    series = 1e3j * omega * _MU_0 / math.tau * flux + np.diag([wire.ohm_km for wire in wires])
    potential = np.log(np.hypot(apart, below) / (direct + np.diag([wire.radius_m for wire in wires])))
    # The shield wires are at earth potential, which leaves the phases' corner of each inverse.
    shunt = 1e3j * omega * math.tau * _EPSILON_0 * np.linalg.inv(potential)[:3, :3]
    return np.linalg.inv(np.linalg.inv(series)[:3, :3]).astype(np.complex128), shunt


def transposed(matrix: Complexes) -> Complexes:
    """The mean over the three positions that each phase takes."""
    return sum(np.roll(matrix, turn, axis=(0, 1)) for turn in (1, 2, 3)) / 3  # type: ignore[return-value]


def equivalent_pi(z: Complexes, y: Complexes) -> tuple[Complexes, Complexes]:
    """The series and the whole shunt matrix that act at the ends like `z` and `y` spread along the line."""
    power, cosh_less_1, sinh = np.eye(3, dtype=complex), np.zeros((3, 3), complex), np.eye(3, dtype=complex)
    for order in range(2, 18, 2):
        power = power @ z @ y
        cosh_less_1 += power / math.factorial(order)
        sinh += power / math.factorial(order + 1)
    return sinh @ z, 2 * np.linalg.solve(sinh @ z, cosh_less_1)
