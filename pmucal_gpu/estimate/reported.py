"""The quantities that a model yields besides its biases and R, X and B, and how far the data carries them."""

from collections.abc import Mapping

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.estimate.daily import FAILING, SHARED_CT_ERROR, VARYING_LOAD
from pmucal_gpu.estimate.fit import Fit
from pmucal_gpu.estimate.likelihood import Sum
from pmucal_gpu.estimate.tabulate import CT_RATIO_DOUBT, LINE_FIELDS, R_OVER_TIME, UNBALANCE, ZERO_SEQUENCE
from pmucal_gpu.model.channels import DISAGREEMENTS, ENDS, LINE_PARAMETERS, PHASE_DISAGREEMENTS
from pmucal_gpu.model.line import BASE_MVA, Line, parameter_bases
from pmucal_gpu.result import Likelihood

# R is shown over time once the weather has had time to move it.
_SHORTEST_COURSE_S = 1800.0
_MOST_COURSE_POINTS = 256
# The data must narrow a prior to this share of its spread to count as having said something.
_NARROWED = 0.7
# With less swing than this share of the peak, a change of R cannot be told from a VT's or a CT's error.
_LEAST_SWING = 0.2


def quantities(fit: Fit, line: Line) -> dict[str, Sum]:
    model, points = fit.model, fit.model.points
    ohm, _, microsiemens = parameter_bases(line)
    wanted = {
        f"reactor_{end}_mvar": Sum((f"reactor_{end}_rating",), np.full((1, 1), BASE_MVA))
        for end in ENDS
        if f"reactor_{end}" in model
    }
    if SHARED_CT_ERROR in model:
        wanted[CT_RATIO_DOUBT] = Sum((SHARED_CT_ERROR,), np.ones((1, 1)))
    if (time_s := course_times(fit)) is not None:
        shapes = model["resistance_over_time"].shapes[:, np.searchsorted(points.time_s, time_s)]
        wanted[R_OVER_TIME] = Sum(
            ("r", "resistance_over_time"), ohm * np.vstack([np.ones(shapes.shape[1]), shapes]).T
        )
    if points.phase_count == 1:
        return wanted
    for name, axis, base in zip(ZERO_SEQUENCE, LINE_FIELDS.values(), (ohm, ohm, microsiemens), strict=True):
        wanted[name] = Sum((axis, f"{axis}_earth"), np.full((1, 2), base))
    balanced = 3 * points.to_sequences[0].conj()
    _, zero, negative = points.to_sequences @ (model["series_unbalance"].patterns @ balanced).T
    for name, coupling in zip(UNBALANCE, (negative, zero), strict=True):
        share = 100 * coupling / (abs(complex(fit["r"], fit["x"])) + 1e-100)
        wanted[name] = Sum(("series_unbalance",), np.array([share.real, share.imag]))
    return wanted


def course_times(fit: Fit) -> Floats | None:
    """When R is reported, if the recording is long enough to follow it."""
    time_s = fit.model.points.time_s
    if "resistance_over_time" not in fit.model or np.ptp(time_s) < _SHORTEST_COURSE_S:
        return None
    return time_s[:: -(-len(time_s) // _MOST_COURSE_POINTS)]


def drift_of(fit: Fit) -> dict[str, float]:
    """From lowest to highest, by the name of the disagreement."""
    if FAILING not in fit.model:
        return {}
    term = fit.model[FAILING]
    courses = fit.of_term(FAILING).reshape(len(term.patterns), -1) @ term.shapes
    names = DISAGREEMENTS if fit.model.points.phase_count == 1 else PHASE_DISAGREEMENTS
    return dict(zip(names, np.ptp(courses, axis=1).tolist(), strict=True))


def load_swing_mw(fit: Fit) -> float:
    if VARYING_LOAD not in fit.model:
        return 0.0
    return BASE_MVA * float(np.ptp(fit.of_term(VARYING_LOAD) @ fit.model[VARYING_LOAD].shapes))


def prior_only(fit: Fit, likelihood: Likelihood, wanted: Mapping[str, Sum]) -> tuple[str, ...]:
    """Of the zero sequence and the unbalance, those that the data leaves about as open as they were."""

    def is_open(name: str) -> bool:
        total, found = wanted[name], likelihood.derived[name]
        before = total.weights**2 @ fit.model.prior[1][fit.model.columns(total.names)] ** 2
        return bool(found.variance.sum() > _NARROWED**2 * before.sum())

    return tuple(name for name in (*ZERO_SEQUENCE, *UNBALANCE) if name in wanted and is_open(name))


def unconfirmed(fit: Fit, likelihood: Likelihood) -> tuple[str, ...]:
    """Of R, X and B, those that lean on the reference, or on a slope over too little load."""
    if "lone_phase_series" in fit.model:
        return tuple(LINE_FIELDS)
    lightest, peak = likelihood.load_range_a
    before = fit.model.prior[1][fit.model.columns(LINE_PARAMETERS)] ** 2
    is_open = dict(
        zip(LINE_PARAMETERS, np.diag(likelihood.line_covariance) > _NARROWED**2 * before, strict=True)
    )
    is_open["r"] |= peak - lightest < _LEAST_SWING * peak
    return tuple(field for field, axis in LINE_FIELDS.items() if is_open[axis])
