"""A short table that a person made, such as a manifest."""

from dataclasses import dataclass
from pathlib import Path

from pmucal_gpu.io.cells import Row, parse_number, sniff_delimiter, split_rows, uses_decimal_comma
from pmucal_gpu.io.decoding import guessed_code_page, leading_bytes, read_text
from pmucal_gpu.io.workbook import WORKBOOK_MAGIC, sheet_rows, sheets

_LARGEST_BYTES = 64 << 20


@dataclass(frozen=True)
class SmallTable:
    """Every row that holds anything, titles included: the caller knows its header by the names in it."""

    rows: tuple[Row, ...]
    decimal_comma: bool | None
    # Why its letters may have been misread.
    doubt: str = ""

    def number(self, cell: str) -> float:
        """A cell's value by this table's decimal mark. Raises ValueError with the cause."""
        return parse_number(cell, self.decimal_comma)


def read_small_table(path: str | Path) -> SmallTable:
    """Read delimited text in any common encoding, or the first sheet of a workbook."""
    path, doubt = Path(path), ""
    if leading_bytes(path).startswith(WORKBOOK_MAGIC):
        rows, delimiter = next((sheet_rows(sheet) for _, sheet in sheets(path)), []), ","
    else:
        text = read_text(path, _LARGEST_BYTES)
        if code_page := guessed_code_page(path):
            doubt = f"is not Unicode, and was read as {code_page}"
        elif (stray := text.find("\ufffd")) >= 0:
            doubt = f"has a byte that is not UTF-8 on line {len(text[: stray + 1].splitlines())}"
        delimiter = sniff_delimiter(text)
        rows = split_rows(path, text, delimiter)
    cells = [cell for row in rows[:1000] for cell in row.cells]
    return SmallTable(tuple(rows), uses_decimal_comma(cells, delimiter), doubt)
