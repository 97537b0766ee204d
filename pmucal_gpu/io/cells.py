"""Lines of text split into cells, and cells read as numbers."""

import csv
import io
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from pmucal_gpu.common.errors import InputError

# Stands for any run of spaces and tabs.
SPACES = " "
# In order of preference: a comma may also be a decimal mark, so it yields to the others.
_DELIMITERS = ("\t", ";", "|", ",")
_SNIFFED_LINES = 60
_SPACED_NUMBERS = re.compile(r"^[^\t;|]*?(?: +-?\d+[.,]\d+(?:[eE][-+]?\d+)?){3}(?: |\r?$)")
_GROUPING = re.compile(r"(?<=\d)[ '’_\u00a0\u202f\u2009](?=\d{3})")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\D\d*)?") for mark in ".,"}
_MISSING = re.compile(r"|[.?-]+|[+-]?(nan|inf(inity)?|1[.,]#\w+)|n/?a|null|none|bad|#\S+", re.IGNORECASE)


@dataclass(frozen=True)
class Row:
    """Trimmed cells, and the line of the file on which they start, counted from 1."""

    line: int
    cells: tuple[str, ...]


def sniff_delimiter(text: str) -> str:
    """The mark that splits most lines into the same number of cells."""
    if declared := re.match(r'"?sep=(.)"?\s*\n', text, re.IGNORECASE):
        return declared[1]
    lines = [line for line in text.split("\n", 4 * _SNIFFED_LINES)[: 4 * _SNIFFED_LINES] if line.strip()]
    lines = [re.sub(r'"[^"]*"', "", line) for line in lines[-_SNIFFED_LINES:]]
    # Numbers that only spaces part make a table of spaces, whatever commas its titles or decimals hold.
    if 2 * sum(bool(_SPACED_NUMBERS.search(line[:300])) for line in lines) > len(lines):
        return SPACES
    for delimiter in _DELIMITERS:
        counts = Counter(line.count(delimiter) for line in lines)
        usual = max((count for count in counts if count), key=lambda count: count * counts[count], default=0)
        commas = sum(line.count(",") for line in lines)
        # A stray mark in a title or a note does not outweigh a table of commas.
        if usual and (delimiter == "," or (counts[0] <= len(lines) / 2 and 3 * usual * len(lines) > commas)):
            return delimiter
    return SPACES


def without_code_fence(text: str) -> str:
    """Text that was copied from a web page may keep its fence. Line numbers stay as they were."""
    return re.sub(r"(?m)^```.*", "", text)


def split_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """The rows that hold anything."""
    text = without_code_fence(text)
    if delimiter == SPACES:
        text = re.sub(r"(?m)^ | (?=\r?$)", "", re.sub(r"[ \t]+", " ", text))
    lines = io.StringIO(text.replace("\0", "").replace("\r", ""), newline="\n")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != SPACES)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if any(trimmed := tuple(cell.strip().strip("\ufeff\u200b") for cell in cells)):
                rows.append(Row(line, trimmed))
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {line}: has a quote that is never closed, or an endless cell."
        ) from None
    return rows


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual ways to say that there is no value."""
    return bool(_MISSING.fullmatch(cell))


def parse_number(text: str, decimal_comma: bool | None = None) -> float:
    """Read a number as any locale writes it, or raise ValueError with the cause.

    `decimal_comma` settles 1,234 and 1.234. Left out, the first is refused and the second has a point.
    """
    plain = _GROUPING.sub("", text.strip().lstrip("'").replace("−", "-"))
    if not plain.isascii() and not any(unicodedata.category(mark) == "No" for mark in plain):
        plain = unicodedata.normalize("NFKC", plain)
    # Ledgers write a negative number as (12) or 12-.
    plain = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", plain)
    if (
        decimal_comma is None
        and "." not in plain
        and plain.count(",") == 1
        and _GROUPED[","].fullmatch(plain)
    ):
        raise ValueError(f"the comma in {text!r} may mark decimals or thousands")
    marks = [mark for mark in plain if mark in ".,"]
    if marks:
        grouping = marks[0] if len(marks) > 1 else "." if decimal_comma else ","
        if _GROUPED[grouping].fullmatch(plain):
            plain = plain.replace(grouping, "")
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"{text!r} is not a number")
    return float(plain)


def uses_decimal_comma(cells: list[str], delimiter: str) -> bool | None:
    """Whether these cells show a decimal comma or a decimal point; None if they fit both."""
    votes = Counter(
        match[1]
        for cell in cells
        if (match := re.fullmatch(r"[+−-]?[\d.,' \u00a0\u202f]*([.,])\d+(?:[eE][+-]?\d+)?", cell))
        and cell.count(match[1]) == 1
        and not _GROUPED[match[1]].fullmatch(cell)
    )
    if votes:
        return votes[","] > votes["."]
    return False if delimiter == "," else None
