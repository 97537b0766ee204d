"""One line's result. The JSON has the same fields, apart from `Result.details`."""

from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Complexes, Floats, Integers
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.model.channels import CHANNELS, LINE_PARAMETERS, PHASE_CHANNELS
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import FrameStore, Terminal, time_at
from pmucal_gpu.options.settings import BiasModel, Settings
from pmucal_gpu.options.source import Source

Status = Literal["healthy", "biased", "ambiguous", "insufficient_data", "model_mismatch", "failed"]
# A channel is named as faulty from the first `p_fault`, and shown as a suspect from the second.
SURE = 0.9
SUSPECT = 0.25
# Rates of drift are by the day.
DAY_S = 86400.0


@dataclass(frozen=True, kw_only=True)
class FrameCounts:
    read: int
    used: int
    dropped: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class Span:
    """The first and last frame's time: seconds from 1970 in UTC if `dated`, else as the file counts."""

    start_s: float
    end_s: float
    dated: bool

    @classmethod
    def of(cls, store: FrameStore, dated: bool) -> Self:
        return cls(start_s=time_at(store, 0) / 1e9, end_s=time_at(store, len(store) - 1) / 1e9, dated=dated)


@dataclass(frozen=True, kw_only=True)
class Region:
    """A connected group of near-best nodes, described by the best of them."""

    inliers: int
    eps: float
    line_error_pct: dict[str, float]
    bias: dict[str, float]
    outliers: tuple[str, ...]
    nodes: int


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The cube's best node. `regions` starts with that node's own."""

    backend: str
    search: str
    grid: tuple[int, int, int]
    nodes: int
    seconds: float
    inliers: int
    eps: float
    line_error_pct: dict[str, float]
    bias: dict[str, float]
    regions: tuple[Region, ...]
    condition: float
    # Table II: for each of r, x and b, how far each bias moves when that value moves by +10%.
    sensitivity: dict[str, dict[str, float]]


@dataclass(frozen=True, kw_only=True)
class Interval:
    """A value and its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class Bias(Interval):
    p_fault: float


@dataclass(frozen=True, kw_only=True)
class Correction:
    """One instrument's biases as a PMU or PDC takes them: multiply by the factor, add the phase."""

    ratio_correction_factor: float
    phase_deg: float
    phase_min: float
    tve_before_pct: float
    # The 95% bound on the error that is left if the explanation is the true one.
    tve_after_pct: float


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """One set of faults, with the biases and the line that follow if it is the true one."""

    channels: tuple[str, ...]
    probability: float
    # Channels, or `clock_s` and `clock_r`, which turn both angles at one end.
    faults: tuple[str, ...]
    description: str
    # How far a faulty clock, by its name in `faults`, runs ahead.
    clock_us: dict[str, float]
    bias: dict[str, float]
    line: dict[str, float]
    corrections: dict[str, Correction]


@dataclass(frozen=True, kw_only=True)
class OverTime:
    """R through the recording, on the recording's clock, with its 95% band."""

    time_s: tuple[float, ...]
    r_ohm: tuple[float, ...]
    r_low_ohm: tuple[float, ...]
    r_high_ohm: tuple[float, ...]
    # From the coolest to the warmest moment, if temperature is all that moves R.
    temperature_swing_k: float


@dataclass(frozen=True, kw_only=True)
class Phases:
    """Each of the twelve transformers by itself, under names such as `vr_b_mag`, `vr_b` and `v_b_mag`."""

    bias: dict[str, Bias]
    explanations: tuple[Explanation, ...]
    disagreement: dict[str, Interval]
    # r0_ohm, x0_ohm and b0_us; then z2_pct and z0_pct, the negative- and zero-sequence drop that a balanced
    # current causes, as a share of its positive-sequence drop.
    line: dict[str, Interval]
    # The entries of `line` of which this data says next to nothing.
    prior_only: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Values are those of the first explanation; intervals allow for all of them."""

    bias_model: BiasModel
    line: dict[str, Interval]
    bias: dict[str, Bias]
    explanations: tuple[Explanation, ...]
    # Sending less receiving bias, for v_mag, i_mag, v_ang and i_ang: what the data fixes by itself.
    disagreement: dict[str, Interval]
    # The product of X and B in Ω·S, which no magnitude bias changes.
    xb_product: Interval
    # Standard deviation of one frame's noise in per unit, on each part of a voltage and of a current.
    noise: dict[str, float]
    frequency_hz: float
    # Whether nothing showed the frequency, so that a time in microseconds rests on 60 Hz.
    frequency_assumed: bool = False
    over_time: OverTime | None = None
    phases: Phases | None = None
    # What else lies between the CTs: reactor_s_mvar, reactor_r_mvar, shunt_load_mw, ratio_pct.
    equipment: dict[str, Interval] = field(default_factory=dict)
    # The entries of `line` that this data does not carry well enough to change a database by.
    unconfirmed: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Window:
    """One stretch of time, calibrated by itself. The tables are empty where it has too few frames."""

    span: Span
    frames: int
    status: Status
    line: dict[str, Interval]
    bias: dict[str, Bias]
    disagreement: dict[str, Interval]
    # As in `Phases`. Empty without three phases.
    phase_bias: dict[str, Bias] = field(default_factory=dict)
    phase_disagreement: dict[str, Interval] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Change:
    """Something that moved during the recording. `window` is the position in `Result.windows`."""

    kind: Literal["step", "drift"]
    # One of the disagreements, or x_ohm or b_us where the line itself changed.
    quantity: str
    # The channels or clocks that could have moved, likeliest first.
    channels: tuple[str, ...]
    window: int
    # Of the quantity, as a fraction or in radians.
    size: float
    description: str = ""
    # When a step happened or a drift began, on the recording's clock.
    time_s: float | None = None
    # Of a step between two recordings: the end of the last that is without it.
    earliest_s: float | None = None
    # Of a drift: the mean change of `size` in a day, and when that takes the instrument out of its class.
    rate_per_day: float | None = None
    leaves_class_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What one line's own data said, kept when the network revises it."""

    status: Status
    verdict: str
    advice: tuple[str, ...]
    estimate: Estimate | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection:
    """The best score over the third axis, on a coarse picture of two. Rows follow the first axis."""

    first_pct: Floats
    second_pct: Floats
    inliers: Integers
    eps: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class ScanPicture:
    """Projections under the keys rx, rb and xb, and the bias map's arrays, for the curves of figure 9."""

    projections: dict[str, Projection]
    slope: Floats
    offset: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Residuals:
    """Misfit of a few hundred frames in per unit. Row 0 is the current balance, row 1 the voltage drop."""

    time_s: Floats
    before: Complexes
    after: Complexes


@dataclass(frozen=True, kw_only=True, eq=False)
class Derived:
    """Quantities that follow from the biases: each has the mean `offset + slope @ bias`, and a variance."""

    offset: Floats
    slope: Floats
    variance: Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """What the data alone says, as the misfit `|slope @ (unknowns - anchor) + residual|`.

    The unknowns are the channels' biases, as relative changes, and then `LINE_PARAMETERS` in per unit.
    Neither the reference nor any belief about the instruments is in it, so that of two recordings adds up.
    """

    slope: Floats
    residual: Floats
    anchor: Floats

    @property
    def channels(self) -> tuple[str, ...]:
        return PHASE_CHANNELS if len(self.anchor) > len(PHASE_CHANNELS) else CHANNELS

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.channels, *LINE_PARAMETERS)


@dataclass(frozen=True, kw_only=True, eq=False)
class Likelihood:
    """All that a line's data and reference say, as a Gaussian in square-root form.

    The log-likelihood of the biases of `channels` is `log_scale - |factor @ bias - target|² / 2`. Given
    those, `LINE_PARAMETERS` in per unit have mean `line_offset + line_slope @ bias` and covariance
    `line_covariance`.
    """

    factor: Floats
    target: Floats
    log_scale: float
    # The biases at which the model was made linear.
    anchor: Floats
    line_offset: Floats
    line_slope: Floats
    line_covariance: Floats
    # Turns each bias into the relative change of its phasor: 1, or 1 / magnitude for an offset.
    relative: Floats
    load_range_a: Floats
    # What else the model held, by its name in the estimate. `r_over_time` has an entry for each of `time_s`.
    derived: dict[str, Derived] = field(default_factory=dict)
    time_s: Floats | None = None

    @property
    def channels(self) -> tuple[str, ...]:
        return PHASE_CHANNELS if len(self.anchor) == len(PHASE_CHANNELS) else CHANNELS


@dataclass(frozen=True, kw_only=True, eq=False)
class Summary:
    """What the network step needs of a line: its likelihood, and frames that its neighbours also kept."""

    likelihood: Likelihood
    time_ms: Integers
    phasors: NDArray[np.complex64]
    # Where each phase was calibrated: 4 × 3 × frames.
    phases: NDArray[np.complex64] | None = None
    evidence: Evidence | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Details:
    """Arrays for plots and for the network step. HDF5 keeps them; JSON does not."""

    scan: ScanPicture | None = None
    residuals: Residuals | None = None
    summary: Summary | None = None


@dataclass(frozen=True, kw_only=True)
class Result:
    """`verdict` is one sentence; `advice` says what it rests on and what to do next."""

    status: Status
    verdict: str
    advice: tuple[str, ...] = ()
    frames: FrameCounts
    span: Span | None = None
    scan: Scan | None = None
    estimate: Estimate | None = None
    findings: tuple[Finding, ...] = ()
    windows: tuple[Window, ...] = ()
    changes: tuple[Change, ...] = ()
    line_by_line: Verdict | None = None
    reference: Line
    source: Source | None = None
    terminals: dict[str, Terminal] = field(default_factory=dict)
    settings: Settings
    versions: dict[str, str] = field(default_factory=dict)
    details: Details = field(default_factory=Details, compare=False, repr=False)
