"""CSV and its kin, parsed by Polars a block of lines at a time."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.threads import in_order
from pmucal_gpu.io.cells import SPACES, sniff_delimiter, split_rows, uses_decimal_comma
from pmucal_gpu.io.decoding import HEAD_BYTES, text_blocks
from pmucal_gpu.io.formats.header import HEAD_ROWS, Header, find_header
from pmucal_gpu.io.formats.table import MOST_COLUMNS, SAMPLE_ROWS, Block, Table

# Small enough to stay in the cache. A wide table's blocks are a few times as large, to hold enough rows.
BLOCK_BYTES = 4 << 20
_COLUMNS_A_SIZE, _MOST_SIZES = 24, 4
_FEWEST_HEAD_LINES = 24


class DelimitedTable(Table):
    format = "text"
    row_word = "line"
    parses_whole_rows = True

    def __init__(self, path: Path, encoding: str | None) -> None:
        self._encoding = encoding
        self._delimiter, self._header = _start_of(path, _head(path, encoding))
        super().__init__(path, self._header.columns)
        self.station = self._header.station
        cells = [cell for row in self._header.data[:4] for cell in row.cells[:100]]
        comma = uses_decimal_comma(cells, self._delimiter)
        # Phasors are never all whole numbers, so a comma with no point in sight marks decimals.
        self.decimal_comma = any(re.fullmatch(r"-?\d+,\d+", c) for c in cells) if comma is None else comma

    def sample(self, column: int) -> list[str]:
        return self._header.sample(column, SAMPLE_ROWS)

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        # Beside a decimal comma, Polars would take the point of 1.234 for a decimal mark too.
        typed = not (self.decimal_comma and any("." in cell for i in numbers for cell in self.sample(i)))
        parser = LineParser(len(self.columns), self._delimiter, self.decimal_comma, typed)
        row = self._header.data[0].line
        for block in in_order(lambda lines: parser.parse(lines[0], numbers, others, lines[1]), self._lines()):
            if block is None:
                raise InputError(f"{self.path}: cannot be split into columns from line {row} on.")
            yield replace(block, first_row=row)
            row += len(next(iter(block.cells.values())))

    def _lines(self) -> Iterator[tuple[bytes, float]]:
        """The lines below the header, and the share of the file that is done."""
        skip, size = self._header.data[0].line - 1, max(self.path.stat().st_size, 1)
        sizes = min(len(self.columns) // _COLUMNS_A_SIZE + 1, _MOST_SIZES)
        for text, used in text_blocks(self.path, self._encoding, sizes * BLOCK_BYTES):
            if skip:
                *skipped, text = text.split(b"\n", skip)
                skip -= len(skipped)
            if text:
                yield text, min(used / size, 1.0)


class LineParser:
    """Whole lines to cells: straight to numbers until some cell is none, and as text from then on."""

    def __init__(self, width: int, delimiter: str, decimal_comma: bool, typed: bool) -> None:
        self._width, self._delimiter = width, delimiter
        self._decimal_comma, self._typed = decimal_comma, typed
        # One column more than the header has, to catch rows that are too long.
        self._names = [str(i) for i in range(width + 1)]

    def parse(self, text: bytes, numbers: Sequence[int], others: Sequence[int], done: float) -> Block | None:
        """None if the lines cannot be split into columns."""
        if b"\0" in text:
            text = text.replace(b"\0", b"")
        if self._delimiter == SPACES:
            text = re.sub(rb"(?m)^ | (?=\r?$)", b"", re.sub(rb"[ \t]+", b" ", text))
        # A quote that is never closed would swallow every line after it.
        quoted = b'"' in text and text.count(b'"') % 2 == 0
        if quoted and self._delimiter != SPACES:
            mark = self._delimiter.encode()
            text = text.replace(mark + b' "', mark + b'"')
        wanted = sorted({*numbers, *others})
        try:
            frame = self._read(text, wanted, set(numbers) - set(others), quoted)
        except pl.exceptions.PolarsError:
            return None
        spare = frame[self._names[-1]]
        overfull = None
        if spare.null_count() < len(spare):
            overfull = spare.str.contains(r"^\s*([+-]?[\d.,]+|\*+)\s*$").fill_null(False).to_numpy()
        return Block({i: frame[self._names[i]] for i in wanted}, 1, done, overfull)

    def _read(self, text: bytes, wanted: list[int], numbers: set[int], quoted: bool) -> pl.DataFrame:
        def attempt(floats: set[int], quote: str | None) -> pl.DataFrame:
            return pl.read_csv(
                text,
                schema={name: pl.Float64 if i in floats else pl.String for i, name in enumerate(self._names)},
                columns=[*wanted, self._width],
                has_header=False,
                missing_columns="insert",
                extra_columns="ignore",
                raise_if_empty=False,
                separator=self._delimiter,
                quote_char=quote,
                decimal_comma=self._decimal_comma,
                truncate_ragged_lines=True,
                encoding="utf8" if text.isascii() else "utf8-lossy",
            )

        quote = '"' if quoted else None
        if self._typed:
            with suppress(pl.exceptions.PolarsError):
                return attempt(numbers, quote)
            self._typed = False
        with suppress(pl.exceptions.PolarsError):
            return attempt(set(), quote)
        return attempt(set(), None)


def _start_of(path: Path, lines: list[str]) -> tuple[str, Header]:
    """Most files show their header and enough data in a few lines, which is quicker than looking at all."""
    with suppress(InputError):
        delimiter, header = _header_in(path, lines[:_FEWEST_HEAD_LINES])
        if len(header.data) >= 0.7 * _FEWEST_HEAD_LINES and header.has_time:
            return delimiter, header
    return _header_in(path, lines)


def _header_in(path: Path, lines: list[str]) -> tuple[str, Header]:
    text = "\n".join(lines)
    delimiter = sniff_delimiter(text)
    if max(line.count(delimiter) for line in lines) > 2 * MOST_COLUMNS:
        raise InputError(f"{path}: has more than {MOST_COLUMNS:,} columns, which is the limit.")
    return delimiter, find_header(path, split_rows(path, text, delimiter))


def _head(path: Path, encoding: str | None) -> list[str]:
    head = b""
    for text, _ in text_blocks(path, encoding, HEAD_BYTES):
        head += text
        if head.count(b"\n") >= _FEWEST_HEAD_LINES:
            break
    return [line.decode(errors="replace") for line in head.split(b"\n", HEAD_ROWS)[:HEAD_ROWS]]
