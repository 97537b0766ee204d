"""Parquet files: short ones by Polars, and long ones by Arrow, which can stream a row group of any size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.threads import ahead, thread_count
from pmucal_gpu.io.decoding import reading
from pmucal_gpu.io.formats.table import Block, Column, SlicedTable

# Polars holds a whole row group of each column that it reads. Fewer cells do not repay importing Arrow.
_FEWEST_STREAMED_CELLS = 1 << 22
_BATCH_CELLS = 1 << 20
_BUFFER_BYTES = 1 << 20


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

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        columns = sorted({*numbers, *others})
        if self.height * len(columns) < _FEWEST_STREAMED_CELLS:
            yield from super().blocks(numbers, others)
            return
        row = 0
        for batch in self._batches(columns, _BATCH_CELLS // max(len(columns), 8) + 1):
            cells = {column: batch[self._kept[column][1]] for column in columns}
            yield Block(cells, self.first_row + row, (row + len(batch)) / self.height)
            row += len(batch)

    def _batches(self, columns: Sequence[int], rows: int) -> Iterator[pl.DataFrame]:
        from pyarrow import ArrowException
        from pyarrow.parquet import ParquetFile

        names = [self._kept[column][1] for column in columns]
        with (
            _refusing_damage(self.path, ArrowException, OSError),
            ParquetFile(self.path.absolute(), buffer_size=_BUFFER_BYTES, pre_buffer=False) as file,
        ):
            batches = file.iter_batches(rows, columns=names, use_threads=thread_count() > 1)
            yield from map(pl.DataFrame, ahead(batches))


@contextmanager
def _refusing_damage(path: Path, *others: type[Exception]) -> Iterator[None]:
    damage: tuple[type[BaseException], ...] = (
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
        *others,
    )
    with reading(path):
        try:
            yield
        except damage:
            raise InputError(f"{path}: the Parquet file is damaged or cut short.") from None
