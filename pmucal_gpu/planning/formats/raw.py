"""PSS/E RAW. Other readers fold a line's end shunts into its charging, and forget where its numbers stand."""

from collections.abc import Iterator
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.planning.case import (
    Branch,
    Bus,
    Case,
    Cell,
    Reason,
    numbered_bus,
    numbered_name,
    per_unit_branch,
    tidy,
    unknown_bus,
    without_repeats,
)
from pmucal_gpu.planning.formats.raw_records import LONG_RECORDS, RawFile, Record, split_raw

# A minus marks the metered end.
_BUS_NUMBERS = range(-999_999_999, 1_000_000_000)
_ISOLATED = 4
_VALUE_FIELDS = {"r_ohm": 3, "x_ohm": 4, "b_us": 5}
_AT_ONE_BUS = ("load", "fixed shunt", "generator", "switched shunt", "induction machine")
# Records of several lines. Any whole number in these fields is taken for a bus, which errs on the safe side.
_BUS_FIELDS = {
    "two-terminal DC": range(1),
    "VSC": range(1),
    "multi-terminal DC": range(2),
    "FACTS": range(1, 3),
    "GNE": range(3, 15),
}


def read_raw(path: Path, text: str) -> Case:
    file = split_raw(path, text)
    buses, occupied = _buses(file)
    branches = without_repeats([_branch(record, file, buses) for record in file.sections["branch"]])
    doubt = file.doubt
    try:
        branches += _other_branches(file, buses)
        occupied |= set(_equipment(file))
    except InputError as error:
        doubt = str(error).rstrip(".")
    return Case(
        path=path,
        format=f"PSS/E RAW {file.revision}",
        branches=tuple(branches),
        occupied=frozenset(occupied),
        doubt=doubt,
    )


def _buses(file: RawFile) -> tuple[dict[int, Bus], set[str]]:
    """The buses by number, and the keys of those whose type says that they generate."""
    buses: dict[int, Bus] = {}
    generating = set()
    for record in file.sections["bus"]:
        number = abs(record.integer(0, "the bus number", _BUS_NUMBERS))
        # Types 5 to 7 are 1 to 3 at the boundary of an equivalent.
        kind = record.integer(3, "the bus type IDE", range(-2, 8), 1)
        bus = numbered_bus(number, record.text(1), record.number(2, "BASKV", 0.0), kind != _ISOLATED)
        if buses.setdefault(number, bus) != bus:
            raise record.error(f"bus {number} is listed before, with another name, kV or state")
        if kind != 1:
            generating.add(bus.key)
    return buses, generating


def _ends(record: Record, buses: dict[int, Bus], count: int = 2) -> tuple[Bus, ...]:
    numbers = (abs(record.integer(at, f"the bus number {'IJK'[at]}", _BUS_NUMBERS)) for at in range(count))
    return tuple(buses.get(number) or unknown_bus(number) for number in numbers)


def _circuit(record: Record, position: int) -> str:
    return tidy(record.text(position)).upper() or "1"


def _branch(record: Record, file: RawFile, buses: dict[int, Bus]) -> Branch:
    ends, circuit = _ends(record, buses), _circuit(record, 2)
    is_long = file.revision >= LONG_RECORDS
    if record.written(6) and record.is_quoted(6) != is_long:
        expected = "a name in quotes" if is_long else "a rating"
        raise record.error(
            f"in revision {file.revision} a branch has {expected} after B; got {record.written(6)}"
        )
    shunts_at = 19 if is_long else 9
    gi, bi, gj, bj = (
        record.number(shunts_at + at, name, 0.0) for at, name in enumerate(("GI", "BI", "GJ", "BJ"))
    )
    in_service = record.integer(shunts_at + 4, "the branch's status", range(2), 1)
    values = {
        name: record.number(at, name[0].upper(), None if name == "x_ohm" else 0.0)
        for name, at in _VALUE_FIELDS.items()
    }
    branch = Branch(
        name=numbered_name(ends, circuit),
        ends=ends,
        circuit=circuit,
        reason=None if in_service else Reason.OUT_OF_SERVICE,
        has_conductance=bool(gi or gj),
        cells={name: _cell(record, at) for name, at in _VALUE_FIELDS.items()},
    )
    return per_unit_branch(branch, file.base_mva, values, (bi, bj))


def _cell(record: Record, position: int) -> Cell:
    if position < len(record.spans):
        start, end = record.spans[position]
        return Cell(record.offset + start, record.offset + end, 1.0)
    end = record.offset + record.spans[-1][1]
    return Cell(end, end, 1.0, separator=", " if "," in record.content else " ")


def _other_branches(file: RawFile, buses: dict[int, Bus]) -> Iterator[Branch]:
    for record in file.sections["switching device"]:
        ends = _ends(record, buses)
        yield Branch(name=numbered_name(ends, _circuit(record, 2)), ends=ends, reason=Reason.SWITCH)
    records, at = file.sections["transformer"], 0
    while at < len(records):
        record = records[at]
        windings = 3 if record.integer(2, "a transformer's third bus K", _BUS_NUMBERS, 0) else 2
        ends = _ends(record, buses, windings)
        # One line for the buses, one for the impedances, and one for each winding.
        at += 2 + windings
        if at > len(records) or not all(bus.known for bus in ends):
            raise record.error("should start a transformer, but lacks a line or names an unknown bus")
        yield Branch(name=numbered_name(ends, _circuit(record, 3)), ends=ends, reason=Reason.TRANSFORMER)


def _equipment(file: RawFile) -> Iterator[str]:
    for section in _AT_ONE_BUS:
        for record in file.sections[section]:
            yield str(abs(record.integer(0, f"the bus number of a {section}", _BUS_NUMBERS)))
    for section, positions in _BUS_FIELDS.items():
        for record in file.sections[section]:
            yield from (record.written(position).lstrip("+-0") for position in positions)
