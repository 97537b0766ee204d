"""A bench as a table, CSV or JSON."""

import csv
import io
import json
from dataclasses import asdict, fields

from rich import box
from rich.console import Console
from rich.table import Table

from pmucal_gpu.common.text import printable
from pmucal_gpu.report.terminal import print_trimmed
from pmucal_gpu.scan.bench.sweep import BASELINE, Bench, Row

_BASELINE_NAMES = {"written-out": "E′ written out", "dbscan": "DBSCAN a column"}


def as_json(bench: Bench) -> str:
    return json.dumps({"format": 1, **asdict(bench)}, indent=2, allow_nan=False) + "\n"


def as_csv(bench: Bench) -> str:
    """The hardware stands in every row, so that files from several machines can be joined."""
    context = {"frames": bench.frames} | {name: bench.machine[name] for name in ("cpu", "threads", "gpu")}
    text = io.StringIO()
    writer = csv.DictWriter(text, [*(field.name for field in fields(Row)), *context], lineterminator="\n")
    writer.writeheader()
    writer.writerows(asdict(row) | context for row in bench.rows)
    return text.getvalue()


def method_name(row: Row) -> str:
    return _BASELINE_NAMES[row.search] if row.backend == BASELINE else f"{row.backend} {row.search}"


def print_bench(bench: Bench) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.print(
        f"Line: {printable(bench.line)}; {bench.frames:,} frames, alpha {bench.alpha:g}, "
        f"tolerance {bench.tolerance:g}."
    )
    console.print("Machine: " + "; ".join(f"{name} {value}" for name, value in bench.machine.items()) + ".")
    for name, reason in bench.unavailable.items():
        console.print(f"Not measured: {name}, because {printable(reason)}.")
    print_trimmed(console, _speeds(bench))
    print_trimmed(console, _answers(bench))


def _speeds(bench: Bench) -> Table:
    table = _table(f"Speed: median of {bench.runs} after a warm-up", "Grid", "Method")
    for heading in ("Seconds", "Spread", "Nodes/s", "× E′", "Peak MB"):
        table.add_column(heading, justify="right")
    table.caption = (
        "(Seconds): an estimate, past --limit-s and not run. Spread: slowest less fastest run. "
        "A pruned search counts the nodes that it rules out. Peak: the search's own memory"
        + (", host + GPU." if any(r.gpu_peak_mb for r in bench.rows) else ".")
    )
    for row, after in zip(bench.rows, [*bench.rows[1:], None], strict=True):
        grid = f"{row.grid}³" if row.grid else "sample"
        table.add_row(
            grid, method_name(row), *_costs(row), end_section=bool(after and after.grid != row.grid)
        )
    return table


def _costs(row: Row) -> list[str]:
    if row.seconds is None:
        return [f"({row.estimated_s:.2g})" if row.estimated_s else row.note]
    spread = ((row.slowest_s or 0) - (row.fastest_s or 0)) / row.seconds
    times = row.times_baseline or 0
    return [
        f"{row.seconds:.3g}",
        f"{spread:.0%}",
        f"{row.nodes_per_second:.2e}",
        f"{times:,.0f}" if 10 <= times < 1e6 else f"{times:.2g}",
        f"{row.peak_mb:.1f}" + ("" if row.gpu_peak_mb is None else f" + {row.gpu_peak_mb:.1f}"),
    ]


def _answers(bench: Bench) -> Table:
    table = _table("How the best node converges", "Grid")
    for heading in ("Inliers", "eps", "R %", "X %", "B %", "Methods that chose it"):
        table.add_column(heading, justify="right")
    answered = [row for row in bench.rows if row.node is not None]
    for (grid, node), row in {(row.grid, row.node): row for row in answered}.items():
        nodes = [other.node for other in answered if other.grid == grid]
        errors = (f"{error:+z.3f}" for error in (row.r_error_pct, row.x_error_pct, row.b_error_pct))
        table.add_row(
            f"{grid}³", str(row.inliers), f"{row.eps:.2e}", *errors, f"{nodes.count(node)} of {len(nodes)}"
        )
    return table


def _table(title: str, *headings: str) -> Table:
    return Table(
        *headings,
        title=f"\n{title}",
        title_justify="left",
        caption_justify="left",
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        collapse_padding=True,
    )
