"""Faults of a whole instrument that are too large to be a bias: a reversed current, a wrong ratio, a turn."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.checks.misfit import CLEAR_MARGIN, FLIPS, LARGEST_OFFSET_PU, Misfit, add_mismatch, middle
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.channels import PHASORS
from pmucal_gpu.model.equations import pi_residuals, series_current
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.model.recording import CURRENTS, factors_on, rows_of

# The closest taps of a CT lie further apart than this, and no bias is as large.
SMALLEST_WRONG_RATIO = 1.13
NEAR_TIE = math.log(1.5)
_FLIPPED = {
    ("ir",): "The receiving current is",
    ("is",): "The sending current is",
    CURRENTS: "Both currents are",
}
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
_LARGEST_VOLTAGE_BIASES_PU = 0.15


@dataclass(frozen=True, eq=False)
class _Cause:
    """Factors on Vs, Vr, Is and Ir that would mend the data. Only a reversed current is in fact mended."""

    factors: Complexes
    code: str
    statement: str
    mends: bool = False


def current_signs(phasors_pu: Complexes, line: Line, notes: Notes) -> Complexes:
    """Factors that turn both currents into the line. Any other gross fault is named, and left as it is."""
    given, unchanged = Misfit.of(phasors_pu, line), FLIPS[()]
    # A short line with both currents reversed still balances, so that case is always tried.
    causes = [_flip(CURRENTS)]
    if given.gross > 1:
        causes = [*map(_flip, _FLIPPED), *_turns(), *_ratios(phasors_pu, line)]
    fitting = []
    for cause in causes:
        mended = phasors_pu * cause.factors[:, None]
        misfit, rival = Misfit.of(mended, line), given
        if cause.mends and min(misfit.gross, given.gross) >= 1:
            misfit, rival = (Misfit.of(each, line, equipment=True) for each in (mended, phasors_pu))
        if misfit.gross < 1 and _beats(misfit, rival):
            fitting.append((misfit.cost + (0 if cause.mends else NEAR_TIE), cause))
    if not fitting and given.gross <= 1:
        return unchanged

    fitting.sort(key=lambda tried: tried[0])
    equipped = Misfit.of(phasors_pu, line, equipment=True)
    if not fitting:
        if equipped.balance > 3 and max(middle(np.abs(i)) for i in phasors_pu[rows_of(CURRENTS)]) > 0.1:
            add_mismatch(
                notes,
                "not_one_line",
                "The currents at the two ends do not balance, by far more than a bias explains.",
                "Check that both terminals are on one line, with nothing tapped between them, and check "
                "each channel's unit.",
            )
        return unchanged
    lowest = fitting[0][0]
    best, *rivals = (cause for cost, cause in fitting if cost < lowest + NEAR_TIE)
    # What lies between the CTs is for the estimate to name.
    if equipped.gross < 1 and equipped.cost + CLEAR_MARGIN * best.mends < lowest + NEAR_TIE:
        return unchanged
    if best.mends and not rivals:
        notes.add(best.code, f"{best.statement}, so the sign was flipped.", "warning")
        return best.factors
    others = "".join(f"Or else: {rival.statement}. " for rival in rivals[:2])
    advice = (
        "That is no bias: mend the scaling or wiring at its source, or check that these ends are one line."
    )
    add_mismatch(notes, "wiring" if best.mends else best.code, f"{best.statement}.", others + advice)
    return unchanged


def wrong_ratio(ratio: float, is_current: bool, or_else: str = "") -> str:
    """As in "too high by a factor of 10, as from a slipped decimal point"."""
    size = max(ratio, 1 / ratio)
    known = (words for value, words in _RATIOS.items() if abs(size / value - 1) < 0.04)
    factor = next(known, f"{size:.3g}, as from a wrong {'CT tap' if is_current else 'VT ratio'}{or_else}")
    return f"too {'high' if ratio > 1 else 'low'} by a factor of {factor}"


def _beats(rival: Misfit, given: Misfit) -> bool:
    return given.gross > max(1, 2.5 * rival.gross) or rival.cost < given.cost - CLEAR_MARGIN


def _flip(currents: tuple[str, ...]) -> _Cause:
    statement = f"{_FLIPPED[currents]} measured out of the line"
    return _Cause(FLIPS[currents], "current_flipped", statement, mends=True)


def _turns() -> list[_Cause]:
    subjects: dict[tuple[str, ...], str] = {(name,): f"{name.capitalize()} is" for name in PHASORS}
    subjects |= {
        ("vr", "ir"): "Against the sending end, Vr and Ir are",
        CURRENTS: "Against the voltages, both currents are",
    }
    return [
        _Cause(
            factors_on(names, cmath.rect(1, -math.radians(turn))),
            "wiring",
            f"{subject} turned by {turn:+d}°, {why}",
        )
        for names, subject in subjects.items()
        for degrees, why in _TURNS.items()
        for turn in ((180,) if degrees == 180 else (degrees, -degrees))
        if degrees != 180 or names not in FLIPS
    ]


def _ratios(phasors_pu: Complexes, line: Line) -> list[_Cause]:
    """Each channel against what the others expect of it, and both currents against the drop."""
    r, x, b = parameters_pu(line)
    z, y = complex(r, x), 1j * b
    vs, vr, i_s, i_r = phasors_pu
    balance, drop = pi_residuals(phasors_pu, z, y)
    through = series_current(phasors_pu, y)
    claims = {
        ("vs",): (vs, vs - drop),
        ("vr",): (vr, vr + drop),
        ("is",): (i_s, i_s - balance),
        ("ir",): (i_r, i_r - balance),
        CURRENTS: (through, through + drop / z),
    }
    causes = []
    for names, (read, due) in claims.items():
        ratio = middle(np.abs(read) / (np.abs(due) + 1e-12))
        size, gap = max(ratio, 1 / (ratio + 1e-12)), middle(np.abs(read - due))
        # Both currents too high look like a reference X that is too high, so that takes a larger factor.
        if names == CURRENTS:
            subject, gross = "Both currents read", size > 5 and gap * abs(z) > _LARGEST_VOLTAGE_BIASES_PU
        else:
            subject = f"{names[0].capitalize()} reads"
            gross = size > 1.6 or (size > SMALLEST_WRONG_RATIO and gap > LARGEST_OFFSET_PU)
        if ratio > 0 and gross:
            how = wrong_ratio(ratio, names[0] in CURRENTS, " or ends that are not one plain line")
            causes.append(_Cause(factors_on(names, 1 / ratio), "scaling", f"{subject} {how}"))
    return causes
