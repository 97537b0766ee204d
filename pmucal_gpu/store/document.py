"""A result as a versioned JSON document."""

from collections.abc import Collection, Iterator
from typing import Any

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.text import LINE_UNITS
from pmucal_gpu.model.channels import (
    AXES,
    CHANNELS,
    DISAGREEMENTS,
    PHASE_CHANNELS,
    PHASE_DISAGREEMENTS,
    PHASORS,
    SCAN_CHANNELS,
)
from pmucal_gpu.result import Estimate, Region, Result, Scan, Window
from pmucal_gpu.store.codec import DecodeError, decode, encode

Table = tuple[str, dict[str, Any], Collection[str]]

FORMAT = 1
_BY_PHASE = (*PHASE_CHANNELS, *PHASE_DISAGREEMENTS)


class LaterFormatError(InputError):
    """A later release wrote the file, so it must be neither read nor replaced."""


def result_to_dict(result: Result) -> dict[str, Any]:
    """What `--json` prints: plain values only, with null for a number that is not finite."""
    return {"format": FORMAT, **encode(result)}


def result_from_dict(document: Any) -> Result:
    check_format(document, "result")
    if "lines" in document:
        raise InputError("holds a whole fleet. Name one line's file, from the folder lines in its output.")
    _add_headlines(document.get("findings"))
    result = decode(Result, document)
    _restore_rows(result)
    return result


def check_format(document: Any, kind: str, latest: int = FORMAT) -> None:
    if not isinstance(document, dict) or type(document.get("format")) not in (int, float):
        raise DecodeError("format: is missing, or is not a number")
    if document["format"] > latest:
        raise LaterFormatError(
            f"is in {kind} format {document['format']}, and this version reads up to {latest}. "
            "Upgrade pmucal-gpu."
        )


def _add_headlines(findings: Any) -> None:
    """The first release stored none, and showed each message's first sentence."""
    for finding in findings if isinstance(findings, list) else ():
        if isinstance(finding, dict) and isinstance(message := finding.get("message"), str):
            finding.setdefault("headline", message.split(". ")[0].rstrip(".") + ".")


def _restore_rows(result: Result) -> None:
    """Refuse a table that lacks one of our rows, and undo the work of a tool that sorts JSON's keys.

    Types say nothing of a table's keys, and whoever uses a result counts on them.
    Rows of single phases follow the others. Unknown rows are left out, as unknown fields are.
    """
    for place, table, names in _tables(result):
        if missing := [name for name in names if name not in table]:
            raise DecodeError(f"{place}: {missing[0]}: is missing")
        rows = {name: table[name] for name in (*names, *(name for name in _BY_PHASE if name in table))}
        table.clear()
        table.update(rows)
    if any(not 0 <= change.window < len(result.windows) for change in result.changes):
        raise DecodeError("changes: window: is not one of the windows")


def _tables(result: Result) -> Iterator[Table]:
    alone = result.line_by_line.estimate if result.line_by_line else None
    for estimate in filter(None, [result.estimate, alone]):
        yield from _interval_tables("estimate", estimate)
        for explanation in estimate.explanations:
            yield "explanations: bias", explanation.bias, CHANNELS
            yield "explanations: line", explanation.line, LINE_UNITS
            yield "explanations: corrections", explanation.corrections, PHASORS
        if estimate.phases:
            yield "phases: bias", estimate.phases.bias, PHASE_CHANNELS
    for window in result.windows:
        if window.bias:
            yield from _interval_tables("windows", window)
    if result.scan:
        yield from _scan_tables(result.scan)


def _interval_tables(place: str, holder: Estimate | Window) -> Iterator[Table]:
    yield f"{place}: bias", holder.bias, CHANNELS
    yield f"{place}: line", holder.line, LINE_UNITS
    yield f"{place}: disagreement", holder.disagreement, DISAGREEMENTS


def _scan_tables(scan: Scan) -> Iterator[Table]:
    yield "scan: sensitivity", scan.sensitivity, AXES
    for shifts in scan.sensitivity.values():
        yield "scan: sensitivity", shifts, SCAN_CHANNELS
    nodes: list[Scan | Region] = [scan, *scan.regions]
    for node in nodes:
        yield "scan: bias", node.bias, SCAN_CHANNELS
        yield "scan: line_error_pct", node.line_error_pct, AXES
