"""The terms of a real day: what weather and load do to a sound line and to healthy instruments.

Shapes have zero mean over the points, so R, X, B and each bias keep their meaning: the mean over the frames.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pmucal_gpu.common.arrays import Complexes, Flags, Floats
from pmucal_gpu.estimate.points import Points, group_means
from pmucal_gpu.estimate.steady import Sizes, each_transformer, phase_differences
from pmucal_gpu.estimate.terms import Gain, Series, Shunt, Term
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.equations import series_current
from pmucal_gpu.model.line import Line, base_amps
from pmucal_gpu.options.settings import Settings

FAILING, VARYING_LOAD, SHARED_CT_ERROR = "failing_instruments", "varying_load", "shared_ct_error"
CT_CURVES = "ct_error_against_load"

_HOUR_S = 3600.0
_WEATHER_SPAN_S, _AIR_SPAN_S = 2 * _HOUR_S, 5 * _HOUR_S
_THERMAL_LAG_S = 600.0
_GRID_NODES = 128
# Standard deviations: of R with the weather, of dry and wet G over B, and of a VT.
_R_WEATHER = 0.03
_G_DRY, _G_WET = 5e-4, 0.03
VT_DRIFT = 1.2e-4
# Mean and standard deviation of R's rise at rated current, and of the weather's share that follows the load.
_R_HEATING, _R_DAYTIME = (0.06, 0.1), (0.35, 0.4)
_FLAT_LOAD = 0.005
# How far the phases differ in these, as a share of what they have in common.
_PHASES_APART = 0.35
# A CT's error grows as this power of its load, by this share of its class limit, down to the lightest load.
_CT_EXPONENT, _CT_SHARE, _CT_EXPONENT_SD, _LIGHTEST_LOAD = -0.35, 0.45, 0.25, 0.05
# Its sign is known, as the magnetising current causes it. Mean and spread are each this much of its size.
_CT_EXPECTED = 0.7
_SMALLEST_CT_A = 1000.0
_FLAT_SHARE = 0.05
# Of a failing instrument's course through the recording: its slope, its bend and its twist.
_FAILING = (0.005, 0.001, 0.0005)


def daily_terms(points: Points, line: Line, sizes: Sizes, settings: Settings) -> list[Term]:
    """Those that can show in a recording of this length."""
    load = ct_load(points.phasors[2:], line, settings)
    terms = [resistance_over_time(points, sizes, load), conductance_over_time(points, sizes)]
    if settings.accuracy_class != "ideal":
        terms.append(vt_drift(points))
    if settings.accuracy_class != "ideal" or settings.ct_class:
        terms += [ct_error_against_load(load, settings), shared_ct_error(load, settings)]
    return [term for term in terms if term.size]


def resistance_over_time(points: Points, sizes: Sizes, load: Floats) -> Term:
    weather = _R_WEATHER * slow_modes(points.time_s, _WEATHER_SPAN_S, least=0.012)
    conductors = np.eye(points.phase_count, dtype=complex)[None]
    if not len(weather):
        return Series(name="resistance_over_time", patterns=conductors, shapes=weather, sd=0.0)
    heating = _lagged(points.time_s, (load**2).mean(axis=(0, 1)))
    # The load heats the conductor, and on most lines is also highest when the day is warmest.
    daytime = heating / (heating.std() + _FLAT_LOAD) * np.sqrt((weather**2).sum(axis=0).mean())
    mean, sd = np.array([*[(0, 1)] * len(weather), _R_DAYTIME, _R_HEATING]).T[..., None] * sizes.r
    shapes = np.vstack([weather, daytime, heating])
    return Series(name="resistance_over_time", patterns=conductors, shapes=shapes, mean=mean, sd=sd)


def conductance_over_time(points: Points, sizes: Sizes) -> Term:
    shapes = slow_modes(points.time_s, _WEATHER_SPAN_S, least=0.1)
    conductors = np.eye(points.phase_count, dtype=complex)[None]
    return Shunt(name="conductance_over_time", patterns=conductors, shapes=shapes, sd=_G_DRY * sizes.b + 1e-9)


def vt_drift(points: Points) -> Term:
    """A capacitive VT follows the air. Only the difference between the two ends can show."""
    phases = alike_in_phases(points.phase_count)
    ratio = np.array([0.5, -0.5, 0, 0], complex)[:, None] * phases[:, None]
    shapes = vt_drift_shapes(points.time_s)
    return Gain(name="vt_drift", patterns=np.vstack([ratio, 1j * ratio]), shapes=shapes, sd=VT_DRIFT * 2**0.5)


def vt_drift_shapes(time_s: Floats) -> Floats:
    return slow_modes(time_s, _AIR_SPAN_S, least=0.08)


def ct_error_against_load(load: Floats, settings: Settings) -> Term:
    phase_count = load.shape[1]
    shapes = ct_error_shapes(load.reshape(2 * phase_count, -1))
    cts = each_transformer(phase_count)[2 * phase_count :]
    size = np.repeat(ct_error_sd(settings), len(cts))
    reads_low_and_leads = np.repeat([1, -1], len(cts))
    return Gain(
        name=CT_CURVES,
        patterns=np.vstack([cts, 1j * cts]),
        shapes=np.vstack([shapes, shapes]),
        mean=np.array([_CT_EXPECTED * reads_low_and_leads * size, 0 * size]),
        sd=np.array([_CT_EXPECTED * size, size]),
    )


def flat_cts(curves: Term) -> Term:
    """The same for CTs whose error hardly follows the load, as with a light burden or no iron core."""
    return replace(curves, mean=_FLAT_SHARE * curves.mean, sd=_FLAT_SHARE * curves.sd)


def shared_ct_error(load: Floats, settings: Settings) -> Term:
    """At light load all CTs read low together by more than their class, and no data can show it."""
    excess = max(float(np.mean(np.maximum(load, _LIGHTEST_LOAD) ** _CT_EXPONENT)) - 1, 0)
    cts = each_transformer(load.shape[1])[2 * load.shape[1] :].sum(axis=0, keepdims=True)
    size = _CT_EXPECTED * excess * ct_error_sd(settings)[0]
    return Gain(name=SHARED_CT_ERROR, patterns=cts, mean=size, sd=size)


def ct_error_shapes(load: Floats) -> Floats:
    """CTs × shapes × points. The second shape allows for another exponent."""
    load = np.maximum(load, _LIGHTEST_LOAD)
    error = load**_CT_EXPONENT
    spread = np.log(load) - np.log(load).mean(axis=1, keepdims=True)
    return _centred(np.stack([error, _CT_EXPONENT_SD * error * spread], axis=1))


def ct_error_sd(settings: Settings) -> Floats:
    """The root mean square of each shape's share in the ratio, and in the angle."""
    limits = class_limits(settings.accuracy_class, settings.ct_class)
    return _CT_SHARE * np.array([limits["is_mag"], limits["is_ang"]])


def failing_instruments(points: Points) -> Term:
    """Ends that drift apart far more than healthy ones do, which must not pass for an effect of the load."""
    elapsed = 2 * (points.time_s - points.time_s[0]) / (np.ptp(points.time_s) + 1e-100) - 1
    shapes = np.polynomial.legendre.legvander(elapsed, len(_FAILING))[:, 1:] * _FAILING
    sending, receiving = (
        each_transformer(points.phase_count).reshape(2, 2, -1, 4, points.phase_count).swapaxes(0, 1)
    )
    apart = (sending - receiving).reshape(-1, 4, points.phase_count) / 2
    return Gain(name=FAILING, patterns=np.vstack([apart, 1j * apart]), shapes=_centred(shapes.T), sd=1.0)


def varying_load(points: Points, residuals: Complexes) -> Term:
    """A tapped load that moves through the day, about as much as the current balance does."""
    size = 1.5 * float(points.positive(residuals[0]).real.std())
    shapes = slow_modes(points.time_s, _WEATHER_SPAN_S, least=0.03)
    return Shunt(
        name=VARYING_LOAD, patterns=np.eye(points.phase_count, dtype=complex)[None], shapes=shapes, sd=size
    )


def rain(points: Points, residuals: Complexes, sizes: Sizes) -> list[Term]:
    """Corona in wet spells, if the current balance shows any. It is too rare and too large for a Gaussian.

    Its shapes are not centred: it is the dry line whose conductance is near zero.
    """
    if np.ptp(points.time_s) < _HOUR_S:
        return []
    size = len(points) / min(len(points), 2 * _GRID_NODES)
    current = series_current(points.positive(points.phasors))
    rows = np.stack([points.time_s, points.positive(residuals[0]).real, current.real, current.imag])
    time_s, loss, *load = group_means(rows, size)
    wet = _wet_spells(loss, np.column_stack([np.ones(len(loss)), *load]), 4 * _G_DRY * sizes.b)
    if not wet.any():
        return []
    shapes = np.array([np.interp(points.time_s, time_s, spell) for spell in np.eye(len(wet))[wet]])
    phases = alike_in_phases(points.phase_count)
    patterns = phases[:, None].astype(complex) * np.eye(points.phase_count)
    return [Shunt(name="rain", patterns=patterns, shapes=shapes, sd=_G_WET * sizes.b + 1e-9)]


def slow_modes(time_s: Floats, span_s: float, least: float) -> Floats:
    """The leading modes of a unit Matérn 3/2 process less its mean, each scaled by its standard deviation."""
    # The two sides of a long gap are unrelated however long it is.
    elapsed = np.concatenate([[0], np.cumsum(np.minimum(np.diff(time_s), 3 * span_s))]) / span_s
    if elapsed[-1] < least:
        return np.empty((0, len(time_s)))
    modes = _grid_modes(float(f"{elapsed[-1]:.2g}"), least)[: len(time_s) // 3]
    grid = np.linspace(0, elapsed[-1], modes.shape[1])
    return _centred(np.array([np.interp(elapsed, grid, mode) for mode in modes]).reshape(-1, len(time_s)))


@lru_cache(maxsize=16)
def _grid_modes(spans: float, least: float) -> Floats:
    grid = np.linspace(0, spans, _GRID_NODES if spans < _GRID_NODES / 8 else 2 * _GRID_NODES)
    distance = math.sqrt(3) * np.abs(grid[:, None] - grid)
    power, modes = np.linalg.eigh(_centred(_centred((1 + distance) * np.exp(-distance)).T))
    kept = power > least**2 * min(len(grid), power[-1] * 2)
    return (modes[:, kept] * np.sqrt(power[kept])).T[::-1]


def _lagged(time_s: Floats, heat: Floats) -> Floats:
    """The conductor warms and cools with a lag, so a quick swing of load leaves R as it is."""
    times, heats = group_means(np.stack([time_s, heat]), len(heat) / (2 * _GRID_NODES))
    state = float(heats[times <= times[0] + _THERMAL_LAG_S].mean())
    course = []
    for kept, towards in zip(np.exp(-np.diff(times, prepend=times[0]) / _THERMAL_LAG_S), heats, strict=True):
        state = kept * state + (1 - kept) * towards
        course.append(state)
    return _centred(np.interp(time_s, times, course)[None])


def _wet_spells(loss: Floats, regressors: Floats, smallest: float) -> Flags:
    """Where the loss stands above what most of the recording shows, with a margin on either side."""
    count = len(loss)
    noise = float(np.median(np.abs(np.diff(loss))))
    place = np.arange(count) / count
    # Rain at the peak of the load would pass for a CT's ratio, so each third is left out in turn.
    trials = [np.abs((place - start) % 1) > 1 / 3 for start in np.arange(0, 1, 1 / 9)]
    dry = np.array(trials, float)
    for _ in range(4):
        weighted = dry[:, None] * regressors.T
        slopes = np.linalg.pinv(weighted @ regressors, hermitian=True) @ (weighted @ loss)[..., None]
        excess = loss - (regressors @ slopes)[..., 0]
        dry = (excess <= np.quantile(excess, 0.6, axis=1, keepdims=True) + 2 * noise).astype(float)
    # The dry line's loss is a floor, so only what lies under a trial counts against it.
    best = excess[np.argmin(np.sum(np.minimum(excess, 3 * noise + smallest / 4) ** 2, axis=1))]
    wet = best > 4 * noise + smallest
    return np.convolve(wet, np.ones(7), "same") > 0 if wet.sum() > 1 else np.zeros(count, bool)


def alike_in_phases(phase_count: int) -> Floats:
    """Patterns over the phases: what they share, then smaller differences."""
    return np.vstack([np.ones(phase_count), _PHASES_APART * phase_differences(phase_count)])


def ct_load(currents_pu: Complexes, line: Line, settings: Settings) -> Floats:
    """As a share of the CTs' rating. That only scales priors, so a guess from the peak will do."""
    sizes = np.abs(currents_pu)
    guess = max(1.25 * float(sizes.max()), _SMALLEST_CT_A / base_amps(line))
    return sizes / (settings.ct_rating_a / base_amps(line) if settings.ct_rating_a else guess)


def _centred(shapes: Floats) -> Floats:
    return shapes - shapes.mean(axis=-1, keepdims=True)
