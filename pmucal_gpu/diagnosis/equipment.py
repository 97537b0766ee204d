"""Findings on what lies between the two ends, or changed there, that could pass for a faulty instrument."""

from collections.abc import Sequence

import numpy as np

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import in_display_units, listed, moment, percent_chance
from pmucal_gpu.diagnosis.names import Names, sentence
from pmucal_gpu.estimate.steps import SERIES, SHUNTS, Step
from pmucal_gpu.estimate.suspects import (
    FAR_REFERENCE,
    NET_SHUNT,
    OTHER_END,
    OTHER_RATING,
    SHUNT_LOAD,
    TURNS_RATIO,
    Suspect,
    adopted,
)
from pmucal_gpu.estimate.tabulate import Assessment
from pmucal_gpu.model.channels import CLOCK_ENDS, is_angle
from pmucal_gpu.model.line import BASE_MVA, Line, parameter_bases, reactors_pu
from pmucal_gpu.result import SURE, Estimate

# With this finding no instrument is blamed outright.
RIVAL_CAUSE = "rival_cause"
CAUSES = ("end_shunt", "turns_ratio", "series_capacitor")
# By kV, the usual surge impedance of an overhead line, and the highest that its towers and bundles give.
_SURGE_OHM = ((230, 380, 490), (345, 295, 435), (400, 290, 400), (500, 270, 370))
_HEALTHY_PARTING = 0.002
# A smaller step of X than this share is no capacitor's.
_SMALLEST_CAPACITOR = 0.1


def of_suspects(
    suspects: Sequence[Suspect], assessment: Assessment, line: Line, names: Names
) -> list[Finding]:
    estimate, chance = assessment.estimate, sum(each.probability for each in suspects)
    if not (first := adopted(suspects)):
        if chance < 1 - SURE or assessment.p_any_fault < 0.5:
            return []
        headline = f"The same data could come from {_cause(suspects[0], names)} ({percent_chance(chance)})."
        return [Finding.stating(RIVAL_CAUSE, headline, "Rule that out before testing an instrument.")]
    chances = {"faulty instruments": 1 - chance}
    for each in suspects:
        chances[_cause(each, names)] = chances.get(_cause(each, names), 0) + each.probability
    del chances[_cause(first, names)]
    rivals = [f"{cause} ({percent_chance(share)})" for cause, share in chances.items() if share > 1 - SURE]
    doubt = f" The same data could also come from {listed(rivals, 'or')}." if rivals else ""
    if first.kind == FAR_REFERENCE:
        return []
    if first.kind == SHUNT_LOAD:
        load = estimate.equipment["shunt_load_mw"]
        amount = f"A steady {abs(load.value):.2g} ± {(load.high - load.low) / 2:.1g} MW"
        headline = f"{amount} {'leaves' if load.value > 0 else 'enters'} the line between its ends."
        cause = "a tapped load, corona or leakage" if load.value > 0 else "a tapped generator"
        detail = f"That is {cause}, and the estimate allows for it.{doubt}"
        found = [Finding.stating("shunt_load", headline, detail)]
        if chance < SURE and assessment.p_any_fault >= 0.5:
            unsure = f"That rests on a tap on the line ({percent_chance(chance)})."
            found.append(Finding.stating(RIVAL_CAUSE, unsure, "Without one, other instruments are to blame."))
        return found
    if first.kind == TURNS_RATIO:
        ratio = estimate.equipment["ratio_pct"].value
        headline = (
            f"There seems to be a transformer between the two ends, {abs(ratio):.1f}% off its nominal ratio."
        )
        detail = (
            f"Voltage and current differ by that much in opposite ways. Only a line can be calibrated.{doubt}"
        )
        return [Finding.stating("turns_ratio", headline, detail, "mismatch")]
    mvar = estimate.equipment[f"reactor_{first.end}_mvar"].value
    if first.kind in (OTHER_RATING, OTHER_END):
        headline = f"The reactor is not as declared: about {mvar:.0f} Mvar shows at {names.place(first.end)}."
        detail = (
            f"Check its nameplate and its end, and give --reactor-{first.end}-mvar {mvar:.0f} instead.{doubt}"
        )
        return [Finding.stating("end_shunt", headline, detail, "mismatch")]
    gross_us = estimate.line["b_us"].value + mvar / BASE_MVA * parameter_bases(line)[2]
    net = f", and give the line's own B, about --b-us {gross_us:.3g}" if first.kind == NET_SHUNT else ""
    return [_end_shunt(first.end, mvar, "", f"{net}.{doubt}", names)]


def of_low_charging(estimate: Estimate, line: Line, names: Names) -> list[Finding]:
    """On a short line a reactor barely parts the two ends, and a reference that is net of it agrees with B.

    All that shows is less charging than any overhead line with that X has.
    """
    x_ohm, b_us = (estimate.line[name].value for name in ("x_ohm", "b_us"))
    kvs, usual_ohm, highest_ohm = zip(*_SURGE_OHM, strict=True)
    usual_us, least_us = (
        1e6 * x_ohm / float(np.interp(line.kv, kvs, ohm)) ** 2 for ohm in (usual_ohm, highest_ohm)
    )
    if reactors_pu(line) or not line.b_us or not usual_us / 10 < b_us < least_us:
        return []
    voltages, currents = (estimate.disagreement[name].value for name in ("v_mag", "i_mag"))
    parted = (currents - voltages) / 2
    if abs(abs(parted) - x_ohm * (usual_us - b_us) * 1e-6 / 2) > _HEALTHY_PARTING:
        return []
    end, mvar = "r" if parted > 0 else "s", (usual_us - b_us) * 1e-6 * line.kv**2
    headline = (
        f"B is {b_us / usual_us:.0%} of what an overhead line with this X usually has, as if a shunt "
        f"reactor of about {mvar:.2g} Mvar lay inside a CT, perhaps at {names.place(end)}."
    )
    detail = f"If one does, declare it, as in --reactor-{end}-mvar {mvar:.2g}, and give the line's own B."
    return [Finding.stating("end_shunt", headline, detail, "note")]


def of_varying_load(swing_mw: float) -> list[Finding]:
    if not swing_mw:
        return []
    headline = f"The power lost between the two ends swings by {swing_mw:.2g} MW, as a tapped load's does."
    return [
        Finding.stating(RIVAL_CAUSE, headline, "A load that follows the line's own looks like a CT's error.")
    ]


def of_steps(steps: Sequence[Step], line: Line, names: Names, dated: bool) -> list[Finding]:
    """One finding for each thing that stepped, however often."""
    by_mover: dict[str, list[Step]] = {}
    for step in steps:
        by_mover.setdefault(step.movers[0], []).append(step)
    return [_stepped(each, line, names, dated) for each in by_mover.values()]


def _stepped(steps: Sequence[Step], line: Line, names: Names, dated: bool) -> Finding:
    first = steps[0]
    mover, when = first.movers[0], listed([moment(step.time_s, dated) for step in steps])
    if mover in SHUNTS:
        mvar = BASE_MVA * sum(abs(step.size) for step in steps) / len(steps)
        other = (
            ", or the same flag for the other end if it is there" if SHUNTS.keys() <= {*first.movers} else ""
        )
        return _end_shunt(
            SHUNTS[mover], mvar, f", switched at {when}", f"{other}. --b-us is then the line's alone.", names
        )
    apart = "--window calibrates the parts by themselves."
    if mover == SERIES:
        ohm, share = parameter_bases(line)[0], first.size / (first.x_before or 1e-100)
        headline = (
            f"The line's X stepped from {first.x_before * ohm:.3g} to "
            f"{(first.x_before + first.size) * ohm:.3g} Ω ({share:+.0%}) at {moment(first.time_s, dated)}"
        )
        if abs(share) < _SMALLEST_CAPACITOR:
            return Finding.stating("unsteady", f"{headline}.", apart, "mismatch")
        headline += f", as when a series capacitor is {'bypassed' if share > 0 else 'inserted'}."
        return Finding.stating("series_capacitor", headline, apart, "mismatch")
    faults = [each for each in first.movers if each != SERIES and each not in SHUNTS]
    size, unit = in_display_units(
        "vs_ang" if mover in CLOCK_ENDS or is_angle(mover) else mover, abs(first.size)
    )
    headline = sentence(
        f"{listed(names.instruments(faults), 'or')} seems to have stepped by {size:.2f}{unit} at {when}"
    )
    return Finding.stating(
        "unsteady", headline, f"No one correction fits the whole recording. {apart}", "mismatch"
    )


def _end_shunt(end: str, mvar: float, switched: str, closing: str, names: Names) -> Finding:
    headline = (
        f"An undeclared shunt {'reactor' if mvar > 0 else 'capacitor'} of about {abs(mvar):.0f} Mvar "
        f"seems to lie inside the CT at {names.place(end)}{switched}."
    )
    detail = f"Declare its rating, as in --reactor-{end}-mvar {mvar:.0f}{closing}"
    return Finding.stating("end_shunt", headline, detail, "mismatch")


def _cause(suspect: Suspect, names: Names) -> str:
    if suspect.end:
        return f"a shunt reactor inside the CT at {names.place(suspect.end)}"
    return {
        SHUNT_LOAD: "a tap on the line",
        TURNS_RATIO: "a transformer between the two ends",
        FAR_REFERENCE: "a reference value that is far off",
    }[suspect.kind]
