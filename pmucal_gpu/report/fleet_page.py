"""The page to read in the morning."""

from collections import Counter
from collections.abc import Sequence

from pmucal_gpu.common.text import listed, printable
from pmucal_gpu.network.types import NetworkSummary
from pmucal_gpu.report.brief import FleetRow
from pmucal_gpu.report.network_map import neighbourhoods, whole_network
from pmucal_gpu.report.rendering import render
from pmucal_gpu.report.words import counted

MOST_LINES_LISTED = 15
_WIDEST_NAME = 30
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
        headline=_headline(rows),
        counts=_counts(rows),
        rows=rows,
        by_name={row.name: row for row in rows},
        network=network,
        diagram=whole_network(rows),
        close_views=neighbourhoods(rows),
        dates=[row.brief.span for row in rows if row.brief.span and row.brief.span.dated],
    )


def fleet_text(rows: Sequence[FleetRow], network: NetworkSummary | None) -> str:
    """The top of the page, for a terminal or a mail."""
    urgent = [row for row in rows if row.brief.status not in ("healthy", "failed") or row.brief.changes]
    shown = urgent[:MOST_LINES_LISTED]
    width = min(max((len(row.name) for row in shown), default=0), _WIDEST_NAME)
    lines = [_headline(rows)]
    for row in shown:
        told = " ".join([row.brief.verdict, *row.brief.changes])
        lines.append(f"  {one_line(row.name):{width}}  {row.brief.status:17}  {one_line(told)}")
    if len(urgent) > len(shown):
        lines.append(f"  and {len(urgent) - len(shown):,} more.")
    if network:
        lines.append(
            f"Network: {len(network.settled):,} settled by neighbours, {len(network.left_out):,} left out, "
            f"{counted(len(network.field_checks), 'field check')} proposed."
        )
        lines += [f"  {one_line(each.message)}" for each in network.left_out if each.bus][:MOST_LINES_LISTED]
    return "\n".join(lines)


def one_line(text: str) -> str:
    return printable(text).replace("\n", " ")


def _headline(rows: Sequence[FleetRow]) -> str:
    counts = _counts(rows)
    needs = [f"{counts[need]:,} {verbs[counts[need] > 1]}" for need, verbs in _NEEDS.items() if counts[need]]
    if not needs:
        return "The line is healthy." if len(rows) == 1 else f"All {len(rows):,} lines are healthy."
    return f"Of {counted(len(rows), 'line')}, {listed(needs)}."


def _counts(rows: Sequence[FleetRow]) -> Counter[str]:
    counts: Counter[str] = Counter(row.brief.status for row in rows)
    counts["changed"] = sum(bool(row.brief.changes) for row in rows)
    counts["edits"] = sum(bool(row.brief.edits) for row in rows)
    return counts
