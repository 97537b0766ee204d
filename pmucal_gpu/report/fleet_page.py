"""The page to read in the morning, and its top for a terminal or a mail."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from pmucal_gpu.common.text import counted, listed, moment, printable
from pmucal_gpu.diagnosis.names import Names, kind_of
from pmucal_gpu.model.channels import CLOCK_ENDS, END_WORDS
from pmucal_gpu.network.types import NetworkSummary
from pmucal_gpu.report.network_map import neighbourhoods, whole_network
from pmucal_gpu.report.overview import FleetRow, end_of, instrument_of
from pmucal_gpu.report.rendering import render
from pmucal_gpu.result import DAY_S
from pmucal_gpu.store.nights import News

MOST_LINES_LISTED = 15
_MOST_NEWS_LISTED = 40
_MOST_NAMES_AN_ITEM = 6
_WIDEST_NAME = 30
_NEEDS = {
    "biased": ("has a biased instrument", "have a biased instrument"),
    "ambiguous": ("has a fault that is not located", "have a fault that is not located"),
    "model_mismatch": ("does not fit the line model", "do not fit the line model"),
    "failed": ("could not be calibrated", "could not be calibrated"),
    "stale": ("has stale data", "have stale data"),
    "insufficient_data": ("needs better data", "need better data"),
    "changed": ("changed over time", "changed over time"),
    "edits": ("has database values to correct", "have database values to correct"),
}
# The label of each kind of news, and the style that it shares with a status.
_NEWS_LABELS = {
    "new_fault": ("New fault", "biased"),
    "step": ("Step", "changed"),
    "drift": ("Drift", "changed"),
    "failed": ("Failed", "failed"),
    "stale": ("Stale", "stale"),
    "cleared": ("Cleared", "healthy"),
}


@dataclass(frozen=True)
class _Item:
    """The same news of one line or of several."""

    label: str
    style: str
    message: str
    lines: list[str]
    more: int


def fleet_page(
    title: str,
    rows: Sequence[FleetRow],
    network: NetworkSummary | None,
    news: Sequence[News] = (),
    earlier: Sequence[News] = (),
) -> bytes:
    """`rows` and `news` are in the order in which they need attention."""
    return render(
        "fleet.html",
        title=title,
        headline=_headline(rows),
        counts=_counts(rows),
        rows=rows,
        by_name={row.name: row for row in rows},
        news=_items(news),
        earlier=_items(earlier),
        trends=any(row.trend for row in rows),
        network=network,
        diagram=whole_network(rows),
        close_views=neighbourhoods(rows),
        dates=[row.overview.span for row in rows if row.overview.span and row.overview.span.dated],
        groups_of=_groups,
        date_of=_date,
        age_of=_age,
        suspect_name=_suspect_name,
        instrument_of=instrument_of,
    )


def fleet_text(rows: Sequence[FleetRow], network: NetworkSummary | None, news: Sequence[News] = ()) -> str:
    lines = []
    if items := _items(news):
        lines.append("News:")
        for item in items[:_MOST_NEWS_LISTED]:
            names = listed(item.lines + [f"{item.more:,} more"] * bool(item.more))
            lines.append(f"  {item.label:9}  {one_line(names)}: {one_line(item.message)}")
        lines += [*_rest(len(items) - _MOST_NEWS_LISTED), ""]
    elif any(row.trend for row in rows):
        lines.append("No news.")
    lines.append(_headline(rows))
    urgent = [row for row in rows if _is_urgent(row)]
    width = min(max((len(row.name) for row in urgent[:MOST_LINES_LISTED]), default=0), _WIDEST_NAME)
    for row in urgent[:MOST_LINES_LISTED]:
        date = f"{_date(row)}  " if _date(row) else ""
        lines.append(
            f"  {one_line(row.name):{width}}  {date}{row.overview.status:17}  {one_line(_told(row))}"
        )
    lines += _rest(len(urgent) - MOST_LINES_LISTED)
    if network:
        lines.append(
            f"Network: {len(network.settled):,} settled by neighbours, {len(network.left_out):,} left out, "
            f"{counted(len(network.field_checks), 'field check')} proposed."
        )
        lines += [f"  {one_line(each.message)}" for each in network.left_out if each.bus][:MOST_LINES_LISTED]
    return "\n".join(lines)


def one_line(text: str) -> str:
    return printable(text).replace("\n", " ")


def _is_urgent(row: FleetRow) -> bool:
    """A failed line with nothing else to show is listed with the errors."""
    line = row.overview
    if line.status == "failed":
        return line.last_good_status is not None
    return line.status != "healthy" or bool(line.changes) or row.stale == "lagging"


def _told(row: FleetRow) -> str:
    line = row.overview
    if line.last_good_status:
        return f"Last good result, {_age(row)}: {line.last_good_verdict}"
    return " ".join([f"Stale, {_age(row)}."] * (row.stale == "lagging") + [line.verdict, *line.changes])


def _rest(count: int) -> list[str]:
    return [f"  and {count:,} more."] if count > 0 else []


def _items(news: Sequence[News]) -> list[_Item]:
    """When a whole export stops, a thousand lines have the same to say."""
    lines = defaultdict(list)
    for item in news:
        lines[item.code, item.message].append(item.line)
    return [
        _Item(*_NEWS_LABELS[code], message, names[:_MOST_NAMES_AN_ITEM], len(names[_MOST_NAMES_AN_ITEM:]))
        for (code, message), names in lines.items()
    ]


def _date(row: FleetRow) -> str:
    """The day on which most of a day's recording lies, and the last day of a longer one."""
    span = row.overview.span
    return day_of(span.start_s, span.end_s) if span and span.dated else ""


def day_of(start_s: float, end_s: float) -> str:
    return moment(max((start_s + end_s) / 2, end_s - DAY_S / 2), True).partition(" ")[0]


def _age(row: FleetRow) -> str:
    if row.age_s is None or row.age_s < DAY_S:
        return "under a day old"
    return f"{counted(int(row.age_s // DAY_S), 'day')} old"


def _suspect_name(row: FleetRow, suspect: str) -> str:
    """As the verdict names it, without its article: "phase B VT at ELM", or "receiving clock"."""
    end = end_of(suspect)
    name = "clock" if suspect in CLOCK_ENDS else kind_of(f"{suspect}_mag").removeprefix("the ")
    bus = row.from_bus if end == "s" else row.to_bus
    return f"{name} at {Names({end: bus}).place(end)}" if bus else f"{END_WORDS[end]} {name}"


def _headline(rows: Sequence[FleetRow]) -> str:
    counts = _counts(rows)
    needs = [f"{counts[need]:,} {verbs[counts[need] > 1]}" for need, verbs in _NEEDS.items() if counts[need]]
    if not needs:
        return "The line is healthy." if len(rows) == 1 else f"All {len(rows):,} lines are healthy."
    return f"Of {counted(len(rows), 'line')}, {listed(needs)}."


def _groups(row: FleetRow) -> list[str]:
    line = row.overview
    others = {"stale": row.stale, "changed": line.changes, "edits": line.edits}
    return [line.status, *(group for group, applies in others.items() if applies)]


def _counts(rows: Sequence[FleetRow]) -> Counter[str]:
    return Counter(group for row in rows for group in _groups(row))
