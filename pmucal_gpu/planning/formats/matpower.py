"""A MATPOWER case's buses and branches."""

import math
from collections import defaultdict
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
    unknown_bus,
)
from pmucal_gpu.planning.formats.matlab import Script, read_script
from pmucal_gpu.planning.formats.matpower_code import (
    BRANCH_COLUMNS,
    BUS_COLUMNS,
    EQUIPMENT,
    Matrix,
    Workspace,
    unfollowed,
)

_PQ, _ISOLATED = 1, 4
_VALUE_COLUMNS = {"r_ohm": "BR_R", "x_ohm": "BR_X", "b_us": "BR_B"}
_DEMANDS = ("PD", "QD", "GS", "BS")
_BUS_NEEDS = ("BUS_I", "BUS_TYPE", "BASE_KV")
_BRANCH_NEEDS = ("F_BUS", "T_BUS", *_VALUE_COLUMNS.values(), "TAP", "SHIFT", "BR_STATUS")
_WHOLE = ("BUS_I", "BUS_TYPE", "F_BUS", "T_BUS")

Row = dict[str, float]


def read_matpower(path: Path, text: str) -> Case:
    script = read_script(path, text)
    workspace = Workspace(script)
    bus_rows = _table(script, workspace, "bus", BUS_COLUMNS, _BUS_NEEDS)
    rows = _table(script, workspace, "branch", BRANCH_COLUMNS, _BRANCH_NEEDS)
    if not 0 < workspace.base_mva < math.inf:
        raise InputError(f"{path}: baseMVA is missing, or is not a plain number above 0.")
    buses, matrix = _buses(script, workspace, bus_rows), workspace.matrices["branch"]
    # Some writers give every line a ratio of 1. In other cases that marks a transformer at its middle tap.
    lines_have_ratio = all(row["TAP"] for row in rows)
    branches = []
    for at, (row, circuit) in enumerate(zip(rows, _circuits(rows), strict=True)):
        ends = tuple(buses.get(int(row[end])) or unknown_bus(int(row[end])) for end in ("F_BUS", "T_BUS"))
        is_plain = not row["TAP"] or (row["TAP"] == 1 and (lines_have_ratio or row["BR_B"] > 0))
        reason = Reason.TRANSFORMER if row["SHIFT"] or not is_plain else None
        branch = Branch(
            name=numbered_name(ends, str(circuit)),
            ends=ends,
            reason=reason or (None if row["BR_STATUS"] else Reason.OUT_OF_SERVICE),
            cells=_cells(matrix, at),
        )
        values = {name: row[column] for name, column in _VALUE_COLUMNS.items()}
        branches.append(per_unit_branch(branch, workspace.base_mva, values))
    occupied, doubt = _occupied(script, workspace, bus_rows)
    return Case(path=path, format="MATPOWER", branches=tuple(branches), occupied=occupied, doubt=doubt)


def _table(
    script: Script, workspace: Workspace, name: str, columns: list[str], needed: tuple[str, ...]
) -> list[Row]:
    if (matrix := workspace.matrices.get(name)) is None:
        raise InputError(f"{script.path}: has no {name} matrix, so it is cut short or is no MATPOWER case.")
    for column in needed:
        if (offset := matrix.obscured.get(columns.index(column))) is not None:
            raise script.error(offset, unfollowed(f"the {name} matrix"))
    rows = [dict(zip(columns, values, strict=False)) for values in matrix.values]
    for row, spans in zip(rows, matrix.spans, strict=True):
        for column in needed:
            value = row.get(column, math.nan)
            if not math.isfinite(value) or (column in _WHOLE and (value % 1 or not 0 <= value < 1e15)):
                kind = "a whole number" if column in _WHOLE else "a number"
                cause = f"{column}, column {columns.index(column) + 1} of the {name} matrix, must be {kind}"
                raise script.error(spans[0][0], cause)
    return rows


def _buses(script: Script, workspace: Workspace, rows: list[Row]) -> dict[int, Bus]:
    names = workspace.bus_names or [""] * len(rows)
    if len(names) != len(rows):
        raise InputError(f"{script.path}: bus_name has {len(names):,} names for {len(rows):,} buses.")
    buses: dict[int, Bus] = {}
    for row, name, spans in zip(rows, names, workspace.matrices["bus"].spans, strict=True):
        number = int(row["BUS_I"])
        bus = numbered_bus(number, name, row["BASE_KV"], row["BUS_TYPE"] != _ISOLATED)
        if buses.setdefault(number, bus) != bus:
            raise script.error(spans[0][0], f"bus {number} is listed before, with another name, kV or state")
    return buses


def _circuits(rows: list[Row]) -> list[int]:
    """The format has no circuit IDs. These go by the values, so they stay the same when rows move."""
    order = ("SHIFT", "TAP", "RATE_A", "BR_X", "BR_R", "BR_B")
    circuits = [0] * len(rows)
    counts: dict[frozenset[float], int] = defaultdict(int)
    for at in sorted(range(len(rows)), key=lambda at: [abs(rows[at][column]) for column in order]):
        ends = frozenset((rows[at]["F_BUS"], rows[at]["T_BUS"]))
        counts[ends] += 1
        circuits[at] = counts[ends]
    return circuits


def _cells(matrix: Matrix, row: int) -> dict[str, Cell]:
    columns = {name: BRANCH_COLUMNS.index(column) for name, column in _VALUE_COLUMNS.items()}
    return {
        name: Cell(*matrix.spans[row][column], unit=factor)
        for name, column in columns.items()
        if (factor := matrix.factors.get((row, column), 1.0))
    }


def _occupied(script: Script, workspace: Workspace, rows: list[Row]) -> tuple[frozenset[str], str]:
    """The keys of the buses that hold anything, and why there may be more."""
    numbers = [row["BUS_I"] for row in rows if row["BUS_TYPE"] != _PQ or any(row[name] for name in _DEMANDS)]
    doubt = "" if "gen" in workspace.matrices else "the case has no gen matrix"
    for name, columns in (EQUIPMENT | {"bus": tuple(map(BUS_COLUMNS.index, _DEMANDS))}).items():
        matrix = workspace.matrices.get(name, Matrix())
        for column in columns:
            if column in matrix.obscured:
                doubt = f"the code on {script.place(matrix.obscured[column])} changes the {name} matrix"
            elif name in EQUIPMENT:
                found = [row[column] if column < len(row) else math.nan for row in matrix.values]
                numbers += filter(math.isfinite, found)
                if not all(map(math.isfinite, found)):
                    doubt = f"a bus in the {name} matrix is not a number"
    return frozenset(str(int(number)) for number in numbers), doubt
