"""The page to read in the morning."""

from collections import Counter
from collections.abc import Sequence

from pmucal_gpu.network.types import NetworkSummary
from pmucal_gpu.report.brief import FleetRow
from pmucal_gpu.report.network_map import network_diagrams
from pmucal_gpu.report.rendering import render
from pmucal_gpu.text import listed

_NEEDS = {
    "biased": ("has a biased instrument", "have a biased instrument"),
    "ambiguous": ("has a fault that is not located", "have a fault that is not located"),
    "model_mismatch": ("does not fit the line model", "do not fit the line model"),
    "failed": ("could not be calibrated", "could not be calibrated"),
    "insufficient_data": ("needs better data", "need better data"),
    "changed": ("changed over time", "changed over time"),
    "edits": ("has database values to correct", "have database values to correct"),
}


def fleet_page(title: str, rows: Sequence[FleetRow], network: NetworkSummary | None) -> bytes:
    """`rows` are in the order in which they need attention."""
    return render(
        "fleet.html",
        title=title,
        headline=headline(rows),
        counts=_counts(rows),
        rows=rows,
        by_name={row.name: row for row in rows},
        network=network,
        diagrams=network_diagrams(rows),
    )


def headline(rows: Sequence[FleetRow]) -> str:
    counts = _counts(rows)
    needs = [f"{counts[need]:,} {verbs[counts[need] > 1]}" for need, verbs in _NEEDS.items() if counts[need]]
    if not needs:
        return "The line is healthy." if len(rows) == 1 else f"All {len(rows):,} lines are healthy."
    return f"Of {len(rows):,} line{'s' * (len(rows) > 1)}, {listed(needs)}."


def _counts(rows: Sequence[FleetRow]) -> Counter[str]:
    counts: Counter[str] = Counter(row.brief.status for row in rows)
    counts["changed"] = sum(bool(row.brief.changes) for row in rows)
    counts["edits"] = sum(bool(row.brief.edits) for row in rows)
    return counts
