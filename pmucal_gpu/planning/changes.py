"""Which of a fleet's proposals may go into a model, and why the others may not."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

from pmucal_gpu.common.text import LINE_UNITS
from pmucal_gpu.diagnosis.proposals import proposed_values
from pmucal_gpu.model.line import PI_FIELDS, Line
from pmucal_gpu.planning.case import Branch, Case
from pmucal_gpu.result import Result

# A spreadsheet may have rounded the manifest. A proposal differs by ten times as much or more.
_SAME = 1e-3
_IN_DOUBT = {
    "ambiguous": "more than one explanation fits its data",
    "insufficient_data": "its data is too weak",
    "model_mismatch": "its data does not fit one plain line",
    "failed": "its calibration failed",
}


@dataclass(frozen=True, kw_only=True)
class Change:
    """One of a line's R, X and B, in Ω or µS."""

    branch: Branch
    quantity: str
    old: float
    new: float

    def __str__(self) -> str:
        symbol, unit = LINE_UNITS[self.quantity]
        share = f" ({self.new / self.old - 1:+.1%})" if self.old else ""
        return f"{self.branch.name}: {symbol} from {self.old:.6g} to {self.new:.6g} {unit}{share}"


@dataclass(frozen=True, kw_only=True)
class Review:
    changes: list[Change]
    # The lines' names, by the reason for which something of theirs was not taken.
    skipped: dict[str, list[str]]
    # Lines with a sound result that proposes nothing.
    unchanged: int


def review(case: Case, results: Mapping[str, Result], stale: Collection[str]) -> Review:
    branches = {name: branch for branch in (*case.branches, *case.lines) for name in branch.names}
    unmarked = defaultdict(list)
    for line in case.lines:
        if not line.circuit and not line.segments:
            unmarked[frozenset(line.ends)].append(line)
    changes: list[Change] = []
    skipped, unchanged, names = defaultdict(list), 0, set(results)
    for name, result in results.items():
        branch = branches.get(name)
        proposed = proposed_values(result.status, result.estimate, result.reference)
        objection = _objection(branch, result, proposed, name in stale)
        if branch and proposed and not objection:
            others = [other for other in unmarked[frozenset(branch.ends)] if other is not branch]
            if len(branch.names & names) > 1:
                objection = "the fleet has it twice, once from each end"
            elif any(_may_be_meant(other, result, proposed, results, names) for other in others):
                objection = "it may have changed places with a parallel circuit, so change it by hand"
        if objection:
            skipped[objection].append(name)
            continue
        assert branch and branch.line
        unchanged += not proposed
        for quantity, value in proposed.items():
            if objection := next(_objections_to_value(branch, result, quantity), ""):
                skipped[f"{LINE_UNITS[quantity][0]} alone, since {objection}"].append(name)
            else:
                old = getattr(branch.line, quantity)
                changes.append(Change(branch=branch, quantity=quantity, old=old, new=value))
    return Review(changes=changes, skipped=dict(skipped), unchanged=unchanged)


def _objection(branch: Branch | None, result: Result, proposed: dict[str, float], is_stale: bool) -> str:
    if branch is None:
        return "the model has no line of this name"
    if result.status not in ("healthy", "biased"):
        return f"{result.status}: {_IN_DOUBT.get(result.status, 'its result is in doubt')}"
    if is_stale:
        return "its result is stale"
    if result.estimate is None:
        return "--method paper gives no intervals to judge a change by"
    if branch.line is None:
        return f"it is no line in this model ({branch.reason})"
    reference = _reference(result)
    if _holds(branch.line, reference):
        return ""
    if _holds(branch.line, reference | proposed):
        return "the model already has the proposed values"
    return "the model's kV, R, X or B is not the reference that the result was made with"


def _may_be_meant(
    other: Branch, result: Result, proposed: dict[str, float], results: Mapping[str, Result], names: set[str]
) -> bool:
    """Circuits without IDs are numbered by their values, so an earlier correction can exchange twins."""
    assert other.line
    if own := next(iter(other.names & names), None):
        return not _holds(other.line, _reference(results[own]))
    kept = {name: value for name, value in _reference(result).items() if name not in proposed}
    return _holds(other.line, kept) and all(
        abs(getattr(other.line, name) - value) < abs(getattr(result.reference, name) - value) / 2
        for name, value in proposed.items()
    )


def _reference(result: Result) -> dict[str, float]:
    return {name: getattr(result.reference, name) for name in PI_FIELDS}


def _objections_to_value(branch: Branch, result: Result, quantity: str) -> Iterator[str]:
    assert branch.line
    # The fleet's B is the line's alone, and the model's may be net of a reactor that it does not list.
    if quantity == "b_us" and not all(map(_is_same, _reactors(branch.line), _reactors(result.reference))):
        yield "the manifest's reactors are not the model's"
    if not branch.segments and quantity not in branch.cells:
        yield "the case's own code sets it"


def _reactors(line: Line) -> list[float]:
    """In an order that does not depend on which end is the sending one."""
    return sorted((line.reactor_s_mvar, line.reactor_r_mvar))


def _holds(line: Line, values: Mapping[str, float]) -> bool:
    return all(_is_same(getattr(line, name), value) for name, value in values.items())


def _is_same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_SAME, abs_tol=1e-9)
