"""Sheets of an Excel or OpenDocument workbook, as text cells."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import Row
from pmucal_gpu.io.decoding import reading

if TYPE_CHECKING:
    import polars as pl

WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LARGEST_BYTES = 200 << 20


def sheets(path: Path) -> Iterator[tuple[str, "pl.DataFrame"]]:
    """Each sheet that holds anything, with its name. Row 0 is the sheet's first."""
    import fastexcel

    with reading(path):
        if path.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{path}: a workbook may be {_LARGEST_BYTES >> 20} MB at most; save it as CSV.")
        content = path.read_bytes()
    try:
        book = fastexcel.read_excel(content)
        for name in book.sheet_names:
            sheet = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
            if sheet.height:
                yield name, sheet
    except fastexcel.FastExcelError:
        raise InputError(
            f"{path}: is not a readable workbook. Unpack it if it is a zip, or remove its password."
        ) from None


def sheet_rows(sheet: "pl.DataFrame") -> list[Row]:
    rows = (
        Row(line, tuple((cell or "").strip() for cell in cells)) for line, cells in enumerate(sheet.rows(), 1)
    )
    return [row for row in rows if any(row.cells)]
