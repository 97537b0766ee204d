"""What one recording or window says of a line and its instruments, in a form that compares with any other's.

The unknowns are the channels' biases and then R, X, B and G. No reference, accuracy class or trust is in it.
X and B are held as logarithms, so that a change of ratio moves them in a straight line whatever its size.
With three phases, the line's own unbalance follows. It is what a step in one phase would change the most.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.diagnosis.findings import OWN_FINDINGS
from pmucal_gpu.estimate.faults import channels_moved
from pmucal_gpu.estimate.fit import triangle
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CHANNELS, CLOCK_ENDS, LINE_PARAMETERS
from pmucal_gpu.model.line import Line, parameter_bases
from pmucal_gpu.result import Estimate, Evidence, Likelihood, Span

# By their names in an estimate, the values of the line that may step.
LINE_MOVERS = {"x_ohm": "x", "b_us": "b"}
# The negative-sequence drop that one amp of balanced current causes, in Ω.
UNBALANCE = ("z2_real", "z2_imag")
# In Ω and µS. Below these the logarithm gives way to a straight line, so that a B of 0 has a place.
_KNEES = {"x": 0.01, "b": 2.0}
# No recording is believed to a finer share than this, so that few digits hold what it says.
_FINEST = 2e-5
# An offset is a different share of the reading at each load.
_OFFSET_DOUBT = 0.3
# What an estimate that kept no evidence may be off by: as a share of a reading, and of X or B.
_COARSE_BIAS_SD, _COARSE_LINE_SD = 2e-4, 4e-3


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns of a line with these channels, and the directions in which they move."""

    channels: tuple[str, ...]
    names: tuple[str, ...]
    # What may move: a channel, all phases of an instrument, a clock, or the line. Unknowns × movers.
    movers: tuple[str, ...]
    effect: Floats
    # What a recording shows by itself: each disagreement, then X and B as measured. Those × unknowns.
    shown: tuple[str, ...]
    showing: Floats

    def vector(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(name, 0.0) for name in self.names])

    def moved_by(self, mover: str) -> Floats:
        return self.effect[:, self.movers.index(mover)]


@cache
def unknowns_of(channels: tuple[str, ...]) -> Unknowns:
    names = (*channels, *LINE_PARAMETERS, *(() if channels == CHANNELS else UNBALANCE))

    def marking(chosen: Sequence[str]) -> Floats:
        return np.isin(names, chosen).astype(float)

    effect = {
        fault: marking(channels_moved(fault, channels)) for fault in (*channels, *CHANNELS, *CLOCK_ENDS)
    }
    effect |= {mover: marking([name]) for mover, name in LINE_MOVERS.items()}
    sending = [channel for channel in map(CHANNEL_BY_NAME.__getitem__, channels) if channel.end == "s"]
    showing = {each.disagreement: effect[each.name] - effect[each.opposite.name] for each in sending}
    voltages, currents = (effect[f"{kind}s_mag"] + effect[f"{kind}r_mag"] for kind in "vi")
    scale = (voltages - currents) / voltages.sum()
    showing |= {"x_ohm": effect["x_ohm"] - scale, "b_us": effect["b_us"] + scale}
    return Unknowns(
        channels,
        names,
        tuple(effect),
        np.array([*effect.values()]).T,
        tuple(showing),
        np.array([*showing.values()]),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class Observation:
    """The misfit `|root @ (unknowns - anchor) - pull|`, and the conditions under which it was recorded."""

    unknowns: Unknowns
    root: Floats
    pull: Floats
    anchor: Floats
    # R, X, B and G as this recording has them, in Ω and µS.
    line: dict[str, float]
    # For each of `unknowns.shown`.
    shown: Floats
    shown_sd: Floats
    start_s: float
    end_s: float
    load_a: float
    # Of one frame's voltage and current.
    noise: tuple[float, float]

    def with_ends_exchanged(self) -> "Observation":
        unknowns = self.unknowns
        across = [CHANNEL_BY_NAME[name].opposite.name for name in unknowns.channels]
        columns = [unknowns.names.index(name) for name in (*across, *unknowns.names[len(across) :])]
        signs = [1 if name in LINE_MOVERS else -1 for name in unknowns.shown]
        return replace(
            self, root=self.root[:, columns], anchor=self.anchor[columns], shown=self.shown * signs
        )


def fits(findings: Sequence[Finding]) -> bool:
    """Whether the frames were those of one steady line, even if not of the line in the reference."""
    return not any(
        each.code == "few_frames" or (each.level == "mismatch" and each.code not in OWN_FINDINGS)
        for each in findings
    )


def observe(
    estimate: Estimate, evidence: Evidence | None, likelihood: Likelihood | None, reference: Line, span: Span
) -> Observation:
    evidence = evidence or _coarse_evidence(estimate, reference)
    unknowns = unknowns_of(evidence.channels)
    in_units = evidence.anchor[len(unknowns.channels) :] * _bases(reference)
    line = dict(zip(LINE_PARAMETERS, in_units.tolist(), strict=True))
    anchor, per_unit = from_per_unit(evidence.anchor, reference)
    rows = np.column_stack([evidence.slope / per_unit, -evidence.residual])
    if likelihood and unknowns.channels != CHANNELS:
        rows, anchor = _with_unbalance(rows, anchor, likelihood, math.hypot(line["r"], line["x"]))

    doubt = unknowns.vector(spreads(unknowns, line, _FINEST, _FINEST))
    if estimate.bias_model == "offset":
        ratios = [name in CHANNEL_BY_NAME and not CHANNEL_BY_NAME[name].is_angle for name in unknowns.names]
        doubt = np.hypot(doubt, _OFFSET_DOUBT * anchor * ratios)
    blur = triangle(np.vstack([np.eye(len(rows)), (rows[:, :-1] * doubt).T])).T
    root, pull = np.hsplit(triangle(np.asarray(np.linalg.solve(blur, rows), float))[:-1], [-1])

    loose = spreads(unknowns, line, 0.03, 0.1) | losses_sd(line, 0.3, 0.01)
    spread = np.linalg.inv(triangle(np.vstack([root, np.diag(1 / unknowns.vector(loose))])))
    return Observation(
        unknowns=unknowns,
        root=root,
        pull=pull[:, 0],
        anchor=anchor,
        line=line,
        shown=unknowns.showing @ (anchor + spread @ (root @ spread).T @ pull[:, 0]),
        shown_sd=np.linalg.norm(unknowns.showing @ spread, axis=1),
        start_s=span.start_s,
        end_s=span.end_s,
        load_a=max(float(np.mean(likelihood.load_range_a)), 1e-3) if likelihood else math.nan,
        noise=(estimate.noise["voltage"], estimate.noise["current"]),
    )


def _with_unbalance(
    rows: Floats, anchor: Floats, likelihood: Likelihood, z_ohm: float
) -> tuple[Floats, Floats]:
    found, ohm = likelihood.derived["z2_pct"], z_ohm / 100
    slope = np.zeros((len(UNBALANCE), len(anchor)))
    slope[:, : len(likelihood.channels)] = ohm * found.slope / likelihood.relative
    sd = ohm * np.sqrt(found.variance)[:, None] + 1e-12
    added = np.hstack([-slope, np.eye(len(UNBALANCE), len(UNBALANCE) + 1)]) / sd
    widened = np.insert(rows, [len(anchor)] * len(UNBALANCE), 0, axis=1)
    return np.vstack([widened, added]), np.r_[anchor, ohm * found.offset + slope @ anchor]


def spreads(
    unknowns: Unknowns, line: Mapping[str, float], of_biases: float, of_line: float
) -> dict[str, float]:
    """For each unknown, given as shares of a reading and of the line's X or B."""
    logarithms = dict.fromkeys(LINE_MOVERS.values(), of_line)
    ohms = dict.fromkeys(("r", *UNBALANCE), of_line * abs(line["x"]) + 1e-12)
    return dict.fromkeys(unknowns.channels, of_biases) | losses_sd(line, of_line, of_line) | logarithms | ohms


def losses_sd(line: Mapping[str, float], of_r: float, of_b: float) -> dict[str, float]:
    """A spread for R as a share of itself, and for G as a share of B, neither of them zero."""
    r_ohm = max(abs(line["r"]), 0.02 * abs(line["x"]), _KNEES["x"] / 10)
    return {"r": of_r * r_ohm, "g": of_b * max(abs(line["b"]), _KNEES["b"])}


def from_per_unit(values: Floats, reference: Line) -> tuple[Floats, Floats]:
    """The unknowns at biases and a line in per unit, and the slope of each against its own value there."""
    biases, line = np.split(values, [-len(LINE_PARAMETERS)])
    bases = _bases(reference)
    named = dict(zip(LINE_PARAMETERS, (line * bases).tolist(), strict=True))
    slopes = [1 / np.hypot(value, _KNEES[name]) if name in _KNEES else 1 for name, value in named.items()]
    held = [np.arcsinh(value / _KNEES[name]) if name in _KNEES else value for name, value in named.items()]
    return np.r_[biases, held], np.r_[np.ones(len(biases)), bases * slopes]


def _bases(reference: Line) -> Floats:
    ohm, _, microsiemens = parameter_bases(reference)
    return np.array([ohm if name in "rx" else microsiemens for name in LINE_PARAMETERS])


def _coarse_evidence(estimate: Estimate, reference: Line) -> Evidence:
    """From the intervals alone, for a result that an earlier release stored, or one that was kept as JSON."""
    unknowns = unknowns_of(CHANNELS)
    line = np.array([*(estimate.line[name].value for name in ("r_ohm", "x_ohm", "b_us")), 0.0])
    anchor = np.r_[[estimate.bias[name].value for name in CHANNELS], line / _bases(reference)]
    at, per_unit = from_per_unit(anchor, reference)
    sd, residual = [], []
    for name, row in zip(unknowns.shown, unknowns.showing, strict=True):
        found = (estimate.line | estimate.disagreement)[name]
        width = (found.high - found.low) / 2
        if name in LINE_MOVERS:
            sd.append(_COARSE_LINE_SD + width / max(abs(found.value), _KNEES[LINE_MOVERS[name]]) / 2)
            residual.append(0.0)
        else:
            sd.append(_COARSE_BIAS_SD + width)
            residual.append(row @ at - found.value if estimate.bias_model == "offset" else 0.0)
    weights = 1 / np.array(sd)
    return Evidence(
        slope=weights[:, None] * unknowns.showing * per_unit, residual=weights * residual, anchor=anchor
    )
