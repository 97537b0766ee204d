"""A likelihood as the numbers that users read: intervals, explanations and corrections."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate.faults import channels_moved
from pmucal_gpu.estimate.likelihood import phase_means, posterior_of, readings_of
from pmucal_gpu.estimate.posterior import Posterior
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, CLOCK_ENDS, LINE_PARAMETERS, is_angle
from pmucal_gpu.model.line import Line, parameter_bases
from pmucal_gpu.options.settings import BiasModel, Settings
from pmucal_gpu.result import Bias, Correction, Estimate, Explanation, Interval, Likelihood, OverTime, Phases

LINE_FIELDS = {"r_ohm": "r", "x_ohm": "x", "b_us": "b"}
ZERO_SEQUENCE = ("r0_ohm", "x0_ohm", "b0_us")
UNBALANCE = ("z2_pct", "z0_pct")
EQUIPMENT = ("reactor_s_mvar", "reactor_r_mvar", "shunt_load_mw", "ratio_pct")
R_OVER_TIME = "r_over_time"
CT_RATIO_DOUBT = "ct_ratio_doubt"

_MOST_EXPLANATIONS = 8
_LEAST_PROBABILITY = 0.005
_TYPICAL_FAULT = 0.01
# Of aluminium's resistance, at the temperatures of a line in service.
_R_PER_KELVIN = 0.0039


@dataclass(frozen=True, kw_only=True)
class Context:
    """What a likelihood needs to become an estimate, and which no neighbour or earlier night can revise."""

    line: Line
    bias_model: BiasModel
    noise: dict[str, float]
    frequency_hz: float
    frequency_assumed: bool
    prior_only: tuple[str, ...] = ()
    unconfirmed: tuple[str, ...] = ()

    @classmethod
    def of(cls, estimate: Estimate, line: Line) -> "Context":
        return cls(
            line=line,
            bias_model=estimate.bias_model,
            noise=estimate.noise,
            frequency_hz=estimate.frequency_hz,
            frequency_assumed=estimate.frequency_assumed,
            prior_only=estimate.phases.prior_only if estimate.phases else (),
            unconfirmed=estimate.unconfirmed,
        )


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """An estimate whose explanations have no words yet, and the numbers that its status rests on."""

    estimate: Estimate
    p_any_fault: float
    # How badly the likeliest explanation fits, as χ² less its degrees of freedom.
    surprise: float
    # The faults that, at a typical size, would not stand out of this data.
    hidden: tuple[str, ...]
    # Each channel's bias as a share of its reading.
    relative_bias: dict[str, float]
    load_range_a: tuple[float, float]


@dataclass(frozen=True, eq=False)
class _Quantities:
    """Named rows of means and standard deviations, with a column for each component of the posterior."""

    means: dict[str, Floats]
    sds: dict[str, Floats]
    intervals: dict[str, Interval]


def assess(likelihood: Likelihood, context: Context, settings: Settings) -> Assessment:
    posterior = posterior_of(likelihood, settings)
    channels = likelihood.channels
    relative = dict(zip(CHANNELS, phase_means(channels) @ likelihood.relative, strict=True))
    relative |= dict(zip(channels, likelihood.relative, strict=True))
    found = _quantities(posterior, likelihood, context, relative)
    bias, explanations, disagreement = _by_channel(CHANNELS, posterior, found, context, relative)
    estimate = Estimate(
        bias_model=context.bias_model,
        line={name: found.intervals[name] for name in LINE_FIELDS},
        bias=bias,
        explanations=explanations,
        disagreement=disagreement,
        xb_product=found.intervals["xb_product"],
        noise=context.noise,
        frequency_hz=context.frequency_hz,
        frequency_assumed=context.frequency_assumed,
        over_time=_over_time(posterior, likelihood),
        equipment={name: found.intervals[name] for name in EQUIPMENT if name in found.intervals},
        unconfirmed=context.unconfirmed,
    )
    if channels != CHANNELS:
        bias, explanations, disagreement = _by_channel(channels, posterior, found, context, relative)
        line = {name: found.intervals[name] for name in (*ZERO_SEQUENCE, *UNBALANCE)}
        phases = Phases(
            bias=bias,
            explanations=explanations,
            disagreement=disagreement,
            line=line,
            prior_only=context.prior_only,
        )
        estimate = replace(estimate, phases=phases)
    low, high = likelihood.load_range_a.tolist()
    return Assessment(
        estimate=estimate,
        p_any_fault=float(posterior.probability @ posterior.faults.any(axis=1)),
        surprise=posterior.surprise - len(channels),
        hidden=_hidden_faults(likelihood, posterior),
        relative_bias={name: each.value * float(relative[name]) for name, each in bias.items()},
        load_range_a=(low, high),
    )


def _quantities(
    posterior: Posterior, likelihood: Likelihood, context: Context, relative: Mapping[str, float]
) -> _Quantities:
    channels = likelihood.channels
    slopes = dict(zip(CHANNELS, phase_means(channels), strict=True))
    slopes |= dict(zip(channels, np.eye(len(channels)), strict=True))
    moves = {name: slope * relative[name] for name, slope in slopes.items()}
    for channel in map(CHANNEL_BY_NAME.__getitem__, moves):
        if channel.end == "s":
            slopes[channel.disagreement] = moves[channel.name] - moves[channel.opposite.name]
    offsets: dict[str, Floats | float] = dict.fromkeys(slopes, 0.0)
    variances: dict[str, Floats | float] = dict.fromkeys(slopes, 0.0)
    if doubt := likelihood.derived.get(CT_RATIO_DOUBT):
        ratios = (c.name for c in map(CHANNEL_BY_NAME.__getitem__, moves) if not (c.is_voltage or c.is_angle))
        variances |= {name: (doubt.variance + doubt.offset**2) / relative[name] ** 2 for name in ratios}

    unit = dict(zip(LINE_PARAMETERS, np.eye(len(LINE_PARAMETERS)), strict=True))
    mean_line = likelihood.line_offset + likelihood.line_slope @ (posterior.probability @ posterior.mean)
    x, b = unit["x"] @ mean_line, unit["b"] @ mean_line
    bases = zip(LINE_FIELDS.items(), parameter_bases(context.line), strict=True)
    by_line = {field: base * unit[name] for (field, name), base in bases}
    by_line["xb_product"] = b * unit["x"] + x * unit["b"]
    # The line is linear in the biases only near the anchor. Its second-order error counts as doubt.
    scalings = [
        moves[f"vs_{p}"] + moves[f"vr_{p}"] - moves[f"is_{p}"] - moves[f"ir_{p}"] for p in ("mag", "ang")
    ]
    second_order = (((posterior.mean - likelihood.anchor) @ np.transpose(scalings)) ** 2).sum(axis=1) / 8
    sizes = x * (unit["r"] + unit["x"]) + b * unit["b"]
    for name, row in by_line.items():
        slopes[name], offsets[name] = row @ likelihood.line_slope, row @ likelihood.line_offset
        variances[name] = row @ likelihood.line_covariance @ row + (row @ sizes * second_order) ** 2
    offsets["xb_product"] -= x * b
    for name in {*ZERO_SEQUENCE, *UNBALANCE, *EQUIPMENT} & likelihood.derived.keys():
        each = likelihood.derived[name]
        # Two rows are the parts of a complex number, whose size is wanted.
        parts = each.offset + each.slope @ posterior.mean[0]
        along = parts / (np.linalg.norm(parts) + 1e-100) if len(parts) > 1 else np.ones(1)
        slopes[name], offsets[name], variances[name] = (
            along @ each.slope,
            along @ each.offset,
            along**2 @ each.variance,
        )

    slope = np.array([*slopes.values()])
    means = slope @ posterior.mean.T + np.array([offsets[name] for name in slopes])[:, None]
    spread = ((slope @ posterior.covariance) * slope).sum(axis=2).T
    sds = np.sqrt(
        np.maximum([row + variances[name] for name, row in zip(slopes, spread, strict=True)], 1e-24)
    )
    value = means[:, posterior.ranked()[0][0]]
    low, high = posterior.bounds(means, sds)
    table = np.column_stack([value, np.minimum(low, value), np.maximum(high, value)])
    table, means = (_as_reported(list(slopes), each, context.bias_model) for each in (table, means))
    intervals = [Interval(value=value, low=low, high=high) for value, low, high in table.tolist()]
    return _Quantities(
        dict(zip(slopes, means, strict=True)),
        dict(zip(slopes, sds, strict=True)),
        dict(zip(slopes, intervals, strict=True)),
    )


def _as_reported(names: list[str], rows: Floats, model: BiasModel) -> Floats:
    """From the form that the fit holds to the one that users see."""
    rows = np.where([[name in UNBALANCE] for name in names], np.maximum(rows, 0), rows)
    ratios = [model == "ratio" and name in CHANNEL_BY_NAME and not is_angle(name) for name in names]
    rows[ratios] = np.expm1(np.clip(rows[ratios], -10, 10))
    return rows


def _by_channel(
    channels: tuple[str, ...],
    posterior: Posterior,
    found: _Quantities,
    context: Context,
    relative: Mapping[str, float],
) -> tuple[dict[str, Bias], tuple[Explanation, ...], dict[str, Interval]]:
    """Biases, explanations and disagreements, for the phases or for the positive sequence."""
    table = posterior.table
    faults, moved = posterior.fault_names, posterior.moved
    if channels != table.channels:
        faults, moved = (
            [_on_positive_sequence(each) for each in faults],
            moved @ phase_means(table.channels).T > 0,
        )
    chances = np.minimum(posterior.probability @ moved, 1.0).tolist()
    bias = {
        name: Bias(**vars(found.intervals[name]), p_fault=chance)
        for name, chance in zip(channels, chances, strict=True)
    }
    ranked = posterior.ranked(faults)[:_MOST_EXPLANATIONS]
    explanations = tuple(
        _explanation(channels, faults[at], chance, at, found, context, relative)
        for place, (at, chance) in enumerate(ranked)
        if chance >= _LEAST_PROBABILITY or not place
    )
    differences = (CHANNEL_BY_NAME[name].disagreement for name in channels)
    return bias, explanations, {name: found.intervals[name] for name in differences}


def _on_positive_sequence(faults: Iterable[str]) -> tuple[str, ...]:
    whole = {
        fault if fault in CLOCK_ENDS else CHANNEL_BY_NAME[fault].positive_sequence.name for fault in faults
    }
    return tuple(name for name in (*CHANNELS, *CLOCK_ENDS) if name in whole)


def _explanation(
    channels: tuple[str, ...],
    faults: tuple[str, ...],
    probability: float,
    component: int,
    found: _Quantities,
    context: Context,
    relative: Mapping[str, float],
) -> Explanation:
    bias = {name: float(found.means[name][component]) for name in channels}
    moved = {fault: channels_moved(fault, channels) for fault in faults}
    own = {name for fault in faults if fault not in CLOCK_ENDS for name in moved[fault]}
    clock_us = {}
    for clock in CLOCK_ENDS.keys() & moved.keys():
        # An angle with a fault of its own says nothing of the clock.
        witnesses = [name for name in moved[clock] if name not in own] or moved[clock][:1]
        # A clock that runs ahead samples early, so its angles lag and their correction is positive.
        clock_us[clock] = (
            float(np.mean([bias[name] for name in witnesses])) / (math.tau * context.frequency_hz) * 1e6
        )

    def correction(transformer: str) -> Correction:
        names = f"{transformer}_mag", f"{transformer}_ang"
        magnitude, angle = (bias[name] * float(relative[name]) for name in names)
        factor = 1 + magnitude
        return Correction(
            ratio_correction_factor=factor,
            phase_deg=math.degrees(angle),
            phase_min=60 * math.degrees(angle),
            tve_before_pct=100 * abs(complex(math.cos(angle), -math.sin(angle)) / max(factor, 1e-6) - 1),
            tve_after_pct=100
            * 1.96
            * math.hypot(*(found.sds[name][component] * relative[name] for name in names)),
        )

    transformers = dict.fromkeys(CHANNEL_BY_NAME[name].transformer for name in channels)
    return Explanation(
        channels=tuple(name for name in channels if any(name in each for each in moved.values())),
        probability=probability,
        faults=faults,
        description="",
        clock_us=dict(sorted(clock_us.items(), reverse=True)),
        bias=bias,
        line={name: float(found.means[name][component]) for name in LINE_FIELDS},
        corrections={name: correction(name) for name in transformers},
    )


def _over_time(posterior: Posterior, likelihood: Likelihood) -> OverTime | None:
    course = likelihood.derived.get(R_OVER_TIME)
    if not course or likelihood.time_s is None:
        return None
    means = course.offset + posterior.mean @ course.slope.T
    value = means[posterior.ranked()[0][0]]
    covariance = np.tensordot(posterior.probability, posterior.covariance, 1)
    variance = course.variance + ((course.slope @ covariance) * course.slope).sum(axis=1)
    margin = 1.96 * np.sqrt(variance + posterior.probability @ (means - value) ** 2)
    return OverTime(
        time_s=tuple(likelihood.time_s.tolist()),
        r_ohm=tuple(value.tolist()),
        r_low_ohm=tuple((value - margin).tolist()),
        r_high_ohm=tuple((value + margin).tolist()),
        temperature_swing_k=float(np.ptp(value) / (abs(value.mean()) + 1e-100) / _R_PER_KELVIN),
    )


def _hidden_faults(likelihood: Likelihood, posterior: Posterior) -> tuple[str, ...]:
    table, factor = posterior.table, readings_of(likelihood)[0].factor
    background = np.eye(len(factor)) + factor @ table.covariance(table.healthy) @ factor.T
    limits = (table.effect.T * table.limits[: len(table.channels)]).max(axis=1)
    shifts = factor @ table.effect * np.maximum(_TYPICAL_FAULT, 5 * limits)
    sigmas_squared = (shifts * np.linalg.solve(background, shifts)).sum(axis=0)
    return tuple(
        name
        for name, hidden in zip(table.names, table.possible & (sigmas_squared < 9), strict=True)
        if hidden
    )
