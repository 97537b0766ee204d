"""The status word of IEEE C37.118."""

import re

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.io.floats import to_floats
from pmucal_gpu.io.rows import FIRST_STATUS_FLAW, Codes

_DATA_ERROR = 0x8000
# In the order of `rows.FLAWS`.
_MASKS = (0xC000, 0x2000, 0x1000, 0x0200)
# Code 4 allows an error of 100 µs, which is 2° and so larger than any bias that is looked for.
_WORST_TIME_CODE = 3


def status_words(cells: pl.Series, decimal_comma: bool) -> Floats:
    """From numbers, hexadecimal, or words such as Good and Bad. NaN where a cell says nothing."""
    if cells.dtype == pl.Boolean:
        return np.zeros(len(cells))
    values, _ = to_floats(cells, decimal_comma)
    if cells.dtype.is_numeric() or not (unknown := np.isnan(values)).any():
        return values
    text = cells.cast(pl.String).fill_null("").filter(unknown)
    meanings = {cell: _meaning(cell.strip().lower()) for cell in text.unique()}
    values = values.copy()
    values[unknown] = text.replace_strict(meanings, return_dtype=pl.Float64).to_numpy()
    return values


def status_flaws(values: Floats) -> Codes:
    flaws = np.zeros(len(values), np.int32)
    flagged = np.flatnonzero((values != 0) & (np.abs(values) < 2**32))
    word = values[flagged].astype(np.int64)
    time_code = word >> 6 & 7
    # A stated time error settles the matter. The older unlocked-time bits count only without one.
    late = (time_code > _WORST_TIME_CODE) | ((time_code == 0) & (word & 0x0030 != 0))
    conditions = [*(word & mask != 0 for mask in _MASKS), late]
    flaws[flagged] = np.select(
        conditions, list(range(FIRST_STATUS_FLAW, FIRST_STATUS_FLAW + len(conditions)))
    )
    return flaws


def _meaning(cell: str) -> float:
    if digits := re.fullmatch(r"(?:0x)?([0-9a-f]{1,8})h?", cell.replace(" ", "")):
        return _DATA_ERROR if cell == "bad" else int(digits[1], 16)
    return _DATA_ERROR if re.match(r"bad|invalid|error|fail", cell) else np.nan
