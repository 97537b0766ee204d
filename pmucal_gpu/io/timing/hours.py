"""Written stamps that differ from the one before only within the hour, which is quick to read in bulk."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Integers

_WITHIN_HOUR = re.compile(rb"[^:]*:(\d\d?):(\d\d?)(?:[.,](\d{1,9}))?(?![\d.,])")
# A writer that trims zeros gives a few lengths. Very many are not worth sorting out.
_MOST_LENGTHS = 12
_LONGEST_STAMP = 64
_ZERO = np.uint8(ord("0"))

Letters = NDArray[np.uint8]


def by_hour(text: pl.Series) -> tuple[Integers, Integers, Integers]:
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
    if len(first) > _LONGEST_STAMP or not (found := _WITHIN_HOUR.match(first)):
        return np.ones(len(text), bool), np.zeros(len(text), np.int64)
    rows = np.frombuffer(text.str.join("").cast(pl.Binary).item(), np.uint8).reshape(len(text), len(first))
    # A row for each place in the stamp.
    letters: Letters = np.ascontiguousarray(rows.T)
    before, after = letters[: found.start(1)], letters[found.end() :]
    # A stamp of the same length may still have its minutes and seconds elsewhere.
    alike = (before[-1] == ord(":")) & (before[:-1] != ord(":")).all(axis=0)
    for mark in after[:1]:
        alike &= (mark - _ZERO > 9) & (mark != ord(".")) & (mark != ord(","))
    for place in (found.end(1), found.end(2))[: 1 + bool(found[3])]:
        alike &= letters[place] == first[place]
    counts = []
    for group in (1, 2, 3):
        counts.append(count := np.zeros(len(text), np.uint32))
        for digit in letters[slice(*found.span(group))] - _ZERO:
            alike &= digit < 10
            count *= 10
            count += digit
    minutes, seconds, decimals = counts
    alike &= (minutes < 60) & (seconds < 60)
    leads = ~alike
    leads[0] = True
    leads[1:] |= ~alike[:-1]
    for part in (before, after):
        leads[1:] |= (part[:, 1:] != part[:, :-1]).any(axis=0)
    time_ns = (60 * minutes + seconds) * np.int64(10**9) + decimals * np.int64(
        10 ** (9 - len(found[3] or ""))
    )
    starts = np.flatnonzero(leads)
    return leads, time_ns - np.repeat(time_ns[starts], np.diff(starts, append=len(leads)))
