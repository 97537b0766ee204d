"""Times that are written as a number: seconds, epoch counts, .NET ticks or a spreadsheet's days."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Flags, Floats, Integers
from pmucal_gpu.io.formats.table import to_floats
from pmucal_gpu.io.names import words
from pmucal_gpu.io.timing.dates import DAY_NS

# About the year 2200. Twice this still fits in 64 bits of nanoseconds, less a recording's own start.
LATEST_NS = 7 * 10**18
_UNIT_NS = {
    spelling: size
    for size, spellings in {
        1: "ns nanosecond nanoseconds",
        10**3: "us μs usec microsec microsecond microseconds",
        10**6: "ms msec millisec millisecond milliseconds",
        10**9: "s sec secs second seconds",
        60 * 10**9: "min minutes",
        3600 * 10**9: "h hours",
        DAY_NS: "days",
    }.items()
    for spelling in spellings.split()
}


@dataclass(frozen=True)
class Count:
    unit_ns: int
    # The count at the start of 1970, or None where the origin is not known.
    epoch: int | None = None
    # Finer than this, a double holds only rounding.
    grain_ns: int = 1
    described: str = ""

    def nanoseconds(self, cells: pl.Series, decimal_comma: bool) -> tuple[Integers, Flags]:
        values = to_floats(cells, decimal_comma)[0]
        with np.errstate(over="ignore"):
            grains = (values - (self.epoch or 0)) * (self.unit_ns / self.grain_ns)
        known = (grains > -LATEST_NS / 4 / self.grain_ns) & (grains < LATEST_NS / self.grain_ns)
        known &= (values != -9999) & (values != -32768)
        time_ns = np.rint(np.where(known, grains, 0)).astype(np.int64) * self.grain_ns
        if self.unit_ns <= 1000 and not cells.dtype.is_float():
            whole = cells.cast(pl.String).str.strip_chars() if not cells.dtype.is_integer() else cells
            whole = whole.cast(pl.Int64, strict=False)
            exact = (whole.fill_null(0).to_numpy() - (self.epoch or 0)) * self.unit_ns
            time_ns = np.where(known & whole.is_not_null().to_numpy(), exact, time_ns)
        return time_ns, known


# Each with the range of its values between the years 1980 and 2100.
_EPOCHS = (
    (3e8, 4.2e9, Count(10**9, 0, 1000)),
    (3e11, 4.2e12, Count(10**6, 0, 1000)),
    (3e14, 4.2e15, Count(10**3, 0, 1000)),
    (6.24e17, 6.63e17, Count(100, 621_355_968 * 10**9, 1000, ".NET ticks")),
    (3e17, 4.2e18, Count(1, 0, 1000)),
)
_DAY_EPOCHS = (
    (29221, 73051, Count(DAY_NS, 25569, 10**5, "a spreadsheet's day numbers")),
    (723181, 767011, Count(DAY_NS, 719529, 10**5, "MATLAB's day numbers")),
)


def count_of(values: Floats, heading: str) -> Count:
    """What these numbers count, by their size and by the column's heading."""
    values = values[np.isfinite(values)][:4096]
    size = float(np.sort(values)[int(0.9 * len(values))]) if len(values) else 0.0
    unit = next(
        (_UNIT_NS[word] for word in reversed(words(heading.partition(" since ")[0])) if word in _UNIT_NS), 0
    )
    if unit and (origin := _origin_ns(heading)) is not None and origin % unit == 0:
        return Count(unit, -origin // unit)
    for low, high, count in _EPOCHS:
        if low <= size < high and (unit in (0, count.unit_ns) or (unit == 10**9 and size > 1e10)):
            return count
    for low, high, count in _DAY_EPOCHS:
        # No PMU reports a thousand times a second, so such steps are parts of a day.
        if low <= size < high and len(steps := np.diff(np.unique(values))) and np.median(steps) < 1e-3:
            return count
    return Count(unit or 10**9)


def fraction_ns(values: Floats, heading: str) -> Floats:
    """A column that completes whole seconds. FRACSEC counts in millionths or in 2²⁴ths."""
    largest = np.max(values, initial=0, where=np.isfinite(values))
    by_size = 1e9 if largest < 1 else 1e6 if largest < 1e3 else 1e3 if largest < 1e6 else 1e9 / 2**24
    unit = next((_UNIT_NS[word] for word in words(heading) if _UNIT_NS.get(word, 10**9) < 10**9), by_size)
    return np.where((values >= 0) & (values < 1e9 / unit), values, np.nan) * unit


def _origin_ns(heading: str) -> int | None:
    if since := re.search(r" since (\S+(?: \d\S+)?)", heading):
        try:
            origin = datetime.fromisoformat(since[1])
        except ValueError:
            return None
        return (
            round(origin.replace(tzinfo=origin.tzinfo or UTC).timestamp()) * 10**9
            if origin.year > 1899
            else None
        )
    return None
