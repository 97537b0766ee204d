"""What the reader sees in an export, with no line to go by."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pmucal_gpu.checks.matching import Glimpse, Match, matches
from pmucal_gpu.checks.misfit import middle, usual_level
from pmucal_gpu.checks.reading import exports_of, wishes_of
from pmucal_gpu.checks.recipes import Recipe
from pmucal_gpu.checks.units import first_recipes, voltage_unit
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.io.layout.choice import Wish, named_terminal, no_terminals
from pmucal_gpu.io.layout.detect import Layout
from pmucal_gpu.io.layout.terminals import Terminal
from pmucal_gpu.io.rows import FLAWS, UNREADABLE
from pmucal_gpu.io.timing.pairing import period_ns
from pmucal_gpu.io.track import Choice, Export, Track, read_track
from pmucal_gpu.options.source import Source

_GLIMPSE_FRAMES = 2048
_MOST_GAPS = 5


@dataclass(frozen=True, kw_only=True)
class Channel:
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
    # Which of the command's files it is in.
    file: int
    voltage: Channel
    current: Channel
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
    exports, wishes = exports_of(source), wishes_of(source)
    files, views, glimpses = [], [], []
    for at, export in enumerate(exports):
        choices = _choices(export.first, wishes if len(exports) == 1 else wishes[at : at + 1])
        whole = read_track(export, choices[0], progress) if choices else None
        files.append(_file_view(export, whole))
        for done, choice in enumerate(choices):
            track = whole if whole and not done else read_track(export, choice, no_progress, _GLIMPSE_FRAMES)
            view, glimpse = _terminal_view(track, at, source)
            views.append(view)
            glimpses.append(glimpse)
            progress("Reading terminals", done + 1, len(choices))
    with np.errstate(all="ignore"):
        lines = [
            m
            for m in matches(glimpses)
            if len(files) == 1 or views[m.sending].file != views[m.receiving].file
        ]
    return Inspection(files=tuple(files), terminals=tuple(views), lines=tuple(lines))


def _choices(first: Layout, wishes: Sequence[Wish]) -> list[Choice]:
    """The terminals that the user chose, if all ends were; else those and every other."""

    def stated(wish: Wish) -> Choice:
        return lambda layout: [
            wish.completed(terminal, layout) for terminal in [wish.stated(layout)] if terminal
        ]

    def found(terminal: Terminal) -> Choice:
        return lambda layout: [
            wishes[0].timed(
                terminal if layout is first else named_terminal(layout, terminal.name, "this set"), layout
            )
        ]

    chosen = [stated(wish) for wish in wishes if wish.stated(first)]
    taken = [(t.key, t.current.columns) for choice in chosen for t in choice(first)]
    rest = first.terminals() if len(chosen) < len(wishes) else []
    return chosen + [found(t) for t in rest if (t.key, t.current.columns) not in taken]


def _file_view(export: Export, track: Track | None) -> FileView:
    layout = export.first
    stacked = layout.key_column is not None and not layout.is_long and len(layout.keys) > 1
    problems = tuple(layout.assembly.problems.values())
    return FileView(
        name=export.name,
        files=len(export.paths),
        format=layout.table.format,
        layout="long" if layout.is_long else "stacked" if stacked else "wide",
        columns=tuple(column.name for column in layout.columns),
        frequency_hz=layout.frequency_hz,
        timing=_timing(track) if track and len(track.spool) else None,
        problems=problems
        if track or problems
        else (str(no_terminals(layout)).partition(": ")[2].split(". Name")[0],),
        findings=tuple(track.notes.findings) if track else (),
    )


def _timing(track: Track) -> Timing:
    spool = track.spool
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
        dated=track.dated,
        gaps=gaps,
        missing_s=missing_ns / 1e9,
        longest_gaps=tuple(longest),
        dropped=dropped | track.notes.dropped,
    )


def _terminal_view(track: Track, file: int, source: Source) -> tuple[TerminalView, Glimpse]:
    terminal, first = track.terminals[0], track.spool.read(0, _GLIMPSE_FRAMES)
    # The status word may rule out every frame, and the readings are still worth showing.
    rows = first[first.flaw == 0 if not first.flaw.all() else first.flaw > UNREADABLE]
    with np.errstate(all="ignore"):
        recipes = first_recipes([terminal], rows.values, None, source.angle_unit)
        unit = voltage_unit(replace(recipes[0], sizes=(1.0,) * len(recipes[0].sizes)), rows.values, None)
        voltage, current = (recipe.apply(rows.values) for recipe in recipes)
    view = TerminalView(
        name=terminal.name,
        file=file,
        voltage=_channel(recipes[0], unit, usual_level(np.abs(voltage)) / (1 if unit == "pu" else 1e3)),
        current=_channel(recipes[1], "pu" if unit == "pu" else "A", usual_level(np.abs(current))),
        mw=3e-6 * middle((voltage * current.conj()).real) if len(rows) else 0.0,
        has_status=bool(terminal.status),
        usable_share=float(np.mean(first.flaw == 0)) if len(first) else 0.0,
    )
    live = (np.abs(voltage) > 0) & (unit != "pu")
    return view, Glimpse(rows.time_ns[live], voltage[live], current[live])


def _channel(recipe: Recipe, inferred: str, level: float) -> Channel:
    phasor = recipe.phasor
    return Channel(
        columns=phasor.headings,
        phases=phasor.phases,
        unit=phasor.units[0] or inferred,
        unit_stated=bool(phasor.units[0]),
        angle_unit="".join(recipe.angle_units[:1]),
        angle_unit_stated=recipe.angle_units[:1] == phasor.units[1:2],
        level=level,
    )
