"""As much of MATLAB's syntax as a case uses. Nothing is ever run: what is not understood has no value."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from pmucal_gpu.common.errors import InputError

_STRING = r"""(?<![\w)\]}'.])'(?:[^'\r\n]|'')*'|"(?:[^"\r\n]|"")*\""""
_NOT_CODE = re.compile(rf"{_STRING}|[%#][^\r\n]*|\.\.\.[^\r\n]*(?:\r*\n|\r)?")
_BLOCK_MARK = re.compile(r"(?<![^\r\n])[ \t]*[%#]([{}])[ \t]*(?![^\r\n])")
_BRACKET, _BRACKET_OR_END = re.compile(r"[][(){}]"), re.compile(r"[][(){};,\r\n]")
_LONGEST_EXPRESSION = 300
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "acos")}

# The value of a variable, or of a matrix at the given indices. NaN where it is not known.
Lookup = Callable[[str, list[float]], float]


@dataclass(frozen=True)
class Script:
    """`code` is `text` with comments and continuations blanked and strings masked, position for position."""

    path: Path
    text: str
    code: str

    def place(self, offset: int) -> str:
        before = self.text[:offset]
        return f"line {(before.count(chr(10)) or before.count(chr(13))) + 1}"

    def error(self, offset: int, cause: str) -> InputError:
        return InputError(f"{self.path}, {self.place(offset)}: {cause}.")

    def statements(self) -> Iterator[tuple[int, str]]:
        """Each with the offset at which it starts."""
        code, start, at, depth = self.code + "\n", 0, 0, 0
        while match := (_BRACKET if depth else _BRACKET_OR_END).search(code, at):
            at = match.end()
            depth += (match[0] in "([{") - (match[0] in ")]}")
            if depth < 0:
                raise self.error(match.start(), f"{match[0]} closes no bracket")
            if match[0] in ";,\r\n":
                if statement := code[start : match.start()].lstrip():
                    yield match.start() - len(statement), statement.rstrip()
                start = at
        if depth:
            first = len(code) - len(code[start:].lstrip())
            raise self.error(first, "a bracket that opens here is never closed, so the file may be cut short")

    def strings(self, start: int, end: int) -> list[str]:
        found = (
            self.text[slice(*match.span())] for match in re.compile("'_*'").finditer(self.code, start, end)
        )
        return [string[1:-1].replace(2 * string[0], string[0]) for string in found]

    def rows(self, start: int, end: int) -> Iterator[list[tuple[int, int]]]:
        """The spans of the cells of a matrix that is written out between `start` and `end`."""
        word = re.compile(r"[^\s,]+")
        for row in re.compile(r"[^;\r\n]+").finditer(self.code, start, end):
            spans = [match.span() for match in word.finditer(self.code, *row.span())]
            if spans:
                yield self._joined(spans) if re.search(r"[*/^(]|[+-]\s", row[0]) else spans

    def _joined(self, spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
        """In a matrix, `1 - 2` and `1 / 2` are one cell, and `1 -2` is two."""
        cells = spans[:1]
        for start, end in spans[1:]:
            last, word = self.code[slice(*cells[-1])], self.code[start:end]
            goes_on = (
                last[-1] in "+-*/^" or last.count("(") > last.count(")") or re.match(r"\.?[*/^]|[+-]$", word)
            )
            if goes_on and len(last) <= _LONGEST_EXPRESSION:
                cells[-1] = cells[-1][0], end
            else:
                cells.append((start, end))
        return cells


def read_script(path: Path, text: str) -> Script:
    pieces, depth, at = [], 0, 0
    for mark in _BLOCK_MARK.finditer(text):
        pieces.append(" " * (mark.start() - at) if depth else text[at : mark.start()])
        depth, at = max(depth + (1 if mark[1] == "{" else -1), 0), mark.start()
    pieces.append(" " * (len(text) - at) if depth else text[at:])
    return Script(path, text, _NOT_CODE.sub(_masked, "".join(pieces)))


def _masked(match: re.Match[str]) -> str:
    size = len(match[0])
    return f"'{'_' * (size - 2)}'" if match[0][0] in "'\"" else " " * size


def evaluate(expression: str, lookup: Lookup) -> float:
    """Arithmetic on scalars. NaN for anything else."""
    if len(expression) > _LONGEST_EXPRESSION or not expression.isascii():
        return math.nan
    try:
        return float(expression.replace("_", "?"))
    except ValueError:
        python = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", re.sub(r"\.([*/^])", r"\1", expression))
    # Keep out what only Python takes for a number or an operator.
    if re.search(r"[^\w\s.,()*/^+-]|\*\*|\b\d[\d.]*[^\d\s.,()*/^eE+-]|\b\d[\d.]*[eE](?![+-]?\d+\b)", python):
        return math.nan
    try:
        return _value(ast.parse(python.replace("^", "**").strip(), mode="eval").body, lookup)
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        return math.nan


def _value(node: ast.expr, lookup: Lookup) -> float:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.BinOp(op=ast.Pow(), right=ast.BinOp(op=ast.Pow())):
            # MATLAB takes a^b^c from the left, and Python from the right.
            return math.nan
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(left, lookup), _value(right, lookup))
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand, lookup))
        case ast.Call(ast.Name(name), [argument]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument, lookup))
        case ast.Call(matrix, indices):
            return lookup(ast.unparse(matrix), [_value(index, lookup) for index in indices])
        case ast.Name() | ast.Attribute():
            return lookup(ast.unparse(node), [])
    return math.nan
