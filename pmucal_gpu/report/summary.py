"""`summary.csv`: one row a line, for a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterator, Sequence

from pmucal_gpu.common.text import LINE_UNITS, in_display_units, printable
from pmucal_gpu.model.channels import CHANNELS, is_angle
from pmucal_gpu.report.brief import Brief, FleetRow

Cell = str | float | None

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def summary_csv(rows: Sequence[FleetRow]) -> bytes:
    """With a byte-order mark, without which Excel misreads names that are not ASCII."""
    text = io.StringIO()
    # Text is quoted, so that a spreadsheet which splits at semicolons finds no formula inside a name.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    text.write(",".join(column for column, _ in _cells(rows[0])) + "\r\n")
    writer.writerows([_shown(cell) for _, cell in _cells(row)] for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _cells(row: FleetRow) -> Iterator[tuple[str, Cell]]:
    brief = row.brief
    yield "name", row.name
    yield "status", brief.status
    yield "verdict", brief.verdict
    yield "advice", " ".join(brief.advice)
    yield "suspects", " ".join(brief.suspects)
    yield "tve_pct", brief.tve_pct
    yield "ems_changes", " ".join(brief.edits)
    yield "changes", " ".join(brief.changes)
    yield from _line_cells(brief)
    yield "bias_model", brief.bias_model
    for channel in CHANNELS:
        bias = brief.bias.get(channel)
        unit = "deg" if is_angle(channel) else "pct"
        yield f"{channel}_{unit}", in_display_units(channel, bias.value)[0] if bias else None
        yield f"{channel}_p_fault", bias.p_fault if bias else None
    yield "findings", " ".join(brief.findings)
    yield "frames_used", brief.frames_used
    yield "frames_read", brief.frames_read
    yield "status_line_by_line", brief.status_alone or brief.status
    yield "from_bus", row.from_bus
    yield "to_bus", row.to_bus
    yield "result", row.result_file


def _line_cells(brief: Brief) -> Iterator[tuple[str, Cell]]:
    for name in LINE_UNITS:
        reference, estimate = getattr(brief.reference, name), brief.line.get(name)
        yield f"{name}_reference", reference
        yield f"{name}_proposed", brief.edits.get(name, reference) if estimate else None
        for suffix, part in (("estimate", "value"), ("low", "low"), ("high", "high")):
            yield f"{name}_{suffix}", getattr(estimate, part, None)


def _shown(cell: Cell) -> Cell:
    if isinstance(cell, str):
        # A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.
        return ("'" if cell.lstrip().startswith(_FORMULA_STARTS) else "") + printable(cell)
    if isinstance(cell, float):
        return float(f"{cell:.7g}") if math.isfinite(cell) else None
    return cell
