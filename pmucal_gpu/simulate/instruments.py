"""A line's twelve instrument transformers: healthy errors within their class, planted faults, and noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, ENDS, PHASES, PHASORS
from pmucal_gpu.options.settings import CtClass
from pmucal_gpu.simulate.weather import Weather

# By channel, of one phase (`vr_b_mag`) or of all three (`vr_mag`): one value, or one for each frame.
Faults = Mapping[str, float | Floats]

# IEC 61869 at rated value: the ratio error, and the phase error in minutes.
_VT_LIMITS = (0.002, 10)
_CT_LIMITS = {"0.1": (0.001, 5), "0.2": (0.002, 10), "0.5": (0.005, 30), "1": (0.01, 60)}
_CT_RATINGS_A = (300, 400, 600, 800, 1200, 1600, 2000, 3000, 4000, 5000)
# A CT's error stops growing below this share of its rating.
_CT_KNEE = 0.02


@dataclass(frozen=True, kw_only=True, eq=False)
class TransformerSet:
    """Three transformers of one make. Errors are by phase: the ratio's is real, the angle's imaginary."""

    # For a VT at 15 °C, and for a CT at its rating.
    error: Complexes
    # What a VT adds for each kelvin, and a CT at a fifth of its rating.
    slope: Complexes
    # In volts to neutral, or amps.
    rating: float
    # How steeply a CT's error grows at light load. None for a VT.
    exponent: Floats | None = None

    def read(self, true: Complexes, weather: Weather) -> Complexes:
        if self.exponent is None:
            cause = weather.period.at_frames(weather.air_c + weather.sun_w_m2 / 250) - 15
        else:
            light, fifth, rated = (
                (share + _CT_KNEE) ** -self.exponent[:, None]
                for share in (np.abs(true) / self.rating, 0.2, 1)
            )
            cause = (light - rated) / (fifth - rated)
        return true * (1 + self.error[:, None] + self.slope[:, None] * cause)


def draw_instruments(
    kv: float, peak_a: float, ct_class: CtClass, rng: np.random.Generator
) -> dict[str, TransformerSet]:
    """Capacitive VTs of class 0.2, and CTs rated somewhat above the peak, under the names of `PHASORS`."""
    sets = {}
    for end in ENDS:
        drift = rng.normal(0, 2e-5, (2, 1)) + rng.normal(0, 5e-6, (2, 3))
        sets[f"v{end}"] = TransformerSet(
            error=_of_limits(_VT_LIMITS, _shares(rng, -0.38, 0.38)),
            slope=drift[0] + 1j * drift[1],
            rating=kv * 1e3 / math.sqrt(3),
        )
        wanted_a = peak_a * rng.uniform(1.05, 1.6)
        sets[f"i{end}"] = TransformerSet(
            error=_of_limits(_CT_LIMITS[ct_class], _shares(rng, -0.38, 0.38)),
            # The magnetising current makes a CT read low and lead.
            slope=-_of_limits(_CT_LIMITS[ct_class], _shares(rng, 0.05, 0.36)).conj(),
            rating=next((amps for amps in _CT_RATINGS_A if amps >= wanted_a), wanted_a),
            exponent=rng.uniform(0.15, 0.55) + rng.uniform(-0.05, 0.05, 3),
        )
    return sets


def _shares(rng: np.random.Generator, low: float, high: float) -> Floats:
    """Of the limits on ratio and angle: one part for the make and the burden, and one for each phase."""
    return rng.uniform(low, high, (2, 1)) + rng.uniform(low, high, (2, 3))


def _of_limits(limits: tuple[float, float], shares: Floats) -> Complexes:
    ratio, minutes = limits
    return ratio * shares[0] + 1j * math.radians(minutes / 60) * shares[1]


def readings(
    instruments: Mapping[str, TransformerSet], true: Complexes, faults: Faults, weather: Weather
) -> Complexes:
    """Without noise. A fault is given as the correction that would undo it, like every bias."""
    read = np.stack([instruments[name].read(row, weather) for name, row in zip(PHASORS, true, strict=True)])
    for name, size in faults.items():
        channel = CHANNEL_BY_NAME[name]
        phases = PHASES.index(channel.phase) if channel.phase else slice(None)
        read[PHASORS.index(channel.instrument), phases] /= np.exp(1j * size) if channel.is_angle else 1 + size
    return read


def with_noise(
    instruments: Mapping[str, TransformerSet], read: Complexes, noise: float, rng: np.random.Generator
) -> Complexes:
    """On each part of each phase: `noise` of a VT's rating, and three times that share of a CT's."""
    sizes = [instruments[name].rating * (1 if name.startswith("v") else 3) for name in PHASORS]
    normal = rng.standard_normal((*read.shape[:-1], 2 * read.shape[-1])).view(np.complex128)
    return read + noise * np.array(sizes)[:, None, None] * normal
