"""A capture as a table: for each station its quality flags and its phasors, after the time of its stream."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.captures.configuration import Channel, Configuration
from pmucal_gpu.io.captures.framing import CFG_3, Bytes
from pmucal_gpu.io.captures.readings import phasor, status_words, time_qualities, times_ns
from pmucal_gpu.io.captures.stations import Reporter, read_stations
from pmucal_gpu.io.captures.stream import Run, Shelf
from pmucal_gpu.io.formats.table import SAMPLE_ROWS, Block, Column, Table, as_text
from pmucal_gpu.io.names import STATUS, TIME, TIME_QUALITY, Signal, channel_signal
from pmucal_gpu.io.notes import Notes

_BLOCK_BYTES = 1 << 20
_PARTS = {True: {"mag": "magnitude", "ang": "angle"}, False: {"re": "real", "im": "imaginary"}}
# A channel's name and quantity, and which of the station's channels with these it is.
_Key = tuple[str, str, int]


@dataclass(frozen=True, eq=False)
class _Phasor:
    """One channel, under whichever configuration."""

    polar: bool
    positions: dict[Configuration, int] = field(default_factory=dict)


@dataclass(frozen=True)
class _Origin:
    """Where a column's cells come from: a time has only runs, and the rest either a phasor or a flag."""

    runs: tuple[Run, ...]
    reporter: Reporter | None = None
    phasor: _Phasor | None = None
    part: int = 0
    flag: str = ""


class CaptureTable(Table):
    """A row is a data frame, so one pass reads the columns of one stream."""

    row_word = "frame"

    def __init__(self, path: Path, kind: str) -> None:
        self.format = f"C37.118.2 {kind}"
        self._shelf, notes = Shelf(), Notes()
        reporters = read_stations(path, kind, self._shelf, notes)
        together: dict[tuple[Run, ...], list[Reporter]] = defaultdict(list)
        for reporter in reporters:
            together[tuple(reporter.runs())].append(reporter)
            _note_unapplied_scales(reporter, notes)
        described: list[tuple[Column, _Origin]] = []
        for runs, members in together.items():
            name = "time" if len(together) == 1 else f"{members[0].name} time"
            described.append((Column(name, signal=Signal("", TIME)), _Origin(runs)))
            described += [pair for reporter in members for pair in _columns(reporter, runs)]
        super().__init__(path, [column for column, _ in described])
        self._origins, self.notes = [origin for _, origin in described], notes
        nominal = {form.frequency_hz for reporter in reporters for form in reporter.forms.values()}
        self.frequency_hz = nominal.pop() if len(nominal) == 1 else None

    def sample(self, column: int) -> list[str]:
        configuration, frames = next(self._batches(self._origins[column].runs, SAMPLE_ROWS))
        return as_text(self._cells([column], configuration, frames)[column]).fill_null("").to_list()

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        columns = sorted({*numbers, *others})
        origins = [self._origins[column] for column in columns]
        streams = {stream for origin in origins if origin.reporter for stream in origin.reporter.streams}
        self.notes.dropped = sum((stream.dropped for stream in streams), Counter())
        runs = origins[0].runs
        if apart := [at for at in columns if self._origins[at].runs is not runs]:
            raise InputError(
                f"{self.path}: {self.columns[columns[0]].name!r} and {self.columns[apart[0]].name!r} do not "
                "come in the same frames. One end's time, voltage and current must be of one stream."
            )
        done, total = 0, sum(run.count for run in runs)
        for configuration, frames in self._batches(runs):
            yield Block(self._cells(columns, configuration, frames), done + 1, (done + len(frames)) / total)
            done += len(frames)

    def _batches(self, runs: Sequence[Run], most: int = 2**63) -> Iterator[tuple[Configuration, Bytes]]:
        """Runs joined while they are small and of one configuration. `most` frames end a batch."""
        parts: list[Bytes] = []
        count = 0
        for run, following in zip(runs, [*runs[1:], None], strict=True):
            assert run.configuration
            parts.append(self._shelf.frames(run, most - count))
            count += len(parts[-1])
            full = count >= most or count * run.frame_bytes >= _BLOCK_BYTES
            if full or not following or following.configuration != run.configuration:
                yield run.configuration, parts[0] if len(parts) == 1 else np.concatenate(parts)
                parts, count = [], 0

    def _cells(
        self, columns: Sequence[int], configuration: Configuration, frames: Bytes
    ) -> dict[int, pl.Series]:
        cells, pairs = {}, {}
        for column in columns:
            origin = self._origins[column]
            if not origin.reporter:
                time_ns, known = times_ns(frames, configuration.time_base)
                stamps = pl.Series(time_ns).scatter(np.flatnonzero(~known), None)
                cells[column] = stamps.cast(pl.Datetime("ns", "UTC"))
                continue
            station, source = origin.reporter.forms[configuration], origin.phasor
            if source and configuration not in source.positions:
                cells[column] = pl.Series(np.full(len(frames), np.nan))
            elif source:
                if source not in pairs:
                    pairs[source] = phasor(frames, station, source.positions[configuration], source.polar)
                cells[column] = pl.Series(pairs[source][origin.part])
            else:
                flags = status_words(frames, station) if origin.flag == STATUS else time_qualities(frames)
                cells[column] = pl.Series(flags)
        return cells


def _columns(reporter: Reporter, runs: tuple[Run, ...]) -> Iterator[tuple[Column, _Origin]]:
    """A channel keeps its columns by its name, wherever a new configuration moves it."""
    phasors: dict[_Key, _Phasor] = {}
    channels: dict[_Key, Channel] = {}
    for configuration, station in reporter.forms.items():
        seen: Counter[tuple[str, str]] = Counter()
        for position, channel in enumerate(station.channels):
            seen[channel.name, channel.quantity] += 1
            key: _Key = channel.name, channel.quantity, seen[channel.name, channel.quantity]
            phasors.setdefault(key, _Phasor(station.polar)).positions[configuration] = position
            if channel.phase or key not in channels:
                channels[key] = channel
    name = reporter.name
    for flag, word in ((STATUS, "status"), (TIME_QUALITY, "time quality")):
        yield (
            Column(f"{name} {word}", signal=Signal("", flag, station=name)),
            _Origin(runs, reporter, flag=flag),
        )
    labels: Counter[str] = Counter()
    for key, channel in channels.items():
        label = channel.name or channel.quantity.upper()
        labels[label] += 1
        heading = f"{name}:{label}" + (f" #{labels[label]}" if labels[label] > 1 else "")
        for at, (part, word) in enumerate(_PARTS[phasors[key].polar].items()):
            unit = "rad" if part == "ang" else "V" if channel.quantity == "v" else "A"
            signal = channel_signal(name, label, channel.quantity, part, unit, channel.phase)
            yield Column(f"{heading} {word}", signal=signal), _Origin(runs, reporter, phasors[key], at)


def _note_unapplied_scales(reporter: Reporter, notes: Notes) -> None:
    """Under CFG-2 a float's scale is a leftover. Under CFG-3 a device may have meant it."""
    if any(
        channel.scale not in (0, 1) or channel.offset_rad
        for configuration, station in reporter.forms.items()
        if configuration.kind == CFG_3 and station.floating
        for channel in station.channels
    ):
        message = (
            f"{reporter.name!r} sends floats, and its CFG-3 states a scale or an angle offset for them. "
            "Floats are taken as final, so these are not applied. A bias of just that size would be no fault."
        )
        notes.add("unapplied_scale", message, "warning")
