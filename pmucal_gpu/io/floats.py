"""A column of cells as numbers, however they were spelled."""

import numpy as np
import polars as pl

from pmucal_gpu.common.arrays import Floats, Integers
from pmucal_gpu.io.cells import is_missing, parse_number, uses_decimal_comma

_NONE: Integers = np.empty(0, np.int64)
_VOTING_CELLS = 32


def to_floats(cells: pl.Series, decimal_comma: bool) -> tuple[Floats, Integers]:
    """The values, NaN where there is none, and the positions of cells that hold digits but no number."""
    if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Null):
        return cells.cast(pl.Float64).to_numpy(), _NONE
    text = cells.cast(pl.String, strict=False).str.strip_chars(' \t\r"\u00a0')
    # One column may differ from the rest, as when a spreadsheet left it as text.
    own = uses_decimal_comma(text.drop_nulls().head(_VOTING_CELLS).to_list(), "")
    decimal_comma = decimal_comma if own is None else own
    plain = (
        text.str.replace(".", "?", literal=True).str.replace(",", ".", literal=True)
        if decimal_comma
        else text
    )
    numbers = plain.cast(pl.Float64, strict=False)
    if numbers.null_count() == text.null_count():
        return numbers.to_numpy(), _NONE
    odd = (numbers.is_null() & text.is_not_null()).arg_true()
    spellings = text.gather(odd)
    meanings = {cell: _meaning(cell, decimal_comma) for cell in spellings.unique()}
    parsed = pl.Series([meanings[cell] for cell in spellings], dtype=pl.Float64)
    unreadable = odd.filter(parsed.is_null()).to_numpy().astype(np.int64)
    return numbers.scatter(odd, parsed).to_numpy(), unreadable


def _meaning(cell: str, decimal_comma: bool) -> float | None:
    try:
        return parse_number(cell, decimal_comma)
    except ValueError:
        # Historians put words such as "I/O Timeout" in place of a reading.
        return np.nan if is_missing(cell) or not any(map(str.isdigit, cell)) else None
