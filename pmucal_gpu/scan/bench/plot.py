"""Run time and the answer, against resolution."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmucal_gpu.scan.bench.output import method_name
from pmucal_gpu.scan.bench.sweep import BASELINE, Bench

_COLOURS = {"cuda": "#009e73", "numba": "#0072b2", "numpy": "#d55e00", BASELINE: "#777777"}
_STYLES = {"exhaustive": "o-", "pruned": "s--", "dense": "^:", "written-out": "-", "dbscan": "-."}


def draw_bench(bench: Bench, path: Path, file_format: str) -> None:
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    panels = figure.subplot_mosaic([["time", "line"], ["time", "eps"]], width_ratios=[3, 2])
    _draw_times(panels["time"], bench)
    _draw_answers(panels["line"], panels["eps"], bench)
    for panel in panels.values():
        panel.set_xscale("log")
        panel.grid(alpha=0.3)
    machine = bench.machine
    title = f"{machine['cpu']}, {machine['threads']} threads; GPU: {machine['gpu']}; {bench.frames:,} frames"
    figure.suptitle(title, fontsize=10, parse_math=False)
    figure.savefig(path, format=file_format, dpi=120)


def _draw_times(panel: Axes, bench: Bench) -> None:
    grids = sorted({row.grid for row in bench.rows if row.grid})
    for first in {method_name(row): row for row in bench.rows if row.seconds}.values():
        name, style, colour = method_name(first), _STYLES[first.search], _COLOURS[first.backend]
        if first.backend == BASELINE:
            seconds = [grid**3 / (first.nodes_per_second or 1) for grid in grids]
            panel.plot(
                grids, seconds, style, color=colour, linewidth=1, label=f"{name}, scaled from a sample"
            )
            continue
        points = [
            (row.grid or 0, row.seconds, row.fastest_s or 0, row.slowest_s or 0)
            for row in bench.rows
            if method_name(row) == name and row.seconds
        ]
        across, median, fastest, slowest = zip(*points, strict=True)
        panel.plot(across, median, style, color=colour, markersize=4, label=name)
        panel.vlines(across, fastest, slowest, color=colour)
    panel.set(yscale="log", xlabel="Nodes on each axis", ylabel="Seconds", title="Time of the search")
    panel.legend(fontsize=9)


def _draw_answers(line: Axes, eps: Axes, bench: Bench) -> None:
    rows = {row.grid: row for row in bench.rows if row.grid and row.node is not None}
    for axis, marker in zip("rxb", "os^", strict=True):
        errors = [getattr(row, f"{axis}_error_pct") for row in rows.values()]
        line.plot(list(rows), errors, marker=marker, markersize=4, label=axis.upper())
    line.set(ylabel="Line error, %", title="The best node")
    line.legend(fontsize=9, ncols=3)
    gaps = {grid: row.eps for grid, row in rows.items() if row.eps}
    eps.plot(list(gaps), list(gaps.values()), "o-", color="black", markersize=4)
    for grid, gap in gaps.items():
        eps.annotate(str(rows[grid].inliers), (grid, gap), xytext=(4, 5), textcoords="offset points")
    eps.set(
        yscale="log" if gaps else "linear", xlabel="Nodes on each axis", ylabel="eps, marked with its inliers"
    )
    eps.margins(y=0.2)
