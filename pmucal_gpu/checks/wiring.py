"""Faults too large to be a bias: a reversed current, a wrong ratio, rolled phases."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.checks.misfit import CLEAR_MARGIN, FLIPS, Misfit, middle
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.line import Line, parameters_pu

_NAMES = ("Vs", "Vr", "Is", "Ir")
_TURNS = {
    120: "as when the phases are rolled",
    180: "as when the polarity is reversed",
    60: "as when the phases are rolled and the polarity reversed",
    30: "as when it is measured between phases",
}
_RATIOS = {
    math.sqrt(3): "√3, as between line-to-line and line-to-neutral",
    math.sqrt(2): "√2, as between peak and RMS",
    10: "10, as from a slipped decimal point",
    1000: "1000, as from a wrong unit",
}
# The closest taps of a CT lie further apart than this, and no bias is as large.
_SMALLEST_RATIO = 1.13
# An offset of this much in per unit is a bias, however light the load.
_LARGEST_OFFSET_PU = 0.03
_LARGEST_VOLTAGE_BIASES_PU = 0.15
_NEAR_TIE = math.log(1.5)


@dataclass(frozen=True, eq=False)
class _Cause:
    """Factors on Vs, Vr, Is and Ir that would mend the data. Only a reversed current is in fact mended."""

    factors: Complexes
    code: str
    statement: str
    mends: bool = False


def current_signs(phasors_pu: Complexes, line: Line, notes: Notes) -> Complexes:
    """Factors that turn both currents into the line. Any other gross fault is named, and left as it is."""
    given, unchanged = Misfit.of(phasors_pu, line), np.ones(4, complex)
    # A short line with both currents reversed still balances, so that case is always tried.
    causes = _flips() + _turns() + _ratios(phasors_pu, line) if given.gross > 1 else _flips()[2:]
    tried = [(Misfit.of(phasors_pu * cause.factors[:, None], line), cause) for cause in causes]
    fitting = sorted(
        (
            (misfit.cost + (0 if cause.mends else _NEAR_TIE), at)
            for at, (misfit, cause) in enumerate(tried)
            if misfit.gross < 1
            and (given.gross > max(1, 2.5 * misfit.gross) or misfit.cost < given.cost - CLEAR_MARGIN)
        ),
    )
    if not fitting:
        if given.balance > 3 and middle(np.abs(phasors_pu[2:]).max(axis=0)) > 0.1:
            message = (
                "The currents at the two ends do not balance, by far more than a bias explains. Check that "
                "both terminals are on one line, with nothing tapped between them, and check each "
                "channel's unit."
            )
            notes.add("not_one_line", message, "mismatch")
        return unchanged
    best, *rivals = (tried[at][1] for cost, at in fitting if cost < fitting[0][0] + _NEAR_TIE)
    if best.mends and not rivals:
        notes.add(best.code, f"{best.statement}, so the sign was flipped.", "warning")
        return best.factors
    others = "".join(f" Or else: {rival.statement}." for rival in rivals[:2])
    advice = (
        " That is no bias: mend the scaling or wiring at its source, or check that these ends are one line."
    )
    notes.add("wiring" if best.mends else best.code, f"{best.statement}.{others}{advice}", "mismatch")
    return unchanged


def _flips() -> list[_Cause]:
    subjects = ("The receiving current is", "The sending current is", "Both currents are")
    return [
        _Cause(
            flip[:, 0].astype(complex), "current_flipped", f"{subject} measured out of the line", mends=True
        )
        for flip, subject in zip(FLIPS[1:], subjects, strict=True)
    ]


def _turns() -> list[_Cause]:
    subjects = {f"{name} is": [at] for at, name in enumerate(_NAMES)}
    subjects |= {
        "Against the sending end, Vr and Ir are": [1, 3],
        "Against the voltages, both currents are": [2, 3],
    }
    causes = []
    for subject, channels in subjects.items():
        for degrees, why in _TURNS.items():
            if degrees == 180 and min(channels) >= 2:
                continue
            for turn in (180,) if degrees == 180 else (degrees, -degrees):
                factors = np.ones(4, complex)
                factors[channels] = cmath.rect(1, -math.radians(turn))
                causes.append(_Cause(factors, "wiring", f"{subject} turned by {turn:+d}°, {why}"))
    return causes


def _ratios(phasors_pu: Complexes, line: Line) -> list[_Cause]:
    """Each channel against what the other end expects of it, and both currents against the drop."""
    r, x, b = parameters_pu(line)
    z, half_y = complex(r, x), 0.5j * b
    vs, vr, i_s, i_r = phasors_pu
    charging = half_y * (vs + vr)
    expected = (vr - z * (i_r - half_y * vr), vs - z * (i_s - half_y * vs), charging - i_r, charging - i_s)
    claims = [([at], f"{_NAMES[at]} reads", phasors_pu[at], expected[at]) for at in range(4)]
    claims.append(([2, 3], "Both currents read", (i_s - i_r) / 2, (vs - vr) / z))
    causes = []
    for channels, subject, read, due in claims:
        ratio = middle(np.abs(read) / (np.abs(due) + 1e-12))
        size = max(ratio, 1 / (ratio + 1e-12))
        # Both currents too high look like a reference X that is too high, so that takes a larger factor.
        gap = middle(np.abs(read - due))
        if len(channels) == 2:
            gross = size > 5 and gap * abs(z) > _LARGEST_VOLTAGE_BIASES_PU
        else:
            gross = size > 1.6 or (size > _SMALLEST_RATIO and gap > _LARGEST_OFFSET_PU)
        if ratio > 0 and gross:
            known = (words for value, words in _RATIOS.items() if abs(size / value - 1) < 0.04)
            setting = "CT tap" if channels[0] >= 2 else "VT ratio"
            factor = next(known, f"{size:.3g}, as from a wrong {setting} or ends that are not one plain line")
            factors = np.ones(4, complex)
            factors[channels] = 1 / ratio
            causes.append(
                _Cause(
                    factors,
                    "scaling",
                    f"{subject} too {'high' if ratio > 1 else 'low'} by a factor of {factor}",
                )
            )
    return causes
