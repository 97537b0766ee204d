"""The matrices of a MATPOWER case as they stand once its code has run. Many cases convert their own units."""

import math
import re
from dataclasses import dataclass, field

from pmucal_gpu.planning.formats.matlab import Script, evaluate

# Each column's name, from the first on.
BUS_COLUMNS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN".split()  # noqa: SIM905
BRANCH_COLUMNS = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS".split()  # noqa: SIM905
_GEN_COLUMNS = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN".split()  # noqa: SIM905
# The columns that hold a bus, in MATPOWER's other tables and in those that PowerModels adds.
EQUIPMENT = {"gen": (0,), "dcline": (0, 1), "buslink": (1,), "storage": (0,), "switch": (0, 1)}
_MATRICES = ("bus", "branch", *EQUIPMENT)
_CONSTANTS = {
    name: float(number)
    for names in (BUS_COLUMNS, BRANCH_COLUMNS, _GEN_COLUMNS, ["PQ", "PV", "REF", "NONE"])
    for number, name in enumerate(names, 1)
} | {"ANGMIN": 12.0, "ANGMAX": 13.0}
_INDEX_FUNCTIONS = {
    "idx_bus": [*range(1, 5), *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
}
_OPENS_BLOCK = ("if", "for", "parfor", "while", "switch", "try")
_HARMLESS = ("else", "elseif", "case", "otherwise", "catch", "clc", "disp", "fprintf", "warning", "format")
_ASSIGNMENT = re.compile(r"(\[[^\[\]=]*\]|[A-Za-z][\w.]*+)\s*+([({][^=]*+)?=(?!=)\s*(.*)", re.DOTALL)
_MOST_CELLS_CHANGED = 5_000_000


@dataclass
class Matrix:
    """Rows of values, with the spans at which the first few are written."""

    values: list[list[float]] = field(default_factory=list)
    spans: list[list[tuple[int, int]]] = field(default_factory=list)
    # By row and column: what code has multiplied the written number by. 0 where it replaced it.
    factors: dict[tuple[int, int], float] = field(default_factory=dict)
    # By column: the offset of code that changes it in a way that is not understood.
    obscured: dict[int, int] = field(default_factory=dict)


class Workspace:
    """Follows assignments of scalars, of whole matrices, and of cells that are set or scaled."""

    def __init__(self, script: Script) -> None:
        self.matrices: dict[str, Matrix] = {}
        self.bus_names: list[str] = []
        self._script, self._prefix = script, "mpc."
        self._scalars = {"pi": math.pi}
        self._offset = self._depth = self._cells_changed = 0
        self._may_have_returned = False
        for position, (self._offset, statement) in enumerate(script.statements()):
            word = re.split(r"\W", statement[:40])[0]
            if word == "function" and not position:
                # Version 1 of the format returns each matrix by itself.
                struct = re.match(r"function\s*\[?\s*(\w+)\s*\]?\s*=", statement)
                self._prefix = f"{struct[1]}." if struct else ""
            elif word == "function" or (word == "return" and not self._depth):
                break
            else:
                self._run(word, statement)

    @property
    def base_mva(self) -> float:
        return self._scalars.get(f"{self._prefix}baseMVA", math.nan)

    @property
    def _is_certain(self) -> bool:
        return not self._depth and not self._may_have_returned

    def _run(self, word: str, statement: str) -> None:
        if word in _OPENS_BLOCK:
            self._depth += 1
            if counter := re.match(r"(?:par)?for\W+(\w+)", statement):
                self._scalars.pop(counter[1], None)
        elif re.fullmatch(r"end(if|for|while|switch|function)?", statement):
            self._depth = max(self._depth - 1, 0)
        elif word == "return":
            self._may_have_returned = True
        elif word == "define_constants":
            self._scalars |= _CONSTANTS
        elif match := _ASSIGNMENT.fullmatch(statement):
            self._assign(match[1], (match[2] or "").strip(), match[3], self._offset + match.start(3))
        elif word not in _HARMLESS and self.matrices:
            self._refuse()
        # A statement may follow a condition with no comma between.
        if word in (*_OPENS_BLOCK, "else", "elseif") and re.search(
            r"\.(bus|branch)\b[^=]*[^=<>~!]=(?!=)", statement[:400]
        ):
            self._refuse()

    def _refuse(self) -> None:
        raise self._script.error(self._offset, unfollowed("the case"))

    def _assign(self, target: str, index: str, value: str, value_at: int) -> None:
        struct, name = self._prefix.rstrip("."), target.removeprefix(self._prefix)
        is_field = target.startswith(self._prefix)
        if target.startswith("["):
            names = re.findall(r"[\w.~]+", target)
            if any(struct in (name, name.partition(".")[0]) or name in _MATRICES for name in names):
                self._refuse()
            numbers = _INDEX_FUNCTIONS.get(value.removesuffix("()"), [])
            self._scalars |= dict.fromkeys(names, math.nan) | dict(zip(names, numbers, strict=False))
        elif target.rstrip(".") == struct:
            if self.matrices:
                self._refuse()
        elif is_field and name in _MATRICES:
            if index and name in self.matrices:
                self._change(target, self.matrices[name], index, value)
            elif self._is_certain and not index and _is_written_out(value):
                self.matrices[name] = self._matrix(value_at + 1, value_at + len(value) - 1)
            else:
                self.matrices[name] = Matrix(obscured=dict.fromkeys(range(len(BUS_COLUMNS)), self._offset))
        elif is_field and name == "bus_name":
            if not index:
                self.bus_names = self._script.strings(value_at, value_at + len(value))
        else:
            is_known = self._is_certain and not index
            self._scalars[target] = evaluate(value, self._lookup) if is_known else math.nan

    def _matrix(self, start: int, end: int) -> Matrix:
        matrix, code = Matrix(), self._script.code
        for spans in self._script.rows(start, end):
            if matrix.values and len(spans) != len(matrix.values[0]):
                cause = f"has {len(spans)} columns, where the matrix's first row has {len(matrix.values[0])}"
                raise self._script.error(spans[0][0], cause)
            matrix.values.append([evaluate(code[first:last], self._lookup) for first, last in spans])
            matrix.spans.append(spans[: BRANCH_COLUMNS.index("BR_B") + 1])
        return matrix

    def _lookup(self, name: str, indices: list[float]) -> float:
        if not indices:
            return self._scalars.get(name, math.nan)
        matrix = self.matrices.get(name.removeprefix(self._prefix)) if name.startswith(self._prefix) else None
        if matrix and matrix.values and len(indices) == 2:
            row, column = (index - 1 for index in indices)
            if row in range(len(matrix.values)) and column in range(len(matrix.values[0])):
                return math.nan if column in matrix.obscured else matrix.values[int(row)][int(column)]
        return math.nan

    def _change(self, target: str, matrix: Matrix, index: str, value: str) -> None:
        rows, columns = self._indices(matrix, index)
        own = re.compile(rf"{re.escape(target)}\s*(\([^()]*\))")
        expression = own.sub(
            lambda match: "own_value" if self._indices(matrix, match[1]) == (rows, columns) else match[0],
            value,
        )

        def given(old: float) -> float:
            return evaluate(
                expression, lambda name, at: old if name == "own_value" else self._lookup(name, at)
            )

        factor, constant = (given(1.0), 0.0) if "own_value" in expression else (0.0, given(0.0))
        is_simple = all(math.isclose(given(old), factor * old + constant) for old in (0.0, 0.37, -113.0))
        self._cells_changed += len(rows or ()) * len(columns or ())
        if self._cells_changed > _MOST_CELLS_CHANGED:
            self._refuse()
        if rows and columns and is_simple and self._is_certain:
            for row, column in ((row, column) for row in rows for column in columns):
                matrix.values[row][column] = factor * matrix.values[row][column] + constant
                matrix.factors[row, column] = factor * matrix.factors.get((row, column), 1.0)
        else:
            # Deleting a column moves all those after it.
            moved = columns if columns and not re.fullmatch(r"\[\s*\]", value) else range(len(BUS_COLUMNS))
            matrix.obscured = dict.fromkeys(moved, self._offset) | matrix.obscured

    def _indices(self, matrix: Matrix, index: str) -> tuple[list[int] | None, list[int] | None]:
        """The rows and the columns, counted from 0. None for those that are not understood."""
        match = re.fullmatch(r"\((.*),\s*(\[[^\[\]]*\]|[^,()\[\]]*)\s*\)", index[:400], re.DOTALL)
        if not match or not matrix.values:
            return None, None
        return self._positions(match[1], len(matrix.values)), self._positions(match[2], len(matrix.values[0]))

    def _positions(self, index: str, size: int) -> list[int] | None:
        positions: list[int] = []
        for part in re.findall(r"[^\s,]+", re.sub(r"\s*([:+*-])\s*", r"\1", index.strip().strip("[]"))):
            ends = ["1", "end"] if part == ":" else part.split(":")
            numbers = [size if end == "end" else evaluate(end, self._lookup) for end in ends]
            if len(numbers) > 2 or not all(1 <= number <= size and number % 1 == 0 for number in numbers):
                return None
            positions += range(int(numbers[0]) - 1, int(numbers[-1]))
        return positions if len(set(positions)) == len(positions) else None


def _is_written_out(value: str) -> bool:
    """Whether this is a matrix given cell by cell, and not one built from others."""
    return bool(re.fullmatch(r"\[[^\[\]]*\]", value)) and not any(name in value for name in _MATRICES)


def unfollowed(what: str) -> str:
    return (
        f"this code may change {what} in a way that cannot be followed without MATLAB. "
        "Load the case there, and write it out again with savecase"
    )
