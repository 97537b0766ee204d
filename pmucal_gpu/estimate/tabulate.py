"""A posterior as the numbers that users read: intervals, explanations and corrections."""

import math
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.text import in_display_units, listed
from pmucal_gpu.estimate.exact import as_reported
from pmucal_gpu.estimate.posterior import Posterior
from pmucal_gpu.estimate.priors import CLOCKS, FAULT_EFFECT, FAULTS
from pmucal_gpu.model.channels import CHANNELS, PHASORS, channel_label, is_angle
from pmucal_gpu.model.line import Line, parameter_bases, phasor_bases
from pmucal_gpu.options.settings import BiasModel
from pmucal_gpu.result import Bias, Correction, Estimate, Explanation, Interval, Likelihood

LINE_FIELDS = ("r_ohm", "x_ohm", "b_us")
DISAGREEMENTS = ("v_mag", "i_mag", "v_ang", "i_ang")
SENDING_LESS_RECEIVING = np.kron(np.eye(4), [1.0, -1.0])

_VOLTAGES_LESS_CURRENTS = np.kron(np.eye(2), [0.5, 0.5, -0.5, -0.5])
CLOCK_NAMES = {"clock_s": "the sending end's clock", "clock_r": "the receiving end's clock"}
_MOST_EXPLANATIONS = 8
_LEAST_PROBABILITY = 0.005


@dataclass(frozen=True, eq=False)
class Context:
    """What a posterior on the biases needs to become an estimate."""

    likelihood: Likelihood
    line: Line
    model: BiasModel
    noise: dict[str, float]
    frequency_hz: float


def tabulate(posterior: Posterior, context: Context) -> Estimate:
    ranked = posterior.explanations()
    means, sds = _quantities(posterior, context)
    value = means[:, ranked[0][0]]
    low, high = posterior.bounds(means, sds)
    table = np.column_stack([value, np.minimum(low, value), np.maximum(high, value)])
    table[:8] = as_reported(np.clip(table[:8], -10, 10), context.model)
    rows = [dict(zip(("value", "low", "high"), row, strict=True)) for row in table.tolist()]
    shown = [pair for pair in ranked[:_MOST_EXPLANATIONS] if pair[1] >= _LEAST_PROBABILITY]
    return Estimate(
        bias_model=context.model,
        bias={
            channel: Bias(**row, p_fault=p_fault)
            for channel, row, p_fault in zip(CHANNELS, rows[:8], posterior.p_fault.tolist(), strict=True)
        },
        line={name: Interval(**row) for name, row in zip(LINE_FIELDS, rows[8:11], strict=True)},
        disagreement={name: Interval(**row) for name, row in zip(DISAGREEMENTS, rows[11:15], strict=True)},
        xb_product=Interval(**rows[15]),
        explanations=tuple(
            _explanation(
                posterior.faults[i].nonzero()[0].tolist(), probability, means[:, i], sds[:, i], context
            )
            for i, probability in shown
        ),
        noise=context.noise,
        frequency_hz=context.frequency_hz,
    )


def _quantities(posterior: Posterior, context: Context) -> tuple[Floats, Floats]:
    """Mean and standard deviation in each component of the biases, R, X, B, the disagreements and X·B."""
    likelihood = context.likelihood
    line = likelihood.line_offset + posterior.mean @ likelihood.line_slope.T
    _, x, b, _ = posterior.probability @ line
    by_line = np.zeros((16, 4))
    by_line[8:11, :3] = np.diag(parameter_bases(context.line))
    by_line[15, 1:3] = b, x
    by_bias = by_line @ likelihood.line_slope
    by_bias[:8], by_bias[11:15] = np.eye(8), SENDING_LESS_RECEIVING * likelihood.relative

    means = by_bias @ posterior.mean.T + (by_line @ likelihood.line_offset)[:, None]
    means[15] -= x * b
    variances = ((by_bias @ posterior.covariance) * by_bias).sum(axis=2).T
    variances += ((by_line @ likelihood.line_covariance) * by_line).sum(axis=1)[:, None]
    # The line is linear in the biases only near the anchor. Its second-order error counts as doubt.
    shift = ((posterior.mean - likelihood.anchor) * likelihood.relative) @ _VOLTAGES_LESS_CURRENTS.T
    second_order = (shift**2).sum(axis=1) / 2
    variances += np.outer(by_line @ [x, x, b, 0], second_order) ** 2
    return means, np.sqrt(np.maximum(variances, 1e-24))


def _explanation(
    faults: list[int], probability: float, mean: Floats, sd: Floats, context: Context
) -> Explanation:
    bias = as_reported(np.clip(mean[:8], -10, 10), context.model)
    relative = bias * context.likelihood.relative
    clock_us, phrases = {}, []
    for fault in faults:
        name = FAULTS[fault]
        if name in CLOCKS:
            # An angle with a fault of its own says nothing of the clock.
            witnesses = [i for i in (fault - 4, fault - 2) if i not in faults] or [fault - 4]
            # A clock that runs ahead samples early, so its angles lag and their correction is positive.
            clock_us[name] = float(bias[witnesses].mean()) / (math.tau * context.frequency_hz) * 1e6
            phrases.append(_clock_phrase(name, clock_us[name]))
        else:
            phrases.append(_channel_phrase(name, bias[fault], context))
    touched = FAULT_EFFECT[:, faults].sum(axis=1)
    doubt = sd[:8] * context.likelihood.relative
    return Explanation(
        channels=tuple(channel for channel, hit in zip(CHANNELS, touched, strict=True) if hit),
        probability=probability,
        faults=tuple(FAULTS[fault] for fault in faults),
        description=listed(phrases) or "no instrument is faulty",
        clock_us=clock_us,
        bias=dict(zip(CHANNELS, bias.tolist(), strict=True)),
        line=dict(zip(LINE_FIELDS, mean[8:11].tolist(), strict=True)),
        corrections={name: _correction(relative[i::4], doubt[i::4]) for i, name in enumerate(PHASORS)},
    )


def _channel_phrase(channel: str, bias: float, context: Context) -> str:
    size, unit = in_display_units(channel, abs(bias))
    if is_angle(channel):
        return f"{channel_label(channel)} {'lags' if bias > 0 else 'leads'} by {size:.3f}{unit}"
    amount = f"{size:.2f}{unit}"
    if context.model == "offset":
        physical = abs(bias) * phasor_bases(context.line)[CHANNELS.index(channel)]
        amount = f"{physical / 1e3:.3g} kV" if channel.startswith("v") else f"{physical:.3g} A"
    return f"{channel_label(channel)} reads {amount} {'low' if bias > 0 else 'high'}"


def _clock_phrase(clock: str, ahead_us: float) -> str:
    return f"{CLOCK_NAMES[clock]} is {abs(ahead_us):.1f} µs {'ahead' if ahead_us > 0 else 'behind'}"


def _correction(bias: Floats, sd: Floats) -> Correction:
    magnitude, angle = bias.tolist()
    factor = 1 + magnitude
    return Correction(
        ratio_correction_factor=factor,
        phase_deg=math.degrees(angle),
        phase_min=60 * math.degrees(angle),
        tve_before_pct=100 * abs(complex(math.cos(angle), -math.sin(angle)) / max(factor, 1e-6) - 1),
        tve_after_pct=100 * 1.96 * math.hypot(*sd),
    )
