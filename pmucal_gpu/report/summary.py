"""`summary.csv` and the rows of `history.csv`, for a spreadsheet. New columns go at the end."""

import codecs
import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta

from pmucal_gpu.common.text import LINE_UNITS, spreadsheet_text
from pmucal_gpu.model.channels import CHANNELS, PHASE_CHANNELS, is_angle
from pmucal_gpu.report.overview import FleetRow, LineOverview
from pmucal_gpu.result import Bias, Span

Cell = str | float | None


def summary_csv(rows: Sequence[FleetRow]) -> bytes:
    return header_row(dict(_cells(rows[0]))) + b"".join(csv_row(dict(_cells(row))) for row in rows)


def history_cells(row: FleetRow) -> dict[str, Cell]:
    return dict.fromkeys(("name", "start", "end")) | dict(_cells(row))


def header_row(cells: dict[str, Cell]) -> bytes:
    """With a byte-order mark, without which Excel misreads names that are not ASCII."""
    return codecs.BOM_UTF8 + ",".join(cells).encode() + b"\r\n"


def csv_row(cells: dict[str, Cell]) -> bytes:
    text = io.StringIO()
    # Text is quoted, so that a spreadsheet which splits at semicolons finds no formula inside a name.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerow(map(_shown, cells.values()))
    return text.getvalue().encode()


def _cells(row: FleetRow) -> Iterator[tuple[str, Cell]]:
    line = row.overview
    yield "name", row.name
    yield "status", line.status
    yield "verdict", line.verdict
    yield "advice", " ".join(line.advice)
    yield "suspects", " ".join(line.suspects)
    yield "tve_pct", line.tve_pct
    yield "ems_changes", " ".join(line.edits)
    yield "changes", " ".join(line.changes)
    yield from _line_cells(line)
    yield "bias_model", line.bias_model
    yield from _bias_cells(CHANNELS, line.bias, line.relative)
    yield "findings", " ".join(line.findings)
    yield "frames_used", line.frames_used
    yield "frames_read", line.frames_read
    yield "status_line_by_line", line.status_alone or line.status
    yield "from_bus", row.from_bus
    yield "to_bus", row.to_bus
    yield "result", row.result_file
    yield from zip(("start", "end"), _times(line.span), strict=True)
    yield "last_good_status", line.last_good_status
    offsets = line.bias if line.bias_model == "offset" else {}
    for name in CHANNELS:
        if not is_angle(name):
            yield f"{name}_pu", offsets[name].value if name in offsets else None
    yield from _bias_cells(PHASE_CHANNELS, line.phase_bias, line.relative)


def _line_cells(line: LineOverview) -> Iterator[tuple[str, Cell]]:
    for name in LINE_UNITS:
        reference, estimate = getattr(line.reference, name), line.line.get(name)
        yield f"{name}_reference", reference
        yield f"{name}_proposed", line.edits.get(name, reference) if estimate else None
        for suffix, part in (("estimate", "value"), ("low", "low"), ("high", "high")):
            yield f"{name}_{suffix}", getattr(estimate, part, None)


def _bias_cells(
    names: Iterable[str], biases: dict[str, Bias], relative: dict[str, float]
) -> Iterator[tuple[str, Cell]]:
    for name in names:
        bias = biases.get(name)
        if is_angle(name):
            yield f"{name}_deg", math.degrees(bias.value) if bias else None
        else:
            yield f"{name}_pct", 100 * relative[name] if name in relative else None
        yield f"{name}_p_fault", bias.p_fault if bias else None


def _times(span: Span | None) -> list[Cell]:
    """ISO 8601 in UTC, or the seconds of an undated file."""
    if not span:
        return [None, None]
    if not span.dated:
        return [round(span.start_s), round(span.end_s)]
    epoch = datetime.fromtimestamp(0, UTC)
    return [f"{epoch + timedelta(seconds=each):%Y-%m-%dT%H:%M:%SZ}" for each in (span.start_s, span.end_s)]


def _shown(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return spreadsheet_text(cell)
    if isinstance(cell, float):
        return float(f"{cell:.7g}") if math.isfinite(cell) else None
    return cell
