"""A workbook as one table: its sheets side by side, so that each may hold one end."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.cells import uses_decimal_comma
from pmucal_gpu.io.formats.header import HEAD_ROWS, find_header
from pmucal_gpu.io.formats.table import Column, SlicedTable
from pmucal_gpu.io.workbook import sheet_rows, sheets


class WorkbookTable(SlicedTable):
    format = "workbook"

    def __init__(self, path: Path) -> None:
        columns: list[Column] = []
        self._cells: list[pl.Series] = []
        refusals = []
        for name, sheet in sheets(path):
            try:
                header = find_header(path, sheet_rows(sheet.head(HEAD_ROWS)))
            except InputError as refusal:
                refusals.append(refusal)
                continue
            if not columns:
                self.first_row = header.data[0].line
                self.decimal_comma = bool(uses_decimal_comma(list(header.data[0].cells), ","))
            columns += [replace(column, group=column.group or name) for column in header.columns]
            self._cells += sheet.slice(header.data[0].line - 1).get_columns()[: len(header.columns)]
        if not columns:
            raise refusals[0] if refusals else InputError(f"{path}: is empty.")
        self.height = max(map(len, self._cells))
        super().__init__(path, columns)

    def cells(self, columns: Sequence[int], start: int, stop: int) -> dict[int, pl.Series]:
        cells = {column: self._cells[column][start:stop] for column in columns}
        return {at: cell.extend_constant(None, stop - start - len(cell)) for at, cell in cells.items()}
