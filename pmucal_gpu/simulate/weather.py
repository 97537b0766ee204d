"""A stretch of time, its weather, and the temperature of a conductor in it."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import numpy as np

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.simulate.towers import Conductor

DAY_S = 86400
FIRST_DAY = datetime(2025, 6, 16, tzinfo=UTC)
# Slow things are worked out at this step, from a little before the first frame so that they have settled.
_STEP_S = 180.0
_SETTLING_S = 7200.0
_LATITUDE_RAD = math.radians(42)


@dataclass(frozen=True)
class Period:
    """Evenly spaced frames. The sun is highest at noon UTC."""

    start: datetime = FIRST_DAY
    hours: float = 24.0
    frames: int = 1440

    @cached_property
    def time_ns(self) -> Integers:
        step_ns = round(self.hours * 3600e9 / self.frames)
        return round(self.start.timestamp()) * 10**9 + np.arange(self.frames) * step_ns

    @cached_property
    def time_s(self) -> Floats:
        return self.time_ns / 1e9

    @cached_property
    def steps_s(self) -> Floats:
        return self.start.timestamp() + np.arange(-_SETTLING_S, self.hours * 3600 + _STEP_S, _STEP_S)

    @cached_property
    def hour(self) -> Floats:
        """Of the day, at each step."""
        return self.steps_s % DAY_S / 3600

    @property
    def summer(self) -> float:
        """From −1 in January to 1 in July."""
        return -math.cos(math.tau * (self.start.timetuple().tm_yday - 20) / 365)

    def at_frames(self, at_steps: Floats) -> Floats:
        return np.interp(self.time_s, self.steps_s, at_steps)

    def at_steps(self, at_frames: Floats) -> Floats:
        return np.interp(self.steps_s, self.time_s, at_frames)

    def wander(self, rng: np.random.Generator, slope: float, hours: float) -> Floats:
        """Noise of unit variance at each step. Over spans under `hours`, power falls as frequency^-slope."""
        count = 1 << math.ceil(math.log2(len(self.steps_s) + 2 * hours * 3600 / _STEP_S))
        size = (np.fft.rfftfreq(count, _STEP_S) * hours * 3600 + 1) ** (-slope / 2)
        spectrum = size / np.linalg.norm(size) * rng.standard_normal(2 * len(size)).view(np.complex128)
        return np.fft.irfft(spectrum, count)[: len(self.steps_s)] * count / 2


@dataclass(frozen=True, kw_only=True, eq=False)
class Weather:
    """At each of the period's steps. `rain` runs from 0 when dry to 1 in steady rain."""

    period: Period
    air_c: Floats
    sun_w_m2: Floats
    wind_m_s: Floats
    rain: Floats


def draw_weather(period: Period, rng: np.random.Generator, wet: bool = False) -> Weather:
    """If `wet`, it rains for a tenth to a fifth of the period."""
    hour, rain = period.hour, np.zeros_like(period.hour)
    if wet:
        share = (period.steps_s - period.start.timestamp()) / (period.hours * 3600)
        inside = rng.uniform(0.05, 0.1) - np.abs(share - rng.uniform(0.15, 0.85))
        rain = np.clip(inside / 0.015, 0, 1) * np.exp(0.3 * period.wander(rng, 1.7, 2))
    declination = 0.409 * math.sin(math.tau * (period.start.timetuple().tm_yday - 81) / 365)
    height = math.sin(_LATITUDE_RAD) * math.sin(declination) + (
        math.cos(_LATITUDE_RAD) * math.cos(declination) * np.cos(math.tau * (hour - 12) / 24)
    )
    clear = np.clip(rng.uniform(0.5, 1) + 0.2 * period.wander(rng, 1.7, 3) - rain, 0.1, 1)
    afternoon = np.cos(math.tau * (hour - 15) / 24) + 0.2 * np.cos(math.tau * (hour - 13) / 12)
    air = 11 + 12 * period.summer + rng.normal(0, 3) + rng.uniform(3, 8) * afternoon - 3 * rain
    return Weather(
        period=period,
        air_c=air + 1.2 * period.wander(rng, 2.5, 24),
        sun_w_m2=1000 * clear * np.maximum(height, 0) ** 0.6,
        wind_m_s=rng.uniform(0.8, 3) * np.exp(0.15 * afternoon + 0.4 * period.wander(rng, 5 / 3, 12)),
        rain=rain,
    )


def resistance_factor(temperature_c: Floats | float) -> Floats | float:
    """Of aluminium, against 25 °C."""
    return 1 + 0.00395 * (temperature_c - 25)


def conductor_temperature(conductor: Conductor, amps: Floats, weather: Weather) -> Floats:
    """The heat balance of IEEE 738 at each step: I²R and sun in, forced convection and radiation out."""
    diameter = 2 * conductor.radius_m
    # Air at 40 °C, meeting the line at 45°. Rain cools about as much again.
    reynolds = diameter * 1.127 * weather.wind_m_s / 1.91e-5
    nusselt = np.maximum(1.01 + 1.35 * reynolds**0.52, 0.754 * reynolds**0.6)
    convection = 0.855 * 0.0272 * nusselt * (1 + weather.rain)
    radiation = 5.67e-8 * 0.8 * math.pi * diameter
    sun, heating = 0.8 * diameter * weather.sun_w_m2, amps**2 * conductor.ohm_km / 1e3
    temperature, temperatures = float(weather.air_c[0]), []
    for air, cooling, solar, joule in np.stack([weather.air_c, convection, sun, heating], axis=1).tolist():
        kelvin, air_kelvin = temperature + 273, air + 273
        cooling += radiation * (kelvin**2 + air_kelvin**2) * (kelvin + air_kelvin)
        settled = air + (solar + joule * resistance_factor(temperature)) / cooling
        lag = math.exp(-_STEP_S * cooling / conductor.joules_per_m_k)
        temperature = settled + (temperature - settled) * lag
        temperatures.append(temperature)
    return np.array(temperatures)
