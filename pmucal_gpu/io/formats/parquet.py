"""Parquet files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.decoding import reading
from pmucal_gpu.io.formats.table import Column, SlicedTable


class ParquetTable(SlicedTable):
    format = "Parquet"

    def __init__(self, path: Path) -> None:
        # An absolute path with no pattern matching, so that Polars takes the name as it stands.
        self._scan = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
        with _refusing_damage(path):
            schema = self._scan.collect_schema()
            self.height = self._scan.select(pl.len()).collect().item()
        self._kept = [
            (at, name)
            for at, (name, kind) in enumerate(schema.items())
            if not kind.is_nested() and kind != pl.Binary
        ]
        super().__init__(path, [Column(name.strip()) for _, name in self._kept])

    def cells(self, columns: Sequence[int], start: int, stop: int) -> dict[int, pl.Series]:
        chosen = pl.nth([self._kept[column][0] for column in columns])
        with _refusing_damage(self.path):
            return dict(
                zip(columns, self._scan.select(chosen).slice(start, stop - start).collect(), strict=True)
            )


@contextmanager
def _refusing_damage(path: Path) -> Iterator[None]:
    try:
        with reading(path):
            yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise InputError(f"{path}: the Parquet file is damaged or cut short.") from None
