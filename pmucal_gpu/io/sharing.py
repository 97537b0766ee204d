"""Files that several lines lie in, opened and parsed once for all of them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from weakref import ref

from pmucal_gpu.io.decoding import reading
from pmucal_gpu.io.files import input_files
from pmucal_gpu.io.formats import open_table
from pmucal_gpu.io.formats.parsed import ParsedTable
from pmucal_gpu.io.formats.table import Table
from pmucal_gpu.io.layout.detect import Layout, detect_layout
from pmucal_gpu.io.rows import Scratch
from pmucal_gpu.options.source import Source


@dataclass
class _Export:
    """The files of one name. Each is kept with its sizes and times, in case it changes during the run."""

    last_turn: int
    layouts: dict[object, tuple[object, Layout]] = field(default_factory=dict)
    # The tables own it, so that a copy that was given up frees its space.
    _scratch: "ref[Scratch] | None" = None

    def layout(self, path: Path, source: Source) -> Layout:
        with reading(path):
            stats = [file.stat() for file in input_files(Source(file=str(path)))]
        key = path, source.encoding, source.date_order
        stamp = [(stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for stat in stats]
        if key not in self.layouts or self.layouts[key][0] != stamp:
            table = open_table(*key)
            if table.parses_whole_rows:
                table = ParsedTable(self._with_known_header(table), lambda: open_table(*key), self._shelf)
            self.layouts[key] = stamp, detect_layout(table)
        return self.layouts[key][1]

    def _with_known_header(self, table: Table) -> Table:
        """A thousand files need only one copy of the same header."""
        for _, first in list(self.layouts.values())[:1]:
            if first.table.columns == table.columns:
                table.columns = first.table.columns
        return table

    def _shelf(self) -> Scratch:
        scratch = self._scratch() if self._scratch else None
        if scratch is None:
            self._scratch = ref(scratch := Scratch())
        return scratch


_SERVED: ContextVar[Mapping[str, _Export]] = ContextVar("served")


class SharedFiles:
    """Lines take numbered turns, and a file is kept until the last turn that needs it."""

    def __init__(self) -> None:
        self._exports: dict[str, _Export] = {}

    @contextmanager
    def serving(self, turn: int, last_turns: Mapping[str, int]) -> Iterator[None]:
        """Within it, the files of these names are read from what earlier turns have kept."""
        self._keep_for(turn)
        for name, last_turn in last_turns.items():
            self._exports.setdefault(name, _Export(last_turn)).last_turn = last_turn
        token = _SERVED.set({name: self._exports[name] for name in last_turns})
        try:
            yield
        finally:
            _SERVED.reset(token)
            self._keep_for(turn + 1)

    def clear(self) -> None:
        self._keep_for(2**63)

    def _keep_for(self, turn: int) -> None:
        for name, export in list(self._exports.items()):
            if export.last_turn < turn:
                # Its tables refer back to it, and their disk space must not wait for the collector.
                export.layouts.clear()
                self._exports.pop(name, None)


def layout_of(name: str, path: Path, source: Source) -> Layout:
    """Of one of the files that `name` stands for."""
    if export := _SERVED.get({}).get(name):
        return export.layout(path, source)
    return detect_layout(open_table(path, source.encoding, source.date_order))
