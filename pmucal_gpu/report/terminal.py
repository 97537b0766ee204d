"""One line's result on a terminal: the verdict first, then the figures in engineers' units."""

from collections.abc import Iterable, Iterator
from statistics import median

from rich import box
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table as RichTable
from rich.text import Text

from pmucal_gpu.common.text import LINE_UNITS, moment, printable, signed_bias, signed_offset
from pmucal_gpu.diagnosis.names import Names
from pmucal_gpu.model.channels import (
    AXES,
    CHANNEL_BY_NAME,
    CHANNELS,
    PHASES,
    SCAN_CHANNELS,
    Channel,
    channel_label,
)
from pmucal_gpu.model.line import Line
from pmucal_gpu.report import tables, words
from pmucal_gpu.report.readings import Readings, Transformer
from pmucal_gpu.report.tables import Table
from pmucal_gpu.result import Estimate, Interval, Result, Scan

_COLOURS = {"healthy": "green", "biased": "red", "ambiguous": "yellow", "model_mismatch": "magenta"}
_STYLES = {"faulty": "bold red", "suspect": "bold yellow", "proposed": "bold", "faint": "dim"}
_MOST_REGIONS = 5
_MOST_WINDOWS = 40
# While the explanation is open, none is to be entered, and a long list would bury the rest.
_MOST_OPEN_CORRECTIONS = 6


def print_result(result: Result) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 100
    for part in _parts(result):
        print_trimmed(console, part)


def print_trimmed(console: Console, part: RenderableType) -> None:
    """Rich pads each line with spaces, which wrap when the text is pasted into something narrower."""
    for segments in console.render_lines(part, pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line, soft_wrap=True)


def _parts(result: Result) -> Iterator[RenderableType]:
    sentences, colour = words.sentences_of(result), _COLOURS.get(result.status, "cyan")
    yield Text.assemble(
        (words.STATUS_LABELS[result.status].upper(), f"bold {colour}"), ": ", printable(result.verdict)
    )
    yield from map(_indented, sentences.advice)
    if estimate := tables.usable_estimate(result):
        yield from _estimate_parts(result, estimate)
    elif result.scan and not result.estimate:
        yield from _drawn(*_scan_tables(result.scan, result.reference))
    if result.windows:
        yield from _drawn(_window_table(result), padding=0)
    if sentences.findings:
        yield Text("\nFindings", "bold")
    for finding in sentences.findings:
        yield _indented(f"{finding.code}: {finding.message}", "dim" if finding.level == "note" else "")
    yield Text("\n" + "\n".join(_footer(result)), "dim")


def _indented(sentence: str, style: str = "") -> Padding:
    return Padding(Text(printable(sentence), style), (0, 0, 0, 2), expand=False)


def _empty_table(table: Table, padding: int = 1) -> RichTable:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, padding, 0, 0))
    for position, header in enumerate(table.headers):
        justify_left = position in table.text_columns
        drawn.add_column(header, justify="left" if justify_left else "right", overflow="fold")
    return drawn


def _drawn(*shown: Table, padding: int = 1) -> Iterator[RenderableType]:
    for table in (each for each in shown if each.rows):
        drawn = _empty_table(table, padding)
        for row in table.rows:
            drawn.add_row(*map(printable, row.cells), style=_STYLES.get(row.style))
        yield from (Text(" "), drawn)
        if table.note:
            yield Text(printable(table.note), "dim")


def _estimate_parts(result: Result, estimate: Estimate) -> Iterator[RenderableType]:
    names, readings = Names.of(result.terminals), Readings.of(result, estimate)
    note = tables.sign_note(estimate)
    if len(readings.rivals) > 1:
        note += " These follow explanation 1."
    # With too little data the intervals are the message, and the grid has no room for them.
    if estimate.phases and result.status != "insufficient_data":
        yield from (Text(" "), _grid(readings, names))
        ratio = _typical_margin(each.ratio for each in readings.transformers)
        angle = _typical_margin(each.angle for each in readings.transformers)
        note += f" Typical 95% margins: {ratio:.2f}%, {angle:.2f}°."
    else:
        yield from _drawn(tables.error_table(readings))
    yield Text(note, "dim")
    if result.status == "insufficient_data":
        yield Text(tables.WEAK_DATA_NOTE)
    if len(readings.explanations) > 1:
        yield from _drawn(tables.explanation_table(readings, with_line=False))
    corrections = tables.correction_table(readings, estimate, names)
    if len(readings.rivals) > 1 and len(corrections.rows) > _MOST_OPEN_CORRECTIONS:
        yield Text("--report and --json have the corrections for each explanation.", "dim")
    else:
        yield from _drawn(corrections)
    yield from _drawn(tables.line_table(result, estimate))
    if swing := tables.temperature_note(result, estimate):
        yield Text(swing)


def _grid(readings: Readings, names: Names) -> RichTable:
    def cell(each: Transformer) -> Text:
        mark = "" if each.style == "sound" else f" {each.style.upper()}"
        return Text(f"{each.ratio.value:+z.2f}% {each.angle.value:+z.2f}°{mark}", _STYLES.get(each.style, ""))

    headers = "Ratio and angle errors", *(f"Phase {phase.upper()}" for phase in PHASES)
    grid = _empty_table(Table(headers, tuple(range(len(headers)))))
    for label, phases in readings.by_instrument(names).items():
        grid.add_row(printable(label), *map(cell, phases))
    for clock in readings.clocks:
        grid.add_row(printable(clock.label), *[clock.style.upper()] * len(PHASES), style=_STYLES[clock.style])
    return grid


def _typical_margin(errors: Iterable[Interval]) -> float:
    return median((each.high - each.low) / 2 for each in errors)


def _scan_tables(scan: Scan, reference: Line) -> Iterator[Table]:
    biases = Table(("Channel", "Correction", "", *(f"If {axis.upper()} +10%" for axis in AXES)))
    for channel in SCAN_CHANNELS:
        shifts = (signed_offset(channel, scan.sensitivity[axis][channel]) for axis in AXES)
        mark = "outlier" if channel in scan.regions[0].outliers else ""
        biases.add(channel_label(channel), signed_offset(channel, scan.bias[channel]), mark, *shifts)
    yield biases

    line = Table(("Line", "Reference", "Best node", "Change"))
    for (name, (symbol, unit)), axis in zip(LINE_UNITS.items(), AXES, strict=True):
        before, error = getattr(reference, name), scan.line_error_pct[axis]
        line.add(
            f"{symbol} ({unit})", f"{before:.5g}", f"{before * (1 + error / 100):.5g}", f"{error:+z.2f}%"
        )
    yield line

    regions = Table(("Region", "Inliers", "eps", "R", "X", "B", "Outliers"), (0, 6))
    for rank, region in enumerate(scan.regions[:_MOST_REGIONS], 1):
        errors = (f"{region.line_error_pct[axis]:+z.2f}%" for axis in AXES)
        regions.add(f"A{rank}", str(region.inliers), f"{region.eps:.1e}", *errors, " ".join(region.outliers))
    yield regions


def _window_table(result: Result) -> Table:
    names, channels = Names.of(result.terminals), _window_channels(result)
    headers = [
        f"{words.kind_label(each)} {each.phase.upper()}\n{words.part_label(each)}" for each in channels
    ]
    table = Table(
        ("Window from", "Status", *headers, *(f"{s}\n{unit}" for s, unit in LINE_UNITS.values())), (0, 1)
    )
    table.note = f"The error at {names.place('s')} less that at {names.place('r')}"
    table.note += (
        ", in the positive sequence or the phase named." if any(each.phase for each in channels) else "."
    )
    changed = {change.window for change in result.changes}
    first_shown = len(result.windows) - _MOST_WINDOWS
    if first_shown > 0:
        table.note += f" The last {_MOST_WINDOWS} windows, and any with a change. --json has all."
    for position, window in enumerate(result.windows):
        if position < first_shown and position not in changed:
            continue
        figures = []
        if window.line and window.status != "model_mismatch":
            found = window.disagreement | window.phase_disagreement
            for name in (each.disagreement for each in channels):
                figures.append(signed_bias(name, -found[name].value, 2) if name in found else "")
            figures += [f"{window.line[name].value:.4g}" for name in LINE_UNITS]
        start = moment(window.span.start_s, window.span.dated).removesuffix(" UTC")
        style = "proposed" if position in changed else ""
        table.add(start, words.STATUS_LABELS[window.status].lower(), *figures, style=style)
    return table


def _window_channels(result: Result) -> list[Channel]:
    """One for each of the four disagreements: a phase that changed or is faulty, or the positive sequence."""
    phases = result.estimate and result.estimate.phases
    faults = phases.explanations[0].faults if phases else ()
    changed = {change.quantity for change in result.changes}
    shown = {
        channel.positive_sequence.disagreement: channel
        for channel in (
            *map(CHANNEL_BY_NAME.__getitem__, CHANNELS),
            *(each for each in CHANNEL_BY_NAME.values() if each.name in faults),
            *(each for each in CHANNEL_BY_NAME.values() if each.disagreement in changed),
        )
    }
    return list(shown.values())


def _footer(result: Result) -> Iterator[str]:
    period = f"Data: {words.period(result.span)}. " if result.span else ""
    yield f"{period}Frames: {words.frames_used(result.frames)}."
    if not result.estimate and (scan := result.scan):
        yield (
            f"Scan: {scan.nodes:,} nodes in {scan.seconds:.3f} s ({scan.backend}, {scan.search}); "
            f"condition of H {scan.condition:.1e}."
        )
