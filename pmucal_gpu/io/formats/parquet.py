"""Parquet files: short ones by Polars, and long ones by Arrow, which can stream a row group of any size."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import polars as pl

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.threads import ahead, thread_count
from pmucal_gpu.io.decoding import reading
from pmucal_gpu.io.formats.table import SAMPLE_ROWS, Block, Column, SlicedTable

# Polars holds a whole row group of each column that it reads. Fewer cells do not repay importing Arrow.
_FEWEST_STREAMED_CELLS = 1 << 22
_BATCH_CELLS = 1 << 20
_BUFFER_BYTES = 1 << 18
_SAMPLED_AT_ONCE = 32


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
        self._is_long = self.height * len(self.columns) >= _FEWEST_STREAMED_CELLS
        # Arrow's reading of the footer, which is large for a wide file.
        self._metadata: object = None

    def cells(self, columns: Sequence[int], start: int, stop: int) -> dict[int, pl.Series]:
        chosen = pl.nth([self._kept[column][0] for column in columns])
        with _refusing_damage(self.path):
            return dict(
                zip(columns, self._scan.select(chosen).slice(start, stop - start).collect(), strict=True)
            )

    def blocks(self, numbers: Sequence[int], others: Sequence[int]) -> Iterator[Block]:
        columns = sorted({*numbers, *others})
        if not self._is_long:
            yield from super().blocks(numbers, others)
            return
        row = 0
        for cells in ahead(self._batches(columns, _BATCH_CELLS // max(len(columns), 8) + 1)):
            count = len(cells[columns[0]])
            yield Block(cells, self.first_row + row, (row + count) / self.height)
            row += count

    @cached_property
    def _first_cells(self) -> dict[int, pl.Series]:
        every = range(len(self.columns))
        if not self._is_long:
            return super()._first_cells
        # Each open column holds a page.
        groups = (every[at : at + _SAMPLED_AT_ONCE] for at in every[::_SAMPLED_AT_ONCE])
        return {at: own for group in groups for at, own in next(self._batches(group, SAMPLE_ROWS)).items()}

    def _batches(self, columns: Sequence[int], rows: int) -> Iterator[dict[int, pl.Series]]:
        from pyarrow import ArrowException
        from pyarrow.parquet import ParquetFile

        names = {column: self._kept[column][1] for column in columns}
        with (
            _refusing_damage(self.path, ArrowException, OSError),
            ParquetFile(
                self.path.absolute(), metadata=self._metadata, buffer_size=_BUFFER_BYTES, pre_buffer=False
            ) as file,
        ):
            self._metadata = file.metadata
            for batch in file.iter_batches(rows, columns=[*names.values()], use_threads=thread_count() > 1):
                frame = pl.DataFrame(batch)
                yield {column: frame[name] for column, name in names.items()}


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
