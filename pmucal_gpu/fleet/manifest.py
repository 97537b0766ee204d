"""The table that lists a fleet's lines. All its problems are reported at once."""

import difflib
import logging
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pmucal_gpu.common.errors import InputError, OptionError, PmucalError, cause_of
from pmucal_gpu.common.text import listed, printable, spreadsheet_text
from pmucal_gpu.fleet.dates import check_placeholders, dated_path
from pmucal_gpu.io import Row, SmallTable, input_files, read_small_table
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.declaration import About, Option, options_of
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.options.source import Source

_LOG = logging.getLogger(__name__)
_BUSES = ("from_bus", "to_bus")
_YES, _NO = ("yes", "y", "true", "1"), ("no", "n", "false", "0", "")
_LONGEST_NAME = 1000
_MOST_PROBLEMS_SHOWN = 200


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One row, with absolute paths, and with the fleet's settings under the row's own."""

    name: str
    source: Source
    line: Line
    settings: Settings
    from_bus: Annotated[str, About("The bus at the sending end.")] = ""
    to_bus: Annotated[str, About("The bus at the receiving end.")] = ""
    from_complete: Annotated[bool, About("The manifest has every branch of from_bus.")] = False
    to_complete: Annotated[bool, About("The manifest has every branch of to_bus.")] = False
    # The date that has been put into the paths, where they name one.
    date: str = ""


_OPTIONS = {
    group: [option for option in options_of(group).values() if not option.about.fleet_wide]
    for group in (Source, Line, Settings, Entry)
}
_COLUMNS = {"name", *(option.name for options in _OPTIONS.values() for option in options)}
_REQUIRED = ("name", *(option.name for options in _OPTIONS.values() for option in options if option.required))


def read_manifest(path: Path, settings: Settings, *, network: bool = False) -> list[Entry]:
    table = read_small_table(path)
    required = _REQUIRED + _BUSES if network else _REQUIRED
    header = _find_header(path, table)
    columns = [_column_name(cell) for cell in header.cells]
    problems = [f"line {header.line}: {problem}" for problem in _header_problems(columns, required)]
    reader = _RowReader(table, path.absolute().parent, settings, columns, required)
    rows = [row for row in table.rows if row.line > header.line and not _is_remark(row, header)]
    entries = [reader.entry(row) for row in rows]
    problems += reader.problems
    if table.doubt:
        _LOG.warning(printable(f"Warning: {path} {table.doubt}. If names look wrong, save it as UTF-8."))
    if problems:
        raise InputError(_listing(path, problems + reader.absent))
    if reader.absent:
        # One missing export must not cost the night's run, but whoever starts it should hear at once.
        _LOG.warning(printable(f"Warning: these lines will fail. {_listing(path, reader.absent)}"))
    if not entries:
        raise InputError(f"{path}: has a header and no lines.")
    return _with_files(path, [entry for entry in entries if entry], reader.without_file)


def _with_files(path: Path, entries: list[Entry], without_file: dict[str, tuple[str, str]]) -> list[Entry]:
    """Say which rows lack a recording. The currents at their buses cannot be summed."""
    if not without_file:
        return entries
    names, count = list(without_file)[:_MOST_PROBLEMS_SHOWN], len(without_file)
    names += [f"{count - len(names):,} more"] * (count > len(names))
    if not entries:
        raise InputError(f"{path}: no row has a file yet. Fill in the column file for {listed(names)}.")
    rows = "1 row still lacks a file, and is" if count == 1 else f"{count:,} rows still lack a file, and are"
    _LOG.warning(printable(f"Warning: {path}: {rows} left out: {listed(names)}."))
    open_buses = {bus for buses in without_file.values() for bus in buses}
    return [
        replace(
            entry,
            from_complete=entry.from_complete and entry.from_bus not in open_buses,
            to_complete=entry.to_complete and entry.to_bus not in open_buses,
        )
        for entry in entries
    ]


def _column_name(cell: str) -> str:
    plain = cell.casefold().replace("μ", "u").replace("ω", "ohm").replace("ohms", "ohm")
    return re.sub(r"[\W_]+", "_", plain).strip("_")


def _find_header(path: Path, table: SmallTable) -> Row:
    for row in table.rows:
        if len({_column_name(cell) for cell in row.cells} & set(_REQUIRED)) >= 2:
            return row
    raise InputError(f"{path}: is not a manifest. That is a table with the columns {','.join(_REQUIRED)}.")


def _header_problems(columns: list[str], required: tuple[str, ...]) -> list[str]:
    problems = [
        f"the column {name} is missing" + (", and --network needs it" if name in _BUSES else "")
        for name in required
        if name not in columns
    ]
    problems += [f"the column {name} appears twice" for name in sorted(_COLUMNS) if columns.count(name) > 1]
    # Other columns are the user's own, but a misspelt one of ours must not be ignored in silence.
    unused = sorted(_COLUMNS - set(columns))
    for name in columns:
        if name not in _COLUMNS and (meant := difflib.get_close_matches(name, unused, 1, 0.82)):
            problems.append(f"the column {name} looks like {meant[0]}: correct it, or give it another name")
    return problems


def _is_remark(row: Row, header: Row) -> bool:
    """A comment, or the header again where two manifests were joined."""
    return row.cells == header.cells or (row.cells[0].startswith("#") and not any(row.cells[1:]))


def _listing(path: Path, problems: list[str]) -> str:
    shown = [problem.rstrip(".") + "." for problem in problems[:_MOST_PROBLEMS_SHOWN]]
    if len(problems) == 1:
        return f"{path}, {shown[0]}"
    if len(problems) > len(shown):
        shown.append(f"and {len(problems) - len(shown):,} more.")
    return "\n  ".join([f"{path} has {len(problems):,} problems:", *shown])


class _RowReader:
    """Turns rows into entries, and collects what is wrong with them."""

    def __init__(
        self,
        table: SmallTable,
        folder: Path,
        settings: Settings,
        columns: list[str],
        required: tuple[str, ...],
    ) -> None:
        self.problems: list[str] = []
        self.absent: list[str] = []
        # The buses of each line that has no recording yet.
        self.without_file: dict[str, tuple[str, str]] = {}
        self._table, self._folder, self._settings = table, folder, settings
        self._columns, self._required = columns, required
        self._named_on: dict[str, int] = {}
        self._line = 0

    def entry(self, row: Row) -> Entry | None:
        self._line = row.line
        if any(row.cells[len(self._columns) :]):
            self._note("has more cells than the header. Put quotes around a cell that holds a comma")
            return None
        cells = dict.fromkeys(_COLUMNS, "") | dict(
            zip(self._columns, map(_as_typed, row.cells), strict=False)
        )
        # A spreadsheet may write bus 12 as 12.0, and in only one of the two columns. Pasted names may
        # have no-break spaces.
        cells |= {name: re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(cells[name].split())) for name in _BUSES}
        self._check_names(cells)
        line, source, own, place = (
            self._values(_OPTIONS[group], cells) for group in (Line, Source, Settings, Entry)
        )
        if source is not None and not dated_path(Source(**source)):
            self._look_for(Source(**source))
        if line is None or source is None or own is None or place is None:
            return None
        settings = replace(self._settings, **own) if own else self._settings
        return Entry(
            name=cells["name"], source=Source(**source), line=Line(**line), settings=settings, **place
        )

    def _check_names(self, cells: dict[str, str]) -> None:
        empty = [name for name in self._required if name in self._columns and not cells[name]]
        if empty == ["file"]:
            self.without_file[cells["name"]] = cells["from_bus"], cells["to_bus"]
        elif empty:
            self._note(f"{listed(empty)} {'is' if len(empty) == 1 else 'are'} empty")
        name = cells["name"]
        if len(name) > _LONGEST_NAME:
            self._note(f"the name is longer than {_LONGEST_NAME} characters")
        elif name and (first := self._named_on.setdefault(name, self._line)) != self._line:
            self._note(f"the name {name!r} is already used on line {first}")
        if "from_bus" in self._required and cells["from_bus"] and cells["from_bus"] == cells["to_bus"]:
            self._note(f"from_bus and to_bus are both {cells['to_bus']!r}")

    def _values(self, options: Iterable[Option], cells: dict[str, str]) -> dict[str, Any] | None:
        """Of the cells that are not empty. None if one is wrong or lacking, after all have been tried."""
        values, whole = {}, True
        for option in options:
            try:
                if cells[option.name]:
                    values[option.name] = self._value(option, cells[option.name])
                    option.check(values[option.name])
                elif option.required:
                    whole = False
            except OptionError as error:
                self._note(f"{error.field} {error.problem}")
                whole = False
            except ValueError as error:
                self._note(f"{option.name}: {error}")
                whole = False
        return values if whole else None

    def _value(self, option: Option, cell: str) -> Any:
        if option.about.parse:
            return option.about.parse(cell)
        if option.about.path:
            return self._path(cell)
        if option.choices:
            return self._choice(cell)
        if option.kind is float:
            return self._table.number(cell)
        return _yes_or_no(cell) if option.kind is bool else cell

    def _look_for(self, source: Source) -> None:
        try:
            for file in input_files(source):
                file.stat()
        except PmucalError as error:
            self.absent.append(f"line {self._line}: {error}")
        except ValueError:
            self.absent.append(f"line {self._line}: {source.file!r} is not the name of a file")
        except OSError as error:
            self.absent.append(f"line {self._line}: {error.filename}: {cause_of(error)}")

    def _path(self, cell: str) -> str:
        """A manifest made on Windows works elsewhere too."""
        check_placeholders(cell)
        path = os.path.expanduser(cell)  # noqa: PTH111 - Path's own raises on an unknown user
        if "\\" in path and not os.path.lexists(self._folder / path):
            path = path.replace("\\", "/")
        return str(self._folder / path)

    def _choice(self, cell: str) -> str:
        """A spreadsheet may write class 1 as 1.0, and 0.2 as 0,20."""
        try:
            return f"{self._table.number(cell):g}"
        except ValueError:
            return cell.lower()

    def _note(self, problem: str) -> None:
        self.problems.append(f"line {self._line}: {problem}")


def _as_typed(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running it as a formula."""
    return cell[1:] if cell.startswith("'") and spreadsheet_text(cell[1:]) == cell else cell


def _yes_or_no(cell: str) -> bool:
    if cell.lower() not in _YES + _NO:
        raise ValueError(f"takes yes or no; got {cell!r}")
    return cell.lower() in _YES
