"""A copy of a model with a fleet's proposals in it."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pmucal_gpu.common.atomic import check_output, replacing
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.text import LINE_UNITS, counted
from pmucal_gpu.planning.case import Case
from pmucal_gpu.planning.changes import Change, review
from pmucal_gpu.planning.formats import CaseText, read_case_text
from pmucal_gpu.planning.formats.cgmes import read_cgmes
from pmucal_gpu.planning.formats.cim import model_files
from pmucal_gpu.planning.tables import csv_bytes, some
from pmucal_gpu.result import Result

_DIGITS = 6
_TABLE_COLUMNS = ("mrid", "segment", "property", "unit", "old", "new", "line")
# Each quantity's property in CGMES, its unit there, and that unit in ours.
_PROPERTIES = {"r_ohm": ("r", "ohm", 1.0), "x_ohm": ("x", "ohm", 1.0), "b_us": ("bch", "S", 1e6)}


def write_updated_model(
    model: Path, results: Mapping[str, Result], out: Path, stale: Collection[str] = ()
) -> str:
    """Returns an account of each change, and of each line that was skipped."""
    check_output(out, model_files(model))
    text = read_case_text(model)
    case = text.case() if text else read_cgmes(model)
    if not text and out.suffix.lower() in (".xml", ".rdf", ".zip"):
        raise InputError(f"{out}: for CGMES the output is a table of changes; name a .csv file.")
    if out.exists() and not _is_earlier_output(out, case):
        raise InputError(f"{out}: exists, and is not an output of this kind. Name another --out.")
    if set(results).isdisjoint(name for branch in case.branches for name in branch.names):
        raise InputError(
            f"{model}: has none of the fleet's lines ({some(list(results), 2)}). "
            "They are found by the names that `pmucal manifest` gives them."
        )
    reviewed = review(case, results, stale)
    changes, renamed = reviewed.changes, list[str]()
    if text:
        edited = _edited(text, changes)
        content, renamed = edited.to_bytes(), _checked(case, edited.case(), changes)
    else:
        content = csv_bytes([row for change in changes for row in _table_rows(change)], _TABLE_COLUMNS)
    with replacing(out) as partial:
        partial.write_bytes(content)

    account = [str(change) for change in changes]
    for reason, names in reviewed.skipped.items():
        account += [f"Skipped, {reason}:", *(f"  {name}" for name in names)]
    if renamed:
        account += [
            "Parallel circuits are numbered by their values, so in a manifest of the new case:",
            *renamed,
        ]
    if reviewed.unchanged:
        account.append(f"Nothing is proposed for {counted(reviewed.unchanged, 'line')} with a sound result.")
    lines = counted(len({change.branch.name for change in changes}), "line")
    account.append(
        f"Wrote {out}, {'a copy' if text else 'a table'} with {counted(len(changes), 'change')} to {lines}."
    )
    return "\n".join(account)


def _is_earlier_output(out: Path, case: Case) -> bool:
    """A slip in --out must not cost a manifest, a recording or one of the fleet's own files."""
    if not out.stat().st_size:
        return True
    if not any(branch.segments for branch in case.branches):
        with suppress(InputError):
            return (text := read_case_text(out)) is not None and text.case().format == case.format
        return False
    with out.open("rb") as stream:
        return stream.readline(200) == csv_bytes([], _TABLE_COLUMNS)


def _edited(original: CaseText, changes: Sequence[Change]) -> CaseText:
    pieces, at = [], 0
    for change in sorted(changes, key=lambda change: change.branch.cells[change.quantity].start):
        cell = change.branch.cells[change.quantity]
        number = _written_like(original.text[cell.start : cell.end], change.new / cell.unit)
        pieces += [original.text[at : cell.start], cell.separator, number]
        at = cell.end
    return replace(original, text="".join([*pieces, original.text[at:]]))


def _written_like(old: str, value: float) -> str:
    """In the old number's notation, with more digits where it has too few to carry the change."""
    if exponent := re.fullmatch(r"[+-]?[\d.]+([eEdD])[+-]?(\d+)", old):
        mantissa, _, power = f"{value:.{_DIGITS - 1}e}".partition("e")
        return f"{mantissa}{exponent[1]}{int(power):+0{len(exponent[2]) + 1}d}"
    decimals = len(old.partition(".")[2]) if re.fullmatch(r"[+-]?[\d.]+", old) else 0
    return f"{value:.{max(decimals, _DIGITS - 1 - math.floor(math.log10(abs(value))), 1)}f}"


def _checked(old: Case, new: Case, changes: Sequence[Change]) -> list[str]:
    """Refuse a copy that does not read back as meant, and list the lines that it gives another name."""
    meant: dict[str, dict[str, float]] = defaultdict(dict)
    for change in changes:
        meant[change.branch.name][change.quantity] = change.new
    renamed = []
    for before, after in zip(old.branches, new.branches, strict=True):
        if not before.line:
            continue
        for quantity in LINE_UNITS:
            value = meant[before.name].get(quantity, getattr(before.line, quantity))
            if not after.line or not math.isclose(getattr(after.line, quantity), value, rel_tol=1e-4):
                raise InputError(
                    f"{old.path}: with the changes in it, {before.name} would not read back as meant. "
                    "Nothing was written. Enter the proposals of summary.csv by hand."
                )
        if after.name != before.name:
            renamed.append(f"  {before.name} becomes {after.name}")
    return renamed


def _table_rows(change: Change) -> Iterator[dict[str, str | float]]:
    """The data cannot tell a line's segments apart, so each keeps its share."""
    name, unit, size = _PROPERTIES[change.quantity]
    segments = change.branch.segments
    basis = change.quantity if change.old else "x_ohm"
    total = sum(segment.values[basis] for segment in segments)
    for segment in segments:
        old, new = segment.values[change.quantity], change.new * segment.values[basis] / total
        cells = (
            segment.mrid,
            segment.name,
            f"ACLineSegment.{name}",
            unit,
            old / size,
            new / size,
            change.branch.name,
        )
        yield dict(zip(_TABLE_COLUMNS, cells, strict=True))
