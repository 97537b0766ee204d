"""A source read from end to end: choose the terminals, read them, pair them, settle units and conventions."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pmucal_gpu.checks.conventions import check_conventions
from pmucal_gpu.checks.recipes import Recipe, SpooledFrames
from pmucal_gpu.checks.units import settle_units
from pmucal_gpu.common.arrays import Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.progress import Progress
from pmucal_gpu.common.text import moment
from pmucal_gpu.io.export import Export, TerminalChooser, TerminalRows, read_terminals
from pmucal_gpu.io.layout.choice import EndRequest, both_ends, one_end
from pmucal_gpu.io.layout.detect import Layout
from pmucal_gpu.io.layout.mapping import EndMap
from pmucal_gpu.io.layout.terminals import Terminal as TerminalColumns
from pmucal_gpu.io.names import ENDS, words
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.rows import FIRST_STATUS_FLAW, FLAWS, Codes, Spool
from pmucal_gpu.io.timing.pairing import paired
from pmucal_gpu.model.channels import PHASES
from pmucal_gpu.model.line import Line
from pmucal_gpu.model.recording import (
    END_WORDS,
    FEWEST_FRAMES,
    VOLTAGES,
    FrameStore,
    Recording,
    Terminal,
    frequency_by_rate,
    require_frames,
    rows_of,
)
from pmucal_gpu.options.source import Source

_IN_MEMORY_FRAMES = 1 << 18


@dataclass(frozen=True, eq=False)
class ChosenEnds:
    """A source whose headers have been read, with a terminal chosen for each end."""

    source: Source
    exports: Sequence[Export]
    requests: Sequence[EndRequest]
    # One pass if both ends share their rows, and else one for each end.
    passes: Sequence[tuple[Export, TerminalChooser]]


def choose_ends(source: Source, exports: Sequence[Export] | None = None) -> ChosenEnds:
    """No frame is read yet. Lines that lie in the same files may share their `exports`."""
    exports, requests = exports or exports_of(source), requests_of(source)
    return ChosenEnds(source, exports, requests, _passes(exports, requests))


def read_ends(ends: ChosenEnds, line: Line, progress: Progress) -> Recording:
    source, exports, requests = ends.source, ends.exports, ends.requests
    name = " and ".join(filter(None, (source.file, source.file_r)))
    tracks = [read_terminals(export, choice, progress) for export, choice in ends.passes]
    terminals = [terminal for track in tracks for terminal in track.terminals]
    notes = Notes()
    _note_choice(terminals, requests, len(exports) == 1, notes)
    for track in tracks:
        notes.extend(track.notes)
    spool = tracks[0].spool
    if len(tracks) == 2:
        _check_pairable(name, tracks)
        spool = _sound([spool, tracks[1].spool], paired(spool, tracks[1].spool, notes), notes)
    elif not tracks[0].flawless:
        spool = _sound([spool], _flaws(spool), notes)
    _require_enough(name, spool, tracks, notes)

    with np.errstate(all="ignore"):
        recipes = settle_units(terminals, spool.sample().values, line, source.angle_unit, notes)
    store: FrameStore = SpooledFrames(spool, recipes)
    store = store.read(0, len(store)) if len(store) <= _IN_MEMORY_FRAMES else store
    stated = next(filter(None, (export.first.frequency_hz for export in exports)), None)
    frequency_hz = stated or frequency_by_rate(spool.read(0, 512).time_ns)
    recording = Recording(
        store,
        name,
        notes.dropped,
        tuple(notes.findings),
        tracks[0].dated,
        frequency_hz,
        _identities(terminals, recipes, source),
        next((recipe.rotation for recipe in recipes if len(recipe.phasor.phases) > 1), "abc"),
    )
    recording = replace(recording, findings=(*recording.findings, *_dead_phases(terminals, recording)))
    return check_conventions(recording, line, ends_apart=len(exports) == 2)


def _dead_phases(terminals: Sequence[TerminalColumns], recording: Recording) -> list[Finding]:
    return [
        Finding("dead_phase", f"The phase {phase.upper()} {kind} at {place} reads nothing but zeros.")
        for terminal, place in zip(terminals, recording.places.values(), strict=True)
        for kind, phasor in (("VT", terminal.voltage), ("CT", terminal.current))
        for phase in phasor.dead_phases
    ]


def _identities(
    terminals: Sequence[TerminalColumns], recipes: Sequence[Recipe], source: Source
) -> dict[str, Terminal]:
    files = (source.file, source.file_r or source.file)
    voltages = [recipes[row] for row in rows_of(VOLTAGES)]
    found = {
        end: Terminal(
            station=terminal.station,
            name=terminal.name,
            heading=terminal.current.headings[0],
            file=file,
            rotation=voltage.rotation if {*PHASES} <= {*voltage.phasor.phases} else "",
        )
        for end, terminal, voltage, file in zip(END_WORDS, terminals, voltages, files, strict=True)
    }
    # A name that both ends have is a bay's or a line's.
    if words(found["s"].station) == words(found["r"].station):
        return {end: replace(terminal, station="") for end, terminal in found.items()}
    return found


def exports_of(source: Source) -> list[Export]:
    names = [source.file, *filter(None, [source.file_r])]
    zones = [zone.strip() for zone in (source.time_zone or "").split(",")]
    if len(zones) > len(names):
        raise InputError(f"--time-zone takes one zone, or one for each end's file; got {source.time_zone!r}.")
    return [Export(name, source, zones[at % len(zones)]) for at, name in enumerate(names)]


def requests_of(source: Source) -> list[EndRequest]:
    maps = EndMap.read_both(Path(source.map), source.encoding) if source.map else (None, None)
    return [
        EndRequest(*request) for request in zip(ENDS, (source.sending, source.receiving), maps, strict=True)
    ]


def _passes(
    exports: Sequence[Export], requests: Sequence[EndRequest]
) -> list[tuple[Export, TerminalChooser]]:
    def alone(request: EndRequest) -> TerminalChooser:
        return lambda layout: [one_end(layout, request)]

    def one_of_both(at: int) -> TerminalChooser:
        return lambda layout: both_ends(layout, requests)[at : at + 1]

    def together(layout: Layout) -> list[TerminalColumns]:
        ends = both_ends(layout, requests)
        return (
            ends if (ends[0].time, ends[0].key) == (ends[1].time, ends[1].key) and not layout.is_long else []
        )

    if len(exports) == 1:
        choices = [together] if together(exports[0].first) else [one_of_both(0), one_of_both(1)]
        return [(exports[0], choice) for choice in choices]
    sending, receiving = (
        one_end(export.first, request) for export, request in zip(exports, requests, strict=True)
    )
    if exports[0].paths[0].samefile(exports[1].paths[0]) and sending == receiving:
        raise InputError(
            f"{exports[0].name}: is given for both ends. A line needs a different terminal at each."
        )
    return [(export, alone(request)) for export, request in zip(exports, requests, strict=True)]


def _note_choice(
    terminals: Sequence[TerminalColumns], requests: Sequence[EndRequest], one_file: bool, notes: Notes
) -> None:
    asked = [words(request.name or request.end) for request in requests]
    if one_file and asked != [words(terminal.name) for terminal in terminals]:
        notes.add(
            "ends",
            f"The sending end is {terminals[0].name!r}, and the receiving end {terminals[1].name!r}.",
        )
    for terminal in terminals:
        if terminal.voltage.name != terminal.current.name:
            voltage, current = terminal.voltage.headings[0], terminal.current.headings[0]
            notes.add(
                "voltage_choice", f"The voltage {voltage!r} was taken to go with the current {current!r}."
            )


def _check_pairable(name: str, tracks: Sequence[TerminalRows]) -> None:
    if all(len(track.spool) for track in tracks) and tracks[0].dated != tracks[1].dated:
        raise InputError(
            f"{name}: one end's stamps have a date and the other's have none, so they cannot be paired."
        )
    if (grain := max(track.grain_ns for track in tracks)) > 1.01e9:
        raise InputError(
            f"{name}: the time stamps go in steps of {grain / 1e9:.4g} s, too coarse to pair the ends by. "
            "A spreadsheet or a 32-bit float rounds them so: export the data again with full stamps."
        )


def _flaws(spool: Spool) -> Iterator[tuple[Codes, list[Integers]]]:
    start = 0
    for rows in spool.chunks():
        yield rows.flaw, [np.arange(start, start := start + len(rows))]


def _sound(spools: Sequence[Spool], parts: Iterable[tuple[Codes, list[Integers]]], notes: Notes) -> Spool:
    """The spools side by side. Each part gives some frames' flaws, and their positions in each spool."""
    sound = Spool(sum(spool.width for spool in spools))
    for flaw, positions in parts:
        for reason, count in zip(FLAWS, np.bincount(flaw[flaw > 0]), strict=False):
            notes.drop(reason, count)
        sound.refer_to(spools, [own[flaw == 0] for own in positions])
    return sound


def _require_enough(name: str, spool: Spool, tracks: Sequence[TerminalRows], notes: Notes) -> None:
    flagged = {reason: count for reason in FLAWS[FIRST_STATUS_FLAW:] if (count := notes.dropped[reason])}
    reasons = ", ".join(
        f"{count:,} {reason.removeprefix('status_').replace('_', ' ')}" for reason, count in flagged.items()
    )
    way_out = "If that column is not a quality flag, --ignore-status turns the filter off."
    if len(spool) >= FEWEST_FRAMES:
        if sum(flagged.values()) > len(spool):
            notes.add(
                "status_filter", f"The status column rules out most frames ({reasons}). {way_out}", "warning"
            )
        return
    if flagged:
        how_read = [f.message for f in notes.findings if f.code in ("status_base", "flag_polarity")]
        fact = f"{name}: the status column rules out every frame, or nearly ({reasons})."
        raise InputError(" ".join([fact, *how_read, way_out]))
    if (
        len(tracks) == 2
        and all(len(track.spool) >= FEWEST_FRAMES for track in tracks)
        and not notes.dropped["missing"]
    ):
        raise InputError(
            f"{name}: the ends have no frames in common. The sending end runs {_span(tracks[0])}, the "
            f"receiving end {_span(tracks[1])}. If their clocks differ, say how with --time-zone "
            "ZONE,ZONE_R or --date-order."
        )
    for track in tracks:
        headings = [
            h for terminal in track.terminals for h in terminal.voltage.headings + terminal.current.headings
        ]
        blank = np.isnan(track.spool.sample().values).all(axis=0)
        if len(track.spool) and blank.any():
            raise InputError(f"{name}: the column {headings[int(blank.argmax())]!r} holds no numbers.")
    require_frames(name, len(spool), notes.dropped)


def _span(track: TerminalRows) -> str:
    first, last = (track.spool.read(at, at + 1).time_ns[0] / 1e9 for at in (0, len(track.spool) - 1))
    return f"from {moment(first, track.dated)} to {moment(last, track.dated)}"
