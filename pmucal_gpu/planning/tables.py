"""Tables for a spreadsheet, and lists for a terminal."""

import csv
import io
from collections.abc import Mapping, Sequence

from pmucal_gpu.common.text import spreadsheet_text


def csv_bytes(rows: Sequence[Mapping[str, str | float]], columns: Sequence[str] = ()) -> bytes:
    """With a byte-order mark where a name is not ASCII, since Excel misreads it otherwise."""
    columns = columns or list(rows[0])
    text = io.StringIO()
    text.write(",".join(columns) + "\r\n")
    # Text is quoted, so that a spreadsheet which splits at semicolons finds no formula inside a name.
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [
            spreadsheet_text(cell) if isinstance(cell, str) else float(f"{cell:.7g}")
            for cell in map(row.__getitem__, columns)
        ]
        for row in rows
    )
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def some(names: Sequence[str], most: int = 5) -> str:
    """Names may hold commas, so semicolons part them."""
    return "; ".join(names[:most]) + (f"; and {len(names) - most:,} more" if len(names) > most else "")
