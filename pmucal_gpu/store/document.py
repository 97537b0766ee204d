"""A result as a versioned JSON document."""

from collections.abc import Collection, Iterator
from typing import Any

from pmucal_gpu.errors import InputError
from pmucal_gpu.model.channels import AXES, CHANNELS, PHASORS, SCAN_CHANNELS
from pmucal_gpu.result import Region, Result, Scan
from pmucal_gpu.store.codec import DecodeError, decode, encode
from pmucal_gpu.text import DISAGREEMENT_LABELS, LINE_UNITS

FORMAT = 1


def result_to_dict(result: Result) -> dict[str, Any]:
    """What `--json` prints: plain values only, with null for a number that is not finite."""
    return {"format": FORMAT, **encode(result)}


def result_from_dict(document: Any) -> Result:
    if not isinstance(document, dict) or type(document.get("format")) is not int:
        raise DecodeError("format: is missing")
    if document["format"] > FORMAT:
        raise InputError(
            f"is in result format {document['format']}, and this version reads up to {FORMAT}. "
            "Upgrade pmucal-gpu."
        )
    if "lines" in document:
        raise InputError("holds a whole fleet. Name one line's file, from the folder lines in its output.")
    result = decode(Result, document)
    _check_rows(result)
    return result


def _check_rows(result: Result) -> None:
    """Types say nothing of a table's keys, and whoever uses a result counts on them."""
    for place, table, names in _tables(result):
        for name in names:
            if name not in table:
                raise DecodeError(f"{place}: {name}: is missing")
        if unknown := [name for name in table if name not in names]:
            raise DecodeError(f"{place}: cannot hold {unknown[0]!r:.40}")
    if any(not 0 <= change.window < len(result.windows) for change in result.changes):
        raise DecodeError("changes: window: is not one of the windows")


def _tables(result: Result) -> Iterator[tuple[str, Collection[str], Collection[str]]]:
    alone = result.line_by_line.estimate if result.line_by_line else None
    for estimate in filter(None, [result.estimate, alone]):
        yield "estimate: bias", estimate.bias, CHANNELS
        yield "estimate: line", estimate.line, LINE_UNITS
        yield "estimate: disagreement", estimate.disagreement, DISAGREEMENT_LABELS
        for explanation in estimate.explanations:
            yield "explanations: bias", explanation.bias, CHANNELS
            yield "explanations: line", explanation.line, LINE_UNITS
            yield "explanations: corrections", explanation.corrections, PHASORS
    for shifts in result.scan.sensitivity.values() if result.scan else ():
        yield "scan: sensitivity", shifts, SCAN_CHANNELS
    nodes: list[Scan | Region] = [result.scan, *result.scan.regions] if result.scan else []
    for node in nodes:
        yield "scan: bias", node.bias, SCAN_CHANNELS
        yield "scan: line_error_pct", node.line_error_pct, AXES
