"""COMTRADE records in the phasor schema.

The `comtrade` package reads the configuration. It would hold all the samples in memory, so they stream here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from comtrade import Cfg

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.decoding import read_text, reading
from pmucal_gpu.io.files import comtrade_samples
from pmucal_gpu.io.floats import to_floats
from pmucal_gpu.io.formats.comtrade_names import channel_columns
from pmucal_gpu.io.formats.delimited import LineParser
from pmucal_gpu.io.formats.table import MOST_COLUMNS, SAMPLE_ROWS, Block, Column, Table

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

    def __init__(self, path: Path, encoding: str | None) -> None:
        text, self._data, self._offset = _parts(path, encoding)
        self._cfg = cfg = _configuration(path, text)
        self._analog = cfg.analog_channels
        # The schema names the sixteen bits of each station's status word S0 to SF.
        self._words: dict[str, dict[int, int]] = defaultdict(dict)
        for at, channel in enumerate(cfg.status_channels):
            if re.fullmatch(r"S[0-9A-F]", channel.ph.upper()):
                station = re.sub(r"[:_ ]?[^:_ ]*$", "", channel.name)
                self._words[station][at] = int(channel.ph[1], 16)
        status = [Column("status" if len(self._words) == 1 else f"{name} status") for name in self._words]
        super().__init__(path, [Column("time"), *channel_columns(path, cfg), *status])
        self.frequency_hz = cfg.frequency if 10 < cfg.frequency < 1000 else None
        if any(_to_primary(channel) != 1 for channel in self._analog):
            self.notes.add(
                "secondary_values", "Secondary values were brought to primary by the record's own ratios."
            )

    def sample(self, column: int) -> list[str]:
        blocks = islice(self.blocks([column], []), 1)
        return [str(cell) for block in blocks for cell in block.cells[column].head(SAMPLE_ROWS)]

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        row, clock = 1, _SampleClock(self.path, self._cfg)
        for counts, stamps, analog, bit, done in self._samples():
            cells = {0: clock.times(counts, stamps)}
            for column in {*numbers, *others} - {0}:
                if column <= len(self._analog):
                    channel = self._analog[column - 1]
                    values = (channel.a * analog(column - 1) + channel.b) * _to_primary(channel)
                else:
                    word = list(self._words.values())[column - 1 - len(self._analog)]
                    values = sum(bit(at) * 2.0**place for at, place in word.items())
                cells[column] = pl.Series(values)
            yield Block(cells, row, done)
            row += len(counts)

    def _samples(self) -> Iterator[tuple[Floats, Floats, Any, Any, float]]:
        """Sample numbers, stamps, a reader of analog and one of digital channels, and the share done."""
        kind = self._cfg.ft.upper()
        with reading(self._data), self._data.open("rb") as stream:
            size = max(self._data.stat().st_size, 1)
            stream.seek(self._offset)
            if kind == "ASCII":
                while text := (stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES)).rstrip(b"\x1a"):
                    yield *self._from_text(text), stream.tell() / size
                return
            words = -(-self._cfg.status_count // 16)
            fields = [("analog", _BINARY[kind][0], (len(self._analog),)), ("status", "<u2", (words,))]
            record = np.dtype([("count", "<u4"), ("stamp", "<u4"), *fields])
            while (
                len(data := stream.read(_BLOCK_BYTES // record.itemsize * record.itemsize)) >= record.itemsize
            ):
                records = np.frombuffer(data, record, len(data) // record.itemsize)
                yield *_from_records(records, _BINARY[kind][1]), stream.tell() / size

    def _from_text(self, text: bytes) -> tuple[Floats, Floats, Any, Any]:
        first_bit = 2 + len(self._analog)
        width = first_bit + self._cfg.status_count
        wanted = [*range(first_bit), *(first_bit + at for word in self._words.values() for at in word)]
        cells = LineParser(self._data, width, ",", False, True).parse(text, wanted, [], 1, 0).cells
        values = {column: to_floats(series, False)[0] for column, series in cells.items()}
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

    def __init__(self, path: Path, cfg: Cfg) -> None:
        rates = {rate for rate, _ in cfg.sample_rates}
        if len(rates) > 1:
            raise InputError(f"{path}: has more than one sample rate, which a phasor record does not.")
        self._rate = 0.0 if cfg.timestamp_critical else rates.pop()
        self._tick_s = cfg.time_base * (cfg.timemult or 1)
        self._by_stamp: bool | None = None
        self._last = 0.0
        start = cfg.start_timestamp
        # The 1991 revision writes two digits of the year.
        start = (
            start.replace(year=start.year + (2000 if start.year < 70 else 1900))
            if start.year < 100
            else start
        )
        if not 1900 <= start.year < 2200:
            raise InputError(f"{path}: starts in the year {start.year}.")
        self._start_ns = (start - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000
        # The package keeps the record's offset from UTC, such as -5h30, but does not apply or publish it.
        code = re.fullmatch(
            r"([+-]?)(\d\d?)(?:h(\d\d)?)?", str(getattr(cfg, "_time_code", "")), re.IGNORECASE
        )
        self._zone = "UTC" if code and isinstance(cfg._time_code, str) else None
        if code:
            self._start_ns -= int(f"{code[1]}1") * (int(code[2]) * 60 + int(code[3] or 0)) * 60 * 10**9

    def times(self, counts: Floats, stamps: Floats) -> pl.Series:
        if self._by_stamp is None:
            steps = np.diff(stamps[np.isfinite(stamps)])
            frames_a_step = np.median(steps) * self._tick_s * self._rate if len(steps) else 0
            self._by_stamp = not self._rate > 0 or bool(abs(frames_a_step - 1) < 0.1)
        seconds = self._unwrapped(stamps) * self._tick_s if self._by_stamp else (counts - 1) / self._rate
        known = np.abs(seconds) < 1e9
        time_ns: Integers = self._start_ns + np.round(np.where(known, seconds, 0) * 1e9).astype(np.int64)
        return pl.Series(time_ns).scatter(np.flatnonzero(~known), None).cast(pl.Datetime("ns", self._zone))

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


def _configuration(path: Path, text: str) -> Cfg:
    lines = text.strip().splitlines()
    counts = re.findall(r"\d+", lines[1]) if len(lines) > 1 else []
    if any(len(count) > 9 or int(count) > MOST_COLUMNS for count in counts):
        raise InputError(f"{path}: declares more than {MOST_COLUMNS:,} channels, which is the limit.")
    cfg = Cfg(ignore_warnings=True)
    try:
        cfg.read("\n".join(lines))
    except (ValueError, TypeError, IndexError, OverflowError) as error:
        raise InputError(f"{path}: is not a COMTRADE configuration ({error}).") from None
    if cfg.ft.upper() not in ("ASCII", *_BINARY) or not cfg.sample_rates:
        raise InputError(f"{path}: is not a COMTRADE configuration: its file type is {cfg.ft!r}.")
    return cfg
