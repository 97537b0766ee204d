"""Which terminal is which end of the line."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.layout.detect import Layout
from pmucal_gpu.io.layout.mapping import EndMap
from pmucal_gpu.io.layout.terminals import Terminal
from pmucal_gpu.io.names import ENDS, words
from pmucal_gpu.io.status import quoted

_MOST_LISTED = 8
_PLAIN_COLUMNS = [
    name for end in "sr" for name in (f"v{end}_mag_kv", f"v{end}_ang_deg", f"i{end}_mag_a", f"i{end}_ang_deg")
]


@dataclass(frozen=True)
class EndRequest:
    """What the user said of one end."""

    end: str
    name: str | None
    mapped: EndMap | None = None

    def stated(self, layout: Layout) -> Terminal | None:
        """A name on the command line overrides the map."""
        own = self.mapped.own_terminal(layout) if self.mapped and self.name is None else None
        name = self.name if self.name is not None or not self.mapped else self.mapped.terminal_name
        if own:
            return replace(own, key=name) if layout.key_column is not None and not layout.is_long else own
        return None if name is None else named_terminal(layout, name, f"--{self.end}")

    def completed(self, terminal: Terminal, layout: Layout) -> Terminal:
        return layout.timed(self.mapped.completed(terminal, layout) if self.mapped else terminal)

    def timed(self, terminal: Terminal, layout: Layout) -> Terminal:
        """Any terminal with the time columns that the map gives, if it does."""
        return replace(self.completed(terminal, layout), status=terminal.status)


def one_end(layout: Layout, request: EndRequest) -> Terminal:
    """The terminal in a file that is given for one end."""
    terminal = request.stated(layout)
    if terminal is None:
        # A stacked table is taken to hold one terminal, which reading checks: listing them would take a pass.
        found = layout.found.terminals
        own = [terminal for terminal in found if terminal.name == request.end] or found
        if len(own) != 1:
            raise _no_choice(layout, found, f"--{request.end}")
        terminal = own[0]
    return request.completed(terminal, layout)


def both_ends(layout: Layout, requests: Sequence[EndRequest]) -> list[Terminal]:
    """The two terminals in a file that holds the whole line."""
    stated = [request.stated(layout) for request in requests]
    chosen = [terminal for terminal in stated if terminal]
    if len(chosen) < 2:
        found = layout.terminals()
        pair = [terminal for end in ENDS for terminal in found if terminal.name == end]
        pair = pair if len(pair) == 2 else found
        rest = [terminal for terminal in pair if not any(_same_current(terminal, other) for other in chosen)]
        if len(rest) + len(chosen) != 2:
            raise _no_choice(layout, found, "--sending and --receiving")
        chosen = [terminal or rest.pop(0) for terminal in stated]
    first, second = chosen
    if first.key == second.key and set(first.columns) & set(second.columns):
        shared = "the same terminal" if _same_current(first, second) else "terminals with the same voltage"
        raise InputError(
            f"{layout.table.path}: both ends are {shared}, {first.voltage.headings[0]!r}. A line needs two "
            "stations: choose them with --sending and --receiving, or give the other end's file as well."
        )
    return [request.completed(terminal, layout) for request, terminal in zip(requests, chosen, strict=True)]


def named_terminal(layout: Layout, name: str, flag: str) -> Terminal:
    """By its very name, or else by words that only its name or its current's heading holds."""
    found, wanted = layout.terminals(), words(name)
    matches = [terminal for terminal in found if terminal.name == name] or [
        terminal for terminal in found if wanted and words(terminal.name) == wanted
    ]
    problem = next((cause for stem, cause in layout.found.problems.items() if words(stem) == wanted), None)
    if problem and not matches:
        raise InputError(f"{layout.table.path}: {problem}. Name the columns with --map.")
    matches = matches or [t for t in found if wanted and words(t.station) == wanted]
    matches = matches or [t for t in found if _holds(t.name, wanted)]
    matches = matches or [t for t in found if _holds(t.current.headings[0], wanted)]
    if len(matches) == 1:
        return matches[0]
    if not found:
        raise no_terminals(layout)
    if matches:
        raise InputError(f"{layout.table.path}: {flag} {name!r} fits several terminals: {_listed(matches)}.")
    close = difflib.get_close_matches(name[:200], [terminal.name for terminal in found], _MOST_LISTED, 0)
    raise InputError(
        f"{layout.table.path}: has no terminal {name!r} for {flag}. The closest are: "
        f"{', '.join(map(repr, close))}. `pmucal inspect` lists them all."
    )


def no_terminals(layout: Layout) -> InputError:
    path, names = layout.table.path, [column.name for column in layout.columns]
    if layout.found.lone_voltages:
        return InputError(f"{path}: {why_no_terminals(layout)}{_plain_gaps(names)}.")
    if problem := next(iter(layout.found.problems.values()), None):
        return InputError(f"{path}: {problem}{_plain_gaps(names)}. Add what is missing, or use --map.")
    way_out = "Name them with --map; `pmucal inspect` prints a map to start from."
    return InputError(f"{path}: {why_no_terminals(layout)}. {way_out}")


def why_no_terminals(layout: Layout) -> str:
    if layout.found.lone_voltages:
        return "holds voltages but no current, and a line needs both at each end"
    shown = quoted((column.name for column in layout.columns), _MOST_LISTED)
    if layout.is_long:
        return f"has one value a row, and its signals ({shown}) do not say what they measure"
    plain = ", ".join(["time", *_PLAIN_COLUMNS])
    return f"no phasors are recognised among its columns ({shown}); the plain ones are {plain}"


def _no_choice(layout: Layout, found: Sequence[Terminal], flags: str) -> InputError:
    if not found or (len(found) == 1 and layout.found.problems):
        return no_terminals(layout)
    if len(found) == 1:
        gaps = _plain_gaps([column.name for column in layout.columns])
        return InputError(
            f"{layout.table.path}: holds only one end of a line{gaps}. Give the receiving end's file after "
            "it."
        )
    return InputError(
        f"{layout.table.path}: holds {len(found)} terminals ({_listed(found)}). Choose with {flags}; "
        "`pmucal inspect` shows which belong to one line."
    )


def _plain_gaps(names: Sequence[str]) -> str:
    """For a file that is nearly in a plain layout, the columns that it lacks."""
    present = set(map(words, names))
    for layout in (_PLAIN_COLUMNS, [name[0] + name[2:] for name in _PLAIN_COLUMNS[:4]]):
        missing = [name for name in layout if words(name) not in present]
        if 0 < len(missing) < len(layout) - 1:
            return f" (missing columns: {', '.join(missing)})"
    return ""


def _same_current(first: Terminal, second: Terminal) -> bool:
    return (first.key, first.current.columns) == (second.key, second.current.columns)


def _holds(text: str, wanted: tuple[str, ...]) -> bool:
    return bool(wanted) and f" {' '.join(wanted)} " in f" {' '.join(words(text))} "


def _listed(terminals: Sequence[Terminal]) -> str:
    names = [repr(terminal.name) for terminal in terminals[:_MOST_LISTED]]
    return ", ".join(names) + (", …" if len(terminals) > _MOST_LISTED else "")
