"""Files opened as tables, by what they hold rather than by what they are called."""

from pathlib import Path

from pmucal_gpu.io.captures import capture_kind
from pmucal_gpu.io.decoding import leading_bytes
from pmucal_gpu.io.files import COMTRADE_SUFFIXES
from pmucal_gpu.io.formats.delimited import DelimitedTable
from pmucal_gpu.io.formats.parquet import ParquetTable
from pmucal_gpu.io.formats.sheets import WorkbookTable
from pmucal_gpu.io.formats.table import Table
from pmucal_gpu.io.workbook import WORKBOOK_MAGIC
from pmucal_gpu.options.source import DateOrder


def open_table(path: Path, encoding: str | None, date_order: DateOrder | None = None) -> Table:
    start = leading_bytes(path)
    if path.suffix.lower() in COMTRADE_SUFFIXES:
        from pmucal_gpu.io.formats.comtrade import ComtradeTable

        return ComtradeTable(path, encoding, date_order)
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")):
        from pmucal_gpu.io.formats.hdf5 import Hdf5Table

        return Hdf5Table(path)
    if start.startswith(b"PAR1"):
        return ParquetTable(path)
    if start.startswith(WORKBOOK_MAGIC):
        return WorkbookTable(path)
    if kind := capture_kind(path):
        from pmucal_gpu.io.captures.table import CaptureTable

        return CaptureTable(path, kind)
    return DelimitedTable(path, encoding)
