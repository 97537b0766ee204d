"""An inspection as text: what is in the files, and the command or the map to go on with."""

import json
import shlex
from collections.abc import Iterator
from dataclasses import fields, replace

from pmucal_gpu.checks.inspection import FileView, Inspection, PhasorView, TerminalView, Timing
from pmucal_gpu.checks.matching import Match
from pmucal_gpu.common.text import counted, moment, printable
from pmucal_gpu.io.names import ENDS
from pmucal_gpu.options.source import Source

_LAYOUTS = {"wide": "one frame a row", "stacked": "one terminal a row", "long": "one value a row"}
_HEADINGS = ("Terminal", "Voltage", "Current", "Power in", "Phases", "Units of V", "Units of I", "Usable")
_MOST_NAMES = 60
_MOST_PROBLEMS = 8


def describe(found: Inspection, source: Source) -> str:
    lines = [line for view in found.files for line in _file_lines(view)]
    if found.terminals:
        lines += [*_terminal_table(found), ""]
    lines += _next_steps(found, source)
    return "\n".join(printable(line).replace("\n", " ") for line in lines)


def calibrate_command(found: Inspection, match: Match, source: Source) -> str:
    """The reference values are the file's own, rounded, and stand where the user's belong."""
    ends = [found.terminals[match.sending], found.terminals[match.receiving]]
    if len(found.terminals) > 2:
        named = {end: view.name for end, view in zip(ENDS, ends, strict=True) if view.name not in ("", end)}
        source = replace(source, sending=named.get("sending"), receiving=named.get("receiving"))
    words = [
        "pmucal",
        "calibrate",
        *(f"./{n}" if n[0] == "-" else n for n in (source.file, source.file_r) if n),
    ]
    for field in fields(Source)[2:]:
        if value := getattr(source, field.name):
            words += ["--" + field.name.replace("_", "-"), *([] if value is True else [value])]
    # A short line's R is lost among the biases, and may even come out negative.
    r_ohm = match.r_ohm if 0 < match.r_ohm < match.x_ohm else match.x_ohm / 10
    values = {"r-ohm": r_ohm, "x-ohm": match.x_ohm, "b-us": max(match.b_us, 0)}
    words += ["--kv", f"{match.kv:g}"]
    return shlex.join(
        words + [w for flag, value in values.items() for w in (f"--{flag}", f"{float(f'{value:.2g}'):g}")]
    )


def starter_map(found: Inspection) -> list[str]:
    lines = ["format = 1"]
    for end in ENDS:
        lines += [
            "",
            f"[{end}]",
            *(f'{key} = ""' for key in ("v_mag", "v_ang", "i_mag", "i_ang")),
            '# status = ""',
        ]
    for view in found.files:
        lines += [
            "",
            f"# The {'signals' if view.layout == 'long' else 'columns'} of {json.dumps(view.name)}:",
        ]
        lines += [f"#   {json.dumps(name, ensure_ascii=False)}" for name in view.columns[:_MOST_NAMES]]
        lines += [f"#   and {len(view.columns) - _MOST_NAMES:,} more"] * (len(view.columns) > _MOST_NAMES)
    return lines


def _file_lines(view: FileView) -> Iterator[str]:
    files = f"{view.files:,} files of " if view.files > 1 else ""
    system = f", {view.frequency_hz:g} Hz system" if view.frequency_hz else ""
    yield f"{view.name}: {files}{view.format}, {_LAYOUTS[view.layout]}{system}"
    if view.timing:
        yield from (f"  {line}" for line in _timing_lines(view.timing))
    yield from (f"  {finding.code}: {finding.message}" for finding in view.findings)
    yield from (f"  Not used: {problem}." for problem in view.problems[:_MOST_PROBLEMS])
    yield ""


def _timing_lines(timing: Timing) -> Iterator[str]:
    start, end = (moment(seconds, timing.dated) for seconds in (timing.start_s, timing.end_s))
    if timing.rate_hz:
        yield f"Rate: {timing.rate_hz:g} frames a second"
    yield f"Span: {counted(timing.frames, 'frame')} from {start} to {end}"
    gaps = "; ".join(f"{length:.4g} s after {moment(at, timing.dated)}" for at, length in timing.longest_gaps)
    yield f"Gaps: {timing.gaps:,}, {timing.missing_s:.4g} s in all. Longest: {gaps}" if gaps else "Gaps: none"
    if timing.dropped:
        counts = ", ".join(
            f"{count:,} {reason.replace('_', ' ')}" for reason, count in timing.dropped.items()
        )
        way_out = " (--ignore-status keeps those that the status word marks)" * ("status" in counts)
        yield f"Unusable at the first terminal: {counts}{way_out}"


def _terminal_table(found: Inspection) -> Iterator[str]:
    rows = [_HEADINGS, *(_terminal_row(view, found) for view in found.terminals)]
    widths = [max(len(row[at]) for row in rows) for at in range(len(rows[0]))]
    for row in rows:
        cells = enumerate(zip(row, widths, strict=True))
        yield "  ".join(
            cell.rjust(width) if at in (1, 2, 3, 7) else cell.ljust(width) for at, (cell, width) in cells
        )
    if any("?" in cell for row in rows for cell in row[5:7]):
        yield "? is inferred from the values. --angle-unit or --map sets it."


def _terminal_row(view: TerminalView, found: Inspection) -> tuple[str, ...]:
    per_unit, current = view.voltage.unit == "pu", view.current
    amps = (
        "" if not current else f"{current.level:.2f} pu" if current.unit == "pu" else f"{current.level:.1f} A"
    )
    return (
        printable(_label(view, found)),
        f"{view.voltage.level:.2f} {'pu' if per_unit else 'kV'}",
        amps or "none",
        "" if per_unit or not current else f"{view.mw:+.1f} MW",
        " and ".join(dict.fromkeys(_phases(phasor) for phasor in (view.voltage, current) if phasor)),
        _units(view.voltage),
        _units(current) if current else "",
        f"{view.usable_share:.0%}",
    )


def _phases(phasor: PhasorView) -> str:
    letters = "".join(phasor.phases).upper()
    return ", ".join(filter(None, ["positive" * (phasor.phases[0] in ("p", "")), letters.removeprefix("P")]))


def _units(channel: PhasorView) -> str:
    angle = (
        channel.angle_unit + "?" * (not channel.angle_unit_stated) if channel.angle_unit else "rectangular"
    )
    return f"{channel.unit}{'?' * (not channel.unit_stated)}, {angle}"


def _label(view: TerminalView, found: Inspection) -> str:
    return view.name or found.files[view.file].name


def _next_steps(found: Inspection, source: Source) -> Iterator[str]:
    for match in found.lines:
        first, second = (_label(found.terminals[at], found) for at in (match.sending, match.receiving))
        yield f"{first} and {second} look like the two ends of one line:"
        yield f"  {calibrate_command(found, match, source)}"
    if found.lines:
        yield ""
        yield "The kV, R, X and B in a command are rough figures from these readings, biases and all."
        yield "Put in your own reference values before you rely on the result."
        return
    if found.terminals and not any(view.current for view in found.terminals):
        return
    if len(found.terminals) > 1:
        yield "No two terminals look like the two ends of one plain line. To try a pair all the same:"
    elif found.terminals:
        yield "This is one end of a line. Give the other end's file after it:"
    if found.terminals:
        files = shlex.join(filter(None, (source.file, source.file_r))) + " FILE_R" * (
            len(found.terminals) == 1
        )
        ends = " --sending NAME --receiving NAME" * (len(found.terminals) > 2)
        yield f"  pmucal calibrate {files}{ends} --kv KV --r-ohm R --x-ohm X --b-us B"
    if not found.terminals or any(view.problems for view in found.files):
        yield from [""] * bool(found.terminals)
        yield "To name the columns yourself, fill in this map, save it, and pass it with --map:"
        yield from ["", *starter_map(found)]
