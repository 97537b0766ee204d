"""What the reader sees in an export, with no line to go by."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmucal_gpu.checks.matching import FirstFrames, Match, matches
from pmucal_gpu.checks.misfit import middle, usual_level
from pmucal_gpu.checks.reading import exports_of, requests_of
from pmucal_gpu.checks.recipes import Recipe
from pmucal_gpu.checks.units import first_recipes, voltage_unit
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.io.export import Export, TerminalChooser, TerminalRows, read_terminals
from pmucal_gpu.io.layout.choice import EndRequest, named_terminal, why_no_terminals
from pmucal_gpu.io.layout.detect import Layout
from pmucal_gpu.io.layout.terminals import Terminal
from pmucal_gpu.io.rows import FLAWS, UNREADABLE, Rows
from pmucal_gpu.model.recording import period_ns
from pmucal_gpu.options.source import Source

_FIRST_FRAMES = 2048
_MOST_GAPS = 5

# Each export, with a way to choose each of its terminals.
Plan = list[tuple[Export, list[TerminalChooser]]]


@dataclass(frozen=True, kw_only=True)
class PhasorView:
    """A voltage or a current. A unit is `stated` if the file or the map gives it, and else inferred."""

    columns: tuple[str, ...]
    phases: tuple[str, ...]
    unit: str
    unit_stated: bool
    # Empty for real and imaginary parts.
    angle_unit: str
    angle_unit_stated: bool
    # The usual magnitude, in kV or A.
    level: float


@dataclass(frozen=True, kw_only=True)
class TerminalView:
    name: str
    station: str
    # Which of the command's files it is in.
    file: int
    voltage: PhasorView
    current: PhasorView | None
    # Into the line, for three phases.
    mw: float
    has_status: bool
    usable_share: float


@dataclass(frozen=True, kw_only=True)
class Timing:
    frames: int
    rate_hz: float
    start_s: float
    end_s: float
    dated: bool
    gaps: int
    missing_s: float
    # Where each of the longest gaps starts, and how long it is, in seconds.
    longest_gaps: tuple[tuple[float, float], ...]
    dropped: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class FileView:
    """`timing` is that of the first terminal. `columns` are a long table's signals."""

    name: str
    files: int
    format: str
    layout: str
    columns: tuple[str, ...]
    frequency_hz: float | None
    timing: Timing | None
    problems: tuple[str, ...]
    findings: tuple[Finding, ...]


@dataclass(frozen=True, kw_only=True)
class Inspection:
    files: tuple[FileView, ...]
    terminals: tuple[TerminalView, ...]
    lines: tuple[Match, ...]


def inspect_source(source: Source, progress: Progress = no_progress) -> Inspection:
    plan = _plan(source)
    files = [
        _file_view(export, read_terminals(export, choices[0], progress) if choices else None)
        for export, choices in plan
    ]
    found = list(_first_frames(plan, progress))
    views, frames = [view for view, _ in found], [first for _, first in found]
    with np.errstate(all="ignore"):
        lines = [
            m
            for m in matches(frames, progress)
            if len(files) == 1 or views[m.sending].file != views[m.receiving].file
        ]
    return Inspection(files=tuple(files), terminals=tuple(views), lines=tuple(lines))


def first_frames(source: Source) -> list[tuple[TerminalView, FirstFrames]]:
    """Every terminal in the files' order, without reading any file to its end."""
    return list(_first_frames(_plan(source), no_progress))


def _plan(source: Source) -> Plan:
    exports, requests = exports_of(source), requests_of(source)
    return [
        (export, _choices(export.first, requests if len(exports) == 1 else requests[at : at + 1]))
        for at, export in enumerate(exports)
    ]


def _first_frames(plan: Plan, progress: Progress) -> Iterator[tuple[TerminalView, FirstFrames]]:
    for file, (export, choices) in enumerate(plan):
        reads: list[tuple[Terminal, Rows]] = []
        for start, choice in _beginnings(export, choices):
            progress("Reading terminals", len(reads), len(choices))
            read = read_terminals(start, choice, no_progress, _FIRST_FRAMES)
            reads.append((read.terminals[0], read.spool.read(0, _FIRST_FRAMES)))
        # Small angles pass for radians, unless most other terminals show that the file is in degrees.
        turned = sum(t.voltage.polar and np.any(np.abs(rows.values[:, 1::2]) > 6.3) for t, rows in reads)
        angle_unit = export.source.angle_unit or ("deg" if 2 * turned > len(reads) > 2 else None)
        yield from (_terminal_view(terminal, rows, file, angle_unit) for terminal, rows in reads)


def _choices(first: Layout, requests: Sequence[EndRequest]) -> list[TerminalChooser]:
    """The terminals that the user chose, if all ends were; else those and every other."""

    def stated(request: EndRequest) -> TerminalChooser:
        return lambda layout: [request.completed(own, layout) for own in [request.stated(layout)] if own]

    def found(terminal: Terminal) -> TerminalChooser:
        def choose(layout: Layout) -> list[Terminal]:
            alike = layout is first or terminal.current is terminal.voltage
            return [
                requests[0].timed(
                    terminal if alike else named_terminal(layout, terminal.name, "this set"), layout
                )
            ]

        return choose

    chosen = [stated(request) for request in requests if request.stated(first)]
    taken = [(t.key, t.current.columns) for choice in chosen for t in choice(first)]
    rest = first.terminals() if len(chosen) < len(requests) else []
    if not first.is_long:
        # A voltage is read in place of the current that it lacks.
        rest += [Terminal(voltage.name, voltage, voltage) for voltage in first.found.lone_voltages]
    return chosen + [found(t) for t in rest if (t.key, t.current.columns) not in taken]


def _fixed(terminals: Sequence[Terminal], _: Layout) -> Sequence[Terminal]:
    return terminals


def _beginnings(
    export: Export, choices: Sequence[TerminalChooser]
) -> Iterator[tuple[Export, TerminalChooser]]:
    """Many terminals that share their time columns are parsed at once, and not once for each."""
    terminals = [terminal for choice in choices for terminal in choice(export.first)]
    if len(terminals) <= 2 or len({terminal.time for terminal in terminals}) > 1:
        return ((export, choice) for choice in choices)
    starts = zip(export.beginnings(terminals, _FIRST_FRAMES), terminals, strict=True)
    return ((start, partial(_fixed, [terminal])) for start, terminal in starts)


def _file_view(export: Export, read: TerminalRows | None) -> FileView:
    layout = export.first
    stacked = layout.key_column is not None and not layout.is_long and len(layout.keys) > 1
    problems = tuple(layout.found.problems.values())
    explained = (read or problems) and not layout.found.lone_voltages
    return FileView(
        name=export.name,
        files=len(export.paths),
        format=layout.table.format,
        layout="long" if layout.is_long else "stacked" if stacked else "wide",
        columns=tuple(column.name for column in layout.columns),
        frequency_hz=layout.frequency_hz,
        timing=_timing(read) if read and len(read.spool) else None,
        problems=problems if explained else (why_no_terminals(layout),),
        findings=tuple((read.notes if read else layout.table.notes).findings),
    )


def _timing(read: TerminalRows) -> Timing:
    spool = read.spool
    period = period_ns(spool.read(0, 1 << 15).time_ns)
    first = last = int(spool.read(0, 1).time_ns[0])
    gaps, missing_ns, flaws = 0, 0.0, np.zeros(len(FLAWS), int)
    longest: list[tuple[float, float]] = []
    for rows in spool.chunks():
        steps = np.diff(rows.time_ns, prepend=last)
        at = np.flatnonzero(steps > 1.6 * period)
        gaps, missing_ns = gaps + len(at), missing_ns + float((steps[at] - period).sum())
        found = zip(
            ((rows.time_ns - steps)[at] / 1e9).tolist(), ((steps[at] - period) / 1e9).tolist(), strict=True
        )
        longest = heapq.nlargest(_MOST_GAPS, [*longest, *found], key=lambda gap: gap[1])
        flaws += np.bincount(rows.flaw, minlength=len(FLAWS))
        last = int(rows.time_ns[-1])
    dropped = {reason: int(count) for reason, count in zip(FLAWS[1:], flaws[1:], strict=True) if count}
    return Timing(
        frames=len(spool),
        rate_hz=float(f"{1e9 / period:.3g}") if period else 0.0,
        start_s=first / 1e9,
        end_s=last / 1e9,
        dated=read.dated,
        gaps=gaps,
        missing_s=missing_ns / 1e9,
        longest_gaps=tuple(longest),
        dropped=dropped | read.notes.dropped,
    )


def _terminal_view(
    terminal: Terminal, first: Rows, file: int, angle_unit: str | None
) -> tuple[TerminalView, FirstFrames]:
    # The status word may rule out every frame, and the readings are still worth showing.
    rows = first[first.flaw == 0 if not first.flaw.all() else first.flaw > UNREADABLE]
    with np.errstate(all="ignore"):
        recipes = first_recipes([terminal], rows.values, None, angle_unit)
        unit = voltage_unit(replace(recipes[0], sizes=(1.0,) * len(recipes[0].sizes)), rows.values, None)
        voltage, current = (recipe.apply(rows.values) for recipe in recipes)
    lone = terminal.current is terminal.voltage
    view = TerminalView(
        name=terminal.name,
        station=terminal.station,
        file=file,
        voltage=_phasor_view(recipes[0], unit, usual_level(np.abs(voltage)) / (1 if unit == "pu" else 1e3)),
        current=None
        if lone
        else _phasor_view(recipes[1], "pu" if unit == "pu" else "A", usual_level(np.abs(current))),
        mw=3e-6 * middle((voltage * current.conj()).real) if len(rows) and not lone else 0.0,
        has_status=bool(terminal.status),
        usable_share=float(np.mean(first.flaw == 0)) if len(first) else 0.0,
    )
    live = (np.abs(voltage) > 0) & (unit != "pu" and not lone)
    return view, FirstFrames(rows.time_ns[live], voltage[live], current[live])


def _phasor_view(recipe: Recipe, inferred: str, level: float) -> PhasorView:
    phasor = recipe.phasor
    return PhasorView(
        columns=phasor.headings,
        phases=phasor.phases,
        unit=phasor.units[0] or inferred,
        unit_stated=bool(phasor.units[0]),
        angle_unit="".join(recipe.angle_units[:1]),
        angle_unit_stated=recipe.angle_units[:1] == phasor.units[1:2],
        level=level,
    )
