"""COMTRADE records in the phasor schema.

The `comtrade` package reads the configuration. It would hold all the samples in memory, so they stream here.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.decoding import read_text, reading
from pmucal_gpu.io.files import comtrade_samples
from pmucal_gpu.io.formats.comtrade_config import (
    Configuration,
    analog_columns,
    digital_columns,
    read_configuration,
)
from pmucal_gpu.io.formats.delimited import LineParser
from pmucal_gpu.io.formats.table import SAMPLE_ROWS, Block, Column, Table, to_floats
from pmucal_gpu.io.names import TIME, Signal
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.options.source import DateOrder

_LARGEST_CONFIGURATION = 16 << 20
_BLOCK_BYTES = 16 << 20
_SECTION = re.compile(rb"(?im)^(?:\xef\xbb\xbf)?--- *file type: *(\w+)[^\n]*\n")
# Each binary format's sample, and the value that marks a missing one.
_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", np.nan)}
_MISSING_ASCII = 99999
_STAMP_RANGE = 2**32


class ComtradeTable(Table):
    format = "COMTRADE"
    row_word = "sample"

    def __init__(self, path: Path, encoding: str | None, date_order: DateOrder | None) -> None:
        text, self._data, self._offset = _parts(path, encoding)
        notes = Notes()
        self._configuration = read_configuration(path, text, date_order, notes)
        self._cfg = cfg = self._configuration.cfg
        self._analog, self._digital = cfg.analog_channels, digital_columns(cfg.status_channels)
        time = Column("time", signal=Signal("", TIME))
        super().__init__(path, [time, *analog_columns(path, cfg), *(each.column for each in self._digital)])
        self.notes.extend(notes)
        self.parses_whole_rows = cfg.ft.upper() == "ASCII"
        self.frequency_hz = cfg.frequency if 10 < cfg.frequency < 1000 else None
        if any(_to_primary(channel) != 1 for channel in self._analog):
            message = "Secondary values were brought to primary by the record's own ratios."
            self.notes.add("secondary_values", message)

    def sample(self, column: int) -> list[str]:
        return [str(cell) for block in self._first for cell in block.cells[column].head(SAMPLE_ROWS)]

    @cached_property
    def _first(self) -> list[Block]:
        return list(islice(self._blocks(range(len(self.columns)), SAMPLE_ROWS * 16 * len(self.columns)), 1))

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        return self._blocks([*numbers, *others], _BLOCK_BYTES)

    def _blocks(self, columns: Sequence[int], size: int) -> Iterator[Block]:
        row, clock = 1, _SampleClock(self.path, self._configuration)
        for counts, stamps, analog, bit, done in self._samples(size):
            cells = {0: clock.times(counts, stamps)}
            for column in {*columns} - {0}:
                if column <= len(self._analog):
                    values = self._scaled(column, analog(column - 1))
                else:
                    bits = self._digital[column - 1 - len(self._analog)].bits
                    values = np.sum([bit(at) * 2.0**place for at, place in bits.items()], axis=0)
                cells[column] = pl.Series(values)
            yield Block(cells, row, done)
            row += len(counts)

    def _scaled(self, column: int, stored: Floats) -> Floats:
        channel, signal = self._analog[column - 1], self.columns[column].signal
        # The standard's 16 bits have a sign, but some writers use them all for a value that has none.
        magnitude = signal and signal.part == "mag" and channel.a > 0 and channel.b == 0
        signless = magnitude or (channel.cmin >= 0 and channel.cmax >= 2**15)
        if signless and self._cfg.ft.upper() == "BINARY" and np.any(stored < -1):
            stored = np.where(stored == -1, np.nan, stored % 2**16)
            self.notes.add("unsigned_values", "The 16-bit magnitudes are stored unsigned, and were read so.")
        return np.asarray((channel.a * stored + channel.b) * _to_primary(channel))

    def _samples(self, block_bytes: int) -> Iterator[tuple[Floats, Floats, Any, Any, float]]:
        """Sample numbers, stamps, a reader of analog and one of digital channels, and the share done."""
        kind = self._cfg.ft.upper()
        with reading(self._data), self._data.open("rb") as stream:
            size = max(self._data.stat().st_size, 1)
            stream.seek(self._offset)
            if kind == "ASCII":
                while text := (stream.read(block_bytes) + stream.readline(_BLOCK_BYTES)).rstrip(b"\x1a"):
                    yield *self._from_text(text), stream.tell() / size
                return
            words = -(-self._cfg.status_count // 16)
            fields = [("analog", _BINARY[kind][0], (len(self._analog),)), ("status", "<u2", (words,))]
            record = np.dtype([("count", "<u4"), ("stamp", "<u4"), *fields])
            while (
                len(data := stream.read(max(block_bytes // record.itemsize, 1) * record.itemsize))
                >= record.itemsize
            ):
                records = np.frombuffer(data, record, len(data) // record.itemsize)
                yield *_from_records(records, _BINARY[kind][1]), stream.tell() / size

    def _from_text(self, text: bytes) -> tuple[Floats, Floats, Any, Any]:
        first_bit = 2 + len(self._analog)
        width = first_bit + self._cfg.status_count
        wanted = [*range(first_bit), *(first_bit + at for each in self._digital for at in each.bits)]
        if not (block := LineParser(width, ",", False, True).parse(text, wanted, [], 0)):
            raise InputError(f"{self._data}: cannot be split into columns.")
        values = {column: to_floats(series, False)[0] for column, series in block.cells.items()}
        return (
            values[0],
            values[1],
            lambda at: np.where(values[2 + at] == _MISSING_ASCII, np.nan, values[2 + at]),
            lambda at: values[first_bit + at],
        )


def _from_records(records: Any, missing: float) -> tuple[Floats, Floats, Any, Any]:
    def analog(at: int) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.where(
                records["analog"][:, at] == missing, np.nan, records["analog"][:, at].astype(float)
            )

    stamps = np.where(records["stamp"] == _STAMP_RANGE - 1, np.nan, records["stamp"])
    return (
        records["count"].astype(float),
        stamps,
        analog,
        lambda at: records["status"][:, at // 16] >> at % 16 & 1,
    )


class _SampleClock:
    """Times from the stamps, which show gaps, if they agree with the stated rate; else from the rate."""

    def __init__(self, path: Path, configuration: Configuration) -> None:
        cfg = configuration.cfg
        rates = {rate for rate, _ in cfg.sample_rates}
        if len(rates) > 1:
            raise InputError(f"{path}: has more than one sample rate, which a phasor record does not.")
        self._rate = 0.0 if cfg.timestamp_critical else rates.pop()
        self._tick_s = configuration.tick_s
        self._by_stamp: bool | None = None
        self._last = 0.0
        self._start_ns = configuration.start_ns or 0
        # The package keeps the record's offset from UTC, such as -5h30, but does not apply or publish it.
        code = re.fullmatch(
            r"([+-]?)(\d\d?)(?:h(\d\d)?)?", str(getattr(cfg, "_time_code", "")), re.IGNORECASE
        )
        zone = "UTC" if code and isinstance(cfg._time_code, str) else None
        self._type = pl.Duration("ns") if configuration.start_ns is None else pl.Datetime("ns", zone)
        if code and configuration.start_ns is not None:
            self._start_ns -= int(f"{code[1]}1") * (int(code[2]) * 60 + int(code[3] or 0)) * 60 * 10**9

    def times(self, counts: Floats, stamps: Floats) -> pl.Series:
        if self._by_stamp is None:
            steps = np.diff(stamps[np.isfinite(stamps)])
            frames_a_step = np.median(steps) * self._tick_s * self._rate if len(steps) else 0
            self._by_stamp = not self._rate > 0 or bool(abs(frames_a_step - 1) < 0.1)
        seconds = self._unwrapped(stamps) * self._tick_s if self._by_stamp else (counts - 1) / self._rate
        known = np.abs(seconds) < 1e9
        time_ns: Integers = self._start_ns + np.round(np.where(known, seconds, 0) * 1e9).astype(np.int64)
        return pl.Series(time_ns).scatter(np.flatnonzero(~known), None).cast(self._type)

    def _unwrapped(self, stamps: Floats) -> Floats:
        """A count of microseconds in 32 bits starts again after 71 minutes."""
        known = np.flatnonzero(np.isfinite(stamps))
        steps = np.diff(stamps[known], prepend=self._last)
        unwrapped = stamps.copy()
        unwrapped[known] += _STAMP_RANGE * np.cumsum(np.maximum(np.round(-steps / _STAMP_RANGE), 0))
        self._last = unwrapped[known[-1]] if len(known) else self._last
        return unwrapped


def _to_primary(channel: Any) -> float:
    """Angles are the same on both sides, whatever ratio their channel repeats."""
    scaled = channel.pors.upper() == "S" and channel.uu.upper().lstrip("KM") in ("V", "A")
    return channel.primary / channel.secondary if scaled and channel.primary and channel.secondary else 1.0


def _parts(path: Path, encoding: str | None) -> tuple[str, Path, int]:
    """The configuration's text, the file that holds the samples, and where in it they start."""
    if path.suffix.lower() != ".cff":
        return read_text(path, _LARGEST_CONFIGURATION, encoding), comtrade_samples(path), 0
    with reading(path), path.open("rb") as stream:
        head = stream.read(_LARGEST_CONFIGURATION)
    starts = {match[1].upper(): match.end() for match in islice(_SECTION.finditer(head), 4)}
    if not {b"CFG", b"DAT"} <= starts.keys():
        raise InputError(f"{path}: lacks the CFG or the DAT section of a COMTRADE file.")
    text = _SECTION.split(head[starts[b"CFG"] : starts[b"DAT"]])[0]
    return text.decode(errors="replace"), path, starts[b"DAT"]
