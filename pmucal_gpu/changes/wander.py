"""How far a healthy line and its instruments move between recordings: with weather, seasons and load.

Each size has a floor. Where a line's own past shows more between recordings, that takes its place.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pmucal_gpu.changes.observation import UNBALANCE, Observation, Unknowns, losses_sd
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import DAY_S

# Standard deviations between recordings, of a set of three transformers and of one phase alone. A capacitive
# VT follows the air by some 2e-5 a kelvin. A CT's are shares of its class limit.
_VT_SET, _VT_PHASE = 1e-4, 6e-5
_CT_SET, _CT_PHASE = 0.08, 0.05
_FINEST_CT_LIMIT = 1e-3
# A CT's error grows at light load as this power of the current, by so many times its wander.
_CT_EXPONENT, _BY_LOAD = -0.35, 6.0
# The positive sequence of an untransposed line follows the grid's unbalance, and B follows the sag.
_X_BY_PHASE, _X_BALANCED, _B = 3e-4, 1e-3, 6e-4
# R as a share of itself, and G as a share of B, once the weather has had some hours to change.
_R, _G, _WEATHER_S = 0.05, 3e-3, 6 * 3600
# Cycles in days, each with its swing as a multiple of the wander between recordings.
_CYCLES = {365.25: 3.5, 365.25 / 2: 1.2, 1.0: 2.0}
_FEWEST_TO_LEARN_FROM = 5
# How far a normal variable lies beyond both its neighbours on average, its largest values capped.
_BEYOND_SHARE = 0.49


@dataclass(frozen=True, eq=False)
class Wander:
    # Unknowns × causes, each cause of unit variance and drawn afresh for each recording.
    fresh: Floats
    # Recordings × unknowns × causes, each drawn once for the whole series.
    lasting: Floats


def healthy_wander(series: Sequence[Observation], settings: Settings) -> Wander:
    unknowns = series[-1].unknowns
    limits, learnt = class_limits(settings.accuracy_class, settings.ct_class), _learnt(series)
    fresh, cyclic, by_load = [], [], []
    for name in dict.fromkeys((*CHANNELS, *unknowns.channels)):
        channel = CHANNEL_BY_NAME[name]
        if channel.is_voltage:
            floor = _VT_PHASE if channel.phase else _VT_SET
        else:
            floor = (_CT_PHASE if channel.phase else _CT_SET) * max(limits[name], _FINEST_CT_LIMIT)
        own = learnt.get(channel.disagreement, 0.0) / math.sqrt(2)
        fresh.append(max(floor, own) * unknowns.moved_by(name))
        if not channel.phase or own > floor:
            cyclic.append(fresh[-1])
        if not channel.is_voltage:
            by_load.append(_BY_LOAD * floor * unknowns.moved_by(name))

    weather = float(np.clip((series[-1].end_s - series[0].start_s) / _WEATHER_S, 0.1, 1))
    line = losses_sd(series[-1].line, _R * weather, _G * weather)
    line["x"] = max(_X_BALANCED if unknowns.channels == CHANNELS else _X_BY_PHASE, learnt.get("x_ohm", 0.0))
    line["b"] = max(_B, learnt.get("b_us", 0.0))
    if unknowns.channels != CHANNELS:
        line |= dict.fromkeys(UNBALANCE, line["x"] * abs(series[-1].line["x"]))
    fresh += [unknowns.vector({name: sd}) for name, sd in line.items()]
    cyclic += [unknowns.vector({name: line[name] / 2}) for name in "rb"]

    load = np.array([each.load_a for each in series])
    # A result that was kept as JSON does not give its load.
    lightness = np.nan_to_num((load / np.median([*load[load > 0]] or 1)) ** _CT_EXPONENT - 1)
    lasting = [np.multiply.outer(course, np.transpose(cyclic)) for course in _cycles(series)]
    lasting.append(np.multiply.outer(lightness, np.transpose(by_load)))
    return Wander(np.transpose(fresh), np.concatenate(lasting, axis=-1))


def _cycles(series: Sequence[Observation]) -> Floats:
    """The courses that the year's and the day's cycles can take over these recordings, less their mean."""
    start, end = np.array([(each.start_s, each.end_s) for each in series]).T / DAY_S
    days, swings = np.array([*_CYCLES.items()]).T[..., None]
    waves = swings * np.sinc((end - start) / days) * np.exp(1j * math.pi * (start + end) / days)
    courses = np.vstack([waves.real, waves.imag])
    _, strength, shapes = np.linalg.svd(courses - courses.mean(axis=1, keepdims=True), full_matrices=False)
    return (strength[:, None] * shapes)[strength > 1]


def _learnt(series: Sequence[Observation]) -> dict[str, float]:
    """The scatter that each recording's own doubt does not explain, whatever steps and drifts lie in it."""
    if len(series) < _FEWEST_TO_LEARN_FROM:
        return {}
    names, table = _sets_and_phases(series[-1].unknowns)
    values = np.array([each.shown for each in series]) @ table.T
    # A step or a drift runs one way, so only a recording that lies beyond both its neighbours counts.
    beyond = np.abs(values[1:-1] - np.median([values[:-2], values[1:-1], values[2:]], axis=0))
    beyond = np.minimum(beyond, np.quantile(beyond, 0.85, axis=0, method="lower"))
    scatter = (beyond.mean(axis=0) / _BEYOND_SHARE) ** 2
    doubt = np.median([each.shown_sd for each in series], axis=0) ** 2 @ np.abs(table.T)
    # A few recordings may scatter well beyond their doubt by chance.
    doubt *= 1 + 6 / math.sqrt(len(series))
    return dict(zip(names, np.sqrt(np.maximum(scatter - doubt, 0)).tolist(), strict=True))


@cache
def _sets_and_phases(unknowns: Unknowns) -> tuple[tuple[str, ...], Floats]:
    """Takes what a recording shows to each set's disagreement, each phase's beyond its set's, X and B."""
    shown = unknowns.shown
    rows = dict(zip(shown, np.eye(len(shown)), strict=True))
    channels = [CHANNEL_BY_NAME[name] for name in unknowns.channels]
    for whole in {channel.positive_sequence.disagreement for channel in channels if channel.phase}:
        phases = {each.disagreement for each in channels if each.positive_sequence.disagreement == whole}
        rows[whole] = np.mean([rows[phase] for phase in phases], axis=0)
        rows |= {phase: rows[phase] - rows[whole] for phase in phases}
    return tuple(rows), np.array([*rows.values()])
