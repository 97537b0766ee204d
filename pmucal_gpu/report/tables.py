"""The tables that the terminal and the page both show, as text."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pmucal_gpu.common.text import LINE_UNITS, percent_chance
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.diagnosis.proposals import proposed_values
from pmucal_gpu.diagnosis.status import finest
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, ENDS
from pmucal_gpu.report.readings import Readings, as_error
from pmucal_gpu.report.words import capitalize_first, disagreement_label, part_label, transformer_label
from pmucal_gpu.result import Estimate, Interval, Result

WEAK_DATA_NOTE = "These figures clear no instrument: they show the accuracy class more than this recording."
_PHASE_LINE_LABELS = {
    "r0_ohm": "R0 (Ω)",
    "x0_ohm": "X0 (Ω)",
    "b0_us": "B0 (µS)",
    "z2_pct": "Unbalance Z21/Z1 (%)",
    "z0_pct": "Unbalance Z01/Z1 (%)",
}


class Row(NamedTuple):
    cells: tuple[str, ...]
    # faulty, suspect, proposed or faint.
    style: str = ""


@dataclass
class Table:
    """Columns hold figures, apart from `text_columns`."""

    headers: tuple[str, ...]
    text_columns: tuple[int, ...] = (0,)
    rows: list[Row] = field(default_factory=list)
    note: str = ""

    def add(self, *cells: str, style: str = "") -> None:
        self.rows.append(Row(cells, style))


def usable_estimate(result: Result) -> Estimate | None:
    """None where the status says that no figure can be used."""
    return None if result.status == "model_mismatch" else result.estimate


def sign_note(estimate: Estimate) -> str:
    offsets = " Ratio errors are offsets, in % of one per unit." if estimate.bias_model == "offset" else ""
    return f"An error is + where the instrument reads high, or leads.{offsets}"


def error_cells(error: Interval, unit: str, decimals: int = 3) -> tuple[str, str]:
    value, low, high = (f"{each:+z.{decimals}f}" for each in (error.value, error.low, error.high))
    return value + unit, f"{low} to {high}"


def error_table(readings: Readings) -> Table:
    table = Table(("Errors", "Ratio", "95% interval", "Angle", "95% interval", "Faulty"))
    for each in readings.transformers:
        cells = *error_cells(each.ratio, "%", 2), *error_cells(each.angle, "°", 2)
        table.add(each.label, *cells, percent_chance(each.p_fault), style=each.style)
    for clock in readings.clocks:
        table.add(clock.label, "", "", "", "", percent_chance(clock.p_fault), style=clock.style)
    return table


def disagreement_table(estimate: Estimate, names: Names) -> Table:
    table = Table((f"Error at {names.place('s')} less that at {names.place('r')}", "Value", "95% interval"))
    channels = {CHANNEL_BY_NAME[name].disagreement: CHANNEL_BY_NAME[name] for name in finest(estimate).bias}
    for name, channel in channels.items():
        error = as_error(name, finest(estimate).disagreement[name], estimate.bias_model)
        table.add(disagreement_label(channel), *error_cells(error, "°" if channel.is_angle else "%"))
    table.note = "X·B, which no ratio error changes, is {} Ω·S ({}).".format(*_rounded(estimate.xb_product))
    return table


def explanation_table(readings: Readings, with_line: bool) -> Table:
    line = LINE_UNITS if with_line else {}
    headers = (f"{symbol} ({unit})" for symbol, unit in line.values())
    table = Table(("#", "Explanation", "Chance", *headers), text_columns=(0, 1))
    for rank, each in enumerate(readings.explanations, 1):
        values = (f"{each.line[name]:.5g}" for name in line)
        table.add(str(rank), capitalize_first(each.description), percent_chance(each.probability), *values)
    return table


def correction_table(readings: Readings, estimate: Estimate, names: Names) -> Table:
    """For each transformer that a serious explanation blames."""
    headers = "To correct", "Multiply by", "Add to angle", "In minutes", "TVE before", "TVE after"
    is_open = len(readings.rivals) > 1
    table = Table(("#", *headers), (0, 1)) if is_open else Table(headers)
    notes = ["Enter those of one explanation only, once it is confirmed."] if is_open else []
    if estimate.bias_model == "offset":
        notes.append("The errors are offsets, so a factor holds at the mean reading only.")
    table.note = " ".join(notes)
    for rank, explanation in enumerate(readings.rivals, 1):
        blamed = {
            channel.transformer: channel for channel in map(CHANNEL_BY_NAME.__getitem__, explanation.channels)
        }
        for name, fix in explanation.corrections.items():
            if name in blamed:
                table.add(
                    *[str(rank)] * is_open,
                    transformer_label(blamed[name], names),
                    f"{fix.ratio_correction_factor:.5f}",
                    f"{fix.phase_deg:+z.3f}°",
                    f"{fix.phase_min:+z.1f}′",
                    f"{fix.tve_before_pct:.2f}%",
                    f"≤ {fix.tve_after_pct:.2f}%",
                )
    return table


def line_table(result: Result, estimate: Estimate) -> Table:
    """R, X and B, then the equipment between the CTs, then what only three phases show."""
    table = Table(("Line", "Reference", "Estimate", "95% interval", "Change", "Database"), (0, 5))

    def add(label: str, found: Interval, reference: float | None, remark: str = "", style: str = "") -> None:
        change = f"{found.value / reference - 1:+z.2%}" if reference else ""
        given = "" if reference is None else f"{reference:.5g}"
        table.add(label, given, *_rounded(found), change, remark, style=style)

    proposed = proposed_values(result.status, estimate, result.reference)
    for name, (symbol, unit) in LINE_UNITS.items():
        if name in proposed:
            remark = f"change to {proposed[name]:.4g}", "proposed"
        elif name in estimate.unconfirmed or result.status == "insufficient_data":
            remark = "unconfirmed", "faint"
        else:
            remark = "keep", ""
        add(f"{symbol} ({unit})", estimate.line[name], getattr(result.reference, name), *remark)
    for name, label in _equipment_labels(estimate, Names.of(result.terminals)).items():
        if found := estimate.equipment.get(name):
            add(label, found, getattr(result.reference, name, None) or None)
    if phases := estimate.phases:
        for name, label in _PHASE_LINE_LABELS.items():
            remark = ("only assumed", "faint") if name in phases.prior_only else ("", "")
            add(label, phases.line[name], None, *remark)
    return table


def network_table(estimate: Estimate, alone: Estimate, names: Names) -> Table:
    """What the neighbouring lines changed."""
    sides = ("With the network", "95% interval", "Faulty", "By itself", "95% interval", "Faulty")
    table = Table(("Error", *sides))
    for name in finest(estimate).bias:
        channel, cells = CHANNEL_BY_NAME[name], list[str]()
        for each in (estimate, alone):
            error = as_error(name, (each.bias | finest(each).bias)[name], each.bias_model)
            cells += *error_cells(error, "°" if channel.is_angle else "%"), percent_chance(error.p_fault)
        table.add(f"{transformer_label(channel, names)}, {part_label(channel)}", *cells)
    for name, (symbol, unit) in LINE_UNITS.items():
        table.add(f"{symbol} ({unit})", *_rounded(estimate.line[name]), "", *_rounded(alone.line[name]), "")
    return table


def temperature_note(result: Result, estimate: Estimate) -> str:
    """Empty where the data does not carry R, and so not its course either."""
    course = estimate.over_time
    if not course or result.status == "insufficient_data" or "r_ohm" in estimate.unconfirmed:
        return ""
    return (
        f"R moved between {min(course.r_ohm):#.3g} and {max(course.r_ohm):#.3g} Ω, "
        f"as if the conductor's temperature swung by {course.temperature_swing_k:.0f} K."
    )


def _equipment_labels(estimate: Estimate, names: Names) -> dict[str, str]:
    labels = {}
    for end in ENDS:
        found = estimate.equipment.get(name := f"reactor_{end}_mvar")
        kind = "Capacitor" if found and found.value < 0 else "Reactor"
        labels[name] = f"{kind} at {names.place(end)} (Mvar)"
    return labels | {"shunt_load_mw": "Tapped load or leakage (MW)", "ratio_pct": "Ratio off nominal (%)"}


def _rounded(found: Interval) -> tuple[str, str]:
    """To two figures of the margin, or five of the value."""
    resolution = max((found.high - found.low) / 2, abs(found.value) / 1e3, 1e-5)
    decimals = max(0, 1 - math.floor(math.log10(resolution))) if math.isfinite(resolution) else 0
    value, low, high = (f"{each:z.{decimals}f}" for each in (found.value, found.low, found.high))
    return value, f"{low} to {high}"
