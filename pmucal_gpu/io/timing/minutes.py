"""Written stamps that differ from the one before in their seconds alone, so that only those need reading."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Integers

_SECONDS = re.compile(rb"[^:]*:\d\d?:(\d\d)(?:[.,](\d{1,9}))?(?![\d.,])")
# A writer that trims zeros gives a few lengths. Very many are not worth sorting out.
_MOST_LENGTHS = 12
_LONGEST_STAMP = 64

Letters = NDArray[np.uint8]


def by_minute(text: pl.Series) -> tuple[Integers, Integers, Integers]:
    """The stamps that must be read in full; and for each stamp, one of those and the nanoseconds since it."""
    lengths = (text.fill_null("") if text.has_nulls() else text).str.len_bytes().to_numpy()
    if lengths.min() == lengths.max():
        leads, since_ns = _runs(text)
        starts = np.flatnonzero(leads)
        return starts, np.repeat(np.arange(len(starts)), np.diff(starts, append=len(leads))), since_ns
    leader, since_ns = np.arange(len(text)), np.zeros(len(text), np.int64)
    for length in np.flatnonzero(np.bincount(lengths[lengths <= _LONGEST_STAMP]))[-_MOST_LENGTHS:]:
        rows = np.flatnonzero(lengths == length)
        leads, since_ns[rows] = _runs(text.gather(rows))
        leader[rows] = np.maximum.accumulate(rows * leads)
    leads = leader == np.arange(len(text))
    return np.flatnonzero(leads), (np.cumsum(leads) - 1)[leader], since_ns


def _runs(text: pl.Series) -> tuple[Flags, Integers]:
    """Of stamps of one length: which start a run, and the nanoseconds since each run's first."""
    first = (text[0] or "").encode()
    if len(first) > _LONGEST_STAMP or not (found := _SECONDS.match(first)):
        return np.ones(len(text), bool), np.zeros(len(text), np.int64)
    rows = np.frombuffer(text.str.join("").cast(pl.Binary).item(), np.uint8).reshape(len(text), len(first))
    # A row for each place in the stamp.
    letters: Letters = np.ascontiguousarray(rows.T)
    places = [*range(*found.span(1)), *range(*found.span(2))]
    digits = letters[places] - np.uint8(ord("0"))
    before, after = letters[: found.start(1)], letters[found.end() :]
    # A stamp of the same length may still have its seconds elsewhere.
    alike = (digits.max(axis=0) < 10) & (digits[0] < 6) & (before[-1] == ord(":"))
    alike &= (before == ord(":")).sum(axis=0, dtype=np.uint8) == 2
    if found[2]:
        alike &= letters[found.end(1)] == first[found.end(1)]
    for mark in after[:1]:
        alike &= (mark - np.uint8(ord("0")) > 9) & (mark != ord(".")) & (mark != ord(","))
    leads = ~alike
    leads[0] = True
    leads[1:] |= ~alike[:-1]
    for part in (before, after):
        leads[1:] |= (part[:, 1:] != part[:, :-1]).any(axis=0)
    time_ns = digits[0].astype(np.int64)
    for digit in digits[1:]:
        time_ns *= 10
        time_ns += digit
    time_ns *= 10 ** (11 - len(places))
    starts = np.flatnonzero(leads)
    return leads, time_ns - np.repeat(time_ns[starts], np.diff(starts, append=len(leads)))
