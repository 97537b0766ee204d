"""The data against the nominal voltage and the reference B."""

import math
from itertools import compress

import numpy as np

from pmucal_gpu.checks.misfit import add_mismatch, complex_middle, middle
from pmucal_gpu.common.arrays import Complexes
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.equations import direct_immittances, series_current
from pmucal_gpu.model.line import Line, parameter_bases, parameters_pu, reactors_pu
from pmucal_gpu.model.recording import VOLTAGES, factors_on, rows_of

_ROOT_3 = math.sqrt(3)
_IN_SERVICE_PU = (0.7, 1.3)
_LINE_TO_LINE_PU = (0.85 * _ROOT_3, 1.2 * _ROOT_3)
# How far two faulty CTs may disagree.
_ANGLE_SD, _RATIO_SD = 0.016, 0.03
_LEAST_LEFT_BY_A_REACTOR = 0.002
_B_UNITS = {1e3: "mS", 1e6: "S", 1e-3: "nS"}


def voltage_factors(phasors_pu: Complexes, line: Line, notes: Notes, *, ends_apart: bool) -> Complexes:
    """Factors that bring line-to-line voltages to line-to-neutral.

    Ends from different files may follow different habits. Within one file, one such end is a scaling fault.
    """
    levels = [middle(np.abs(voltage)) for voltage in phasors_pu[rows_of(VOLTAGES)]]
    high = [_LINE_TO_LINE_PU[0] < level < _LINE_TO_LINE_PU[1] for level in levels]
    usual = [_IN_SERVICE_PU[0] < level < _IN_SERVICE_PU[1] for level in levels]
    if all(high) or (ends_apart and any(high) and any(usual)):
        subject = (
            "The voltages are" if all(high) else f"The {'sending' if high[0] else 'receiving'} voltage is"
        )
        message = (
            f"{subject} line-to-line, at {levels[high.index(True)] * line.kv / _ROOT_3:.4g} kV on a "
            f"{line.kv:g} kV line, and so divided by √3. Only --kv shows this: check that it is the "
            "line-to-line voltage."
        )
        notes.add("line_to_line", message, "warning")
        return factors_on(list(compress(VOLTAGES, high)), 1 / _ROOT_3)
    if not any(usual):
        message = (
            f"The voltages, {levels[0] * line.kv / _ROOT_3:.4g} and {levels[1] * line.kv / _ROOT_3:.4g} kV, "
            f"fit a {line.kv:g} kV line neither line-to-neutral nor line-to-line."
        )
        add_mismatch(notes, "scaling", message, "Check --kv, and their scaling and unit.")
    return factors_on((), 1)


def check_charging(phasors_pu: Complexes, line: Line, notes: Notes) -> None:
    """Name a reference B that is half the total or in another unit, unless a bias could feign that."""
    reference = parameters_pu(line)[2]
    if not reference or reactors_pu(line):
        return
    voltage = phasors_pu[rows_of(VOLTAGES)].mean(axis=0)
    found, doubt = _charging(direct_immittances(phasors_pu)[1], series_current(phasors_pu) / voltage)
    ratio = found / reference
    if abs(found - reference) < 3 * doubt or found < 3 * doubt:
        return
    if abs(ratio - 2) < 0.45:
        cause = "It looks like the half at one end: --b-us takes the total"
    elif not _LEAST_LEFT_BY_A_REACTOR < ratio < 5:
        units = _B_UNITS | {
            parameter_bases(line)[2]: "per unit",
            parameter_bases(line)[2] / 100: "Mvar or per cent",
        }
        unit = (
            " or ".join(name for size, name in units.items() if abs(math.log(ratio / size)) < 0.3)
            or "another unit"
        )
        cause = f"It looks as if it is in {unit}: --b-us takes µS"
    else:
        return
    message = (
        f"B comes out near {found * parameter_bases(line)[2]:.4g} µS, {ratio:.3g} times the reference of "
        f"{line.b_us:g} µS, so the answer lies outside the cube."
    )
    add_mismatch(notes, "reference_b", message, f"{cause}.")


def _charging(shunt: Complexes, through: Complexes) -> tuple[float, float]:
    """B and its doubt. Unequal CTs leak through current into the shunt's, which a varied load shows."""
    centred = shunt - complex_middle(shunt)
    kept = np.abs(centred) <= 5 * middle(np.abs(centred))
    shunt, through = shunt[kept], through[kept]
    swing, level = through - through.mean(), complex(through.mean())
    variance = float(np.mean(np.abs(swing) ** 2))
    leak = np.vdot(swing, shunt) / len(swing) / (variance + 1e-18)
    scatter = float(np.std(shunt - leak * swing))
    # Noise is not averaged down, since it may be slow. Without a swing, the leak is that of a large bias.
    weight = variance * 0.03**2 / (variance * 0.03**2 + scatter**2 + 1e-14) if abs(leak) < 0.15 else 0.0
    feigned = math.hypot(_ANGLE_SD * level.real, _RATIO_SD * level.imag)
    doubt = math.hypot(math.sqrt(1 - weight) * feigned, 0.002 * abs(level), scatter, 0.004)
    return float((shunt.mean() - weight * leak * level).imag), doubt
