"""A model's lines as a fleet's manifest."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from pmucal_gpu.common.atomic import check_output, replacing
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.common.text import counted
from pmucal_gpu.model.line import PI_FIELDS
from pmucal_gpu.planning.case import Branch, Case
from pmucal_gpu.planning.formats import read_case
from pmucal_gpu.planning.formats.cim import model_files
from pmucal_gpu.planning.recordings import Found, match_recordings
from pmucal_gpu.planning.tables import csv_bytes, some

_SOURCE_COLUMNS = ("file", "file_r", "sending", "receiving")
_REACTORS = ("reactor_s_mvar", "reactor_r_mvar")


def write_manifest(
    model: Path,
    out: Path,
    recordings: Sequence[str] = (),
    *,
    min_kv: float = 0.0,
    max_kv: float = math.inf,
    progress: Progress = no_progress,
) -> str:
    """Returns an account of what was written and what was left out."""
    if not min_kv <= max_kv:
        raise InputError(f"--min-kv must not lie above --max-kv; got {min_kv:g} and {max_kv:g}.")
    if out.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"{out}: the manifest is written as CSV; name a .csv file.")
    check_output(out, [*model_files(model), *recordings])
    whole = read_case(model)
    case = whole.between(min_kv, max_kv)
    if not case.lines:
        raise InputError("\n".join([f"{model}: has no line to list.", *_left_out(case)]))
    found, unmatched = match_recordings(whole, case.lines, recordings, [model, out], progress)
    content = _manifest(case, found, out.parent)
    if out.exists() and not _is_expendable(out, content, whole):
        raise InputError(
            f"{out}: exists, and holds entries that would be lost. Name another --out, or remove it first."
        )
    with replacing(out) as partial:
        partial.write_bytes(content)
    account = [f"Wrote {counted(len(case.lines), 'line')} of {model} ({case.format}) to {out}."]
    account += _left_out(case) + _remarks(case)
    if not recordings:
        account.append("Fill in `file` for each line that has PMUs, or name the recordings after the model.")
        return "\n".join(account)
    account.append(f"Found recordings of {counted(len(found), 'line')}.")
    if lacking := [branch.name for branch in case.lines if branch.name not in found]:
        account.append(f"Still without a file, {counted(len(lacking), 'line')}: {some(lacking)}.")
    if unmatched:
        account += ["Not matched:", *(f"  {reason}" for reason in unmatched)]
    return "\n".join(account)


def _manifest(case: Case, found: Mapping[str, Found], folder: Path) -> bytes:
    complete = case.complete_buses()
    return csv_bytes([_row(branch, found.get(branch.name), complete, folder) for branch in case.lines])


def _row(branch: Branch, found: Found | None, complete: set[str], folder: Path) -> dict[str, str | float]:
    assert branch.line
    values = asdict(branch.line)
    ends, reactors = branch.ends, [values[name] for name in _REACTORS]
    if found and found.is_turned:
        ends, reactors = ends[::-1], reactors[::-1]
    row: dict[str, str | float] = {"name": branch.name}
    source = found.cells(folder) if found else {}
    row |= {name: source.get(name, "") for name in _SOURCE_COLUMNS}
    row |= {name: values[name] for name in PI_FIELDS}
    row |= {name: mvar or "" for name, mvar in zip(_REACTORS, reactors, strict=True)}
    sides = dict(zip(("from", "to"), ends, strict=True))
    row |= {f"{side}_bus": bus.label for side, bus in sides.items()}
    row |= {f"{side}_complete": "yes" if bus.key in complete else "no" for side, bus in sides.items()}
    if branch.segments:
        row["model_id"] = " ".join(segment.mrid for segment in branch.segments)
    return row


def _is_expendable(out: Path, content: bytes, whole: Case) -> bool:
    """Whether a file is empty, is the new manifest, or is what this model gives for some range of kV."""
    if out.stat().st_size > 2 * len(everything := _manifest(whole, {}, out.parent)) + len(content):
        return False
    old = out.read_bytes()
    if old in (b"", content, everything):
        return True
    with suppress(ValueError, KeyError, TypeError, csv.Error):
        names = {row["name"] for row in csv.DictReader(io.StringIO(old.decode("utf-8-sig")))}
        levels = [branch.line.kv for branch in whole.branches if branch.line and branch.name in names]
        return old == _manifest(whole.between(min(levels), max(levels)), {}, out.parent)
    return False


def _left_out(case: Case) -> list[str]:
    reasons = case.left_out()
    rows = [f"  {len(names):>6,}  {reason}: {some(names, 2)}" for reason, names in reasons.items()]
    return (
        [f"Left out {counted(sum(map(len, reasons.values())), 'branch', 'branches')}:", *rows] if rows else []
    )


def _remarks(case: Case) -> list[str]:
    remarks = []
    if case.doubt:
        remarks.append(f"No bus is marked complete, because {case.doubt}.")
    elif complete := case.complete_buses():
        remarks.append(f"Marked complete, with nothing else there: {counted(len(complete), 'bus', 'buses')}.")
    kinds: Iterable[tuple[str, list[str]]] = (
        ("Joined from segments that meet at a border", [b.name for b in case.lines if len(b.segments) > 1]),
        (
            "Listed without their shunt conductance",
            [b.name for b in case.lines if b.has_conductance],
        ),
    )
    return remarks + [f"{words}: {some(names, 2)}." for words, names in kinds if names]
