"""One line's result on a terminal: the verdict first, then the figures in engineers' units."""

from collections.abc import Iterator, Sequence

from rich import box
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from pmucal_gpu.common.text import (
    DISAGREEMENT_LABELS,
    LINE_UNITS,
    moment,
    percent_chance,
    printable,
    signed_bias,
    signed_offset,
)
from pmucal_gpu.model.channels import AXES, SCAN_CHANNELS, channel_label
from pmucal_gpu.model.line import Line
from pmucal_gpu.result import SUSPECT, Estimate, Interval, Result, Scan

_COLOURS = {"healthy": "green", "biased": "red", "ambiguous": "yellow", "model_mismatch": "magenta"}
_MOST_ROWS = 5
_MOST_WINDOWS = 40


def print_result(result: Result) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if not console.is_terminal:
        console.width = 100
    for part in _parts(result):
        if isinstance(part, Table):
            console.print()
        print_trimmed(console, part)


def print_trimmed(console: Console, part: RenderableType) -> None:
    """Rich pads each line with spaces, which wrap when the text is pasted into something narrower."""
    for segments in console.render_lines(part, pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line, soft_wrap=True)


def _parts(result: Result) -> Iterator[RenderableType]:
    colour = _COLOURS.get(result.status, "cyan")
    yield Text.assemble(
        (result.status.replace("_", " ").upper(), f"bold {colour}"), ": ", printable(result.verdict)
    )
    yield from (_indented(sentence) for sentence in result.advice)
    if result.estimate:
        yield from _estimate_tables(result.estimate, result.reference, result.status)
    elif result.scan:
        yield from _scan_tables(result.scan, result.reference)
    if result.windows:
        yield _window_table(result)
    if result.findings:
        yield Text("\nFindings", "bold")
        for finding in sorted(result.findings, key=lambda finding: finding.level == "note"):
            yield _indented(f"{finding.code}: {finding.message}", "dim" if finding.level == "note" else "")
    yield Text(f"\n{_footer(result)}", "dim")


def _indented(sentence: str, style: str = "") -> Padding:
    return Padding(Text(printable(sentence), style), (0, 0, 0, 2), expand=False)


def _table(*headers: str, text_columns: Sequence[int] = (0,)) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, header in enumerate(headers):
        table.add_column(header, justify="left" if position in text_columns else "right", overflow="fold")
    return table


def _bias_cells(channel: str, interval: Interval, per_unit: bool = False) -> tuple[str, str]:
    text = signed_offset if per_unit else signed_bias
    value, low, high = (text(channel, v) for v in (interval.value, interval.low, interval.high))
    return value, f"{low} to {high}"


def _estimate_tables(estimate: Estimate, reference: Line, status: str) -> Iterator[Table]:
    biases = _table("Channel", "Correction", "95% interval", "Chance of a fault")
    for channel, bias in estimate.bias.items():
        cells = _bias_cells(channel, bias, estimate.bias_model == "offset")
        style = "bold" if bias.p_fault >= SUSPECT else ""
        biases.add_row(channel_label(channel), *cells, percent_chance(bias.p_fault), style=style)
    yield biases

    line = _table("Line", "Reference", "Estimate", "95% interval", "Change")
    for name, found in estimate.line.items():
        (symbol, unit), before = LINE_UNITS[name], getattr(reference, name)
        change = f"{found.value / before - 1:+z.2%}" if before else ""
        span = f"{found.low:.5g} to {found.high:.5g}"
        line.add_row(f"{symbol} ({unit})", f"{before:.5g}", f"{found.value:.5g}", span, change)
    yield line

    fixed = _table("Fixed by the data", "Value", "95% interval")
    for name, interval in estimate.disagreement.items():
        fixed.add_row(
            f"{DISAGREEMENT_LABELS[name].capitalize()}, sending − receiving", *_bias_cells(name, interval)
        )
    product = estimate.xb_product
    fixed.add_row("X·B (Ω·S)", f"{product.value:.5g}", f"{product.low:.5g} to {product.high:.5g}")
    yield fixed

    if status in ("biased", "ambiguous"):
        yield from _explanation_tables(estimate)


def _explanation_tables(estimate: Estimate) -> Iterator[Table]:
    ranked = _table("#", "Explanation", "Chance", text_columns=(0, 1))
    corrections = _table("#", "Correct", "Ratio factor", "Phase", "In minutes", "TVE before", "TVE after")
    likeliest = estimate.explanations[0].probability
    for number, explanation in enumerate(estimate.explanations[:_MOST_ROWS], 1):
        ranked.add_row(str(number), explanation.description, percent_chance(explanation.probability))
        for name, fix in explanation.corrections.items():
            if explanation.probability > likeliest / 4 and any(
                c.startswith(name) for c in explanation.channels
            ):
                corrections.add_row(
                    str(number),
                    name.capitalize(),
                    f"{fix.ratio_correction_factor:.5f}",
                    f"{fix.phase_deg:+z.3f}°",
                    f"{fix.phase_min:+z.1f}′",
                    f"{fix.tve_before_pct:.2f}%",
                    f"≤ {fix.tve_after_pct:.2f}%",
                )
    yield ranked
    if corrections.row_count:
        yield corrections


def _scan_tables(scan: Scan, reference: Line) -> Iterator[Table]:
    biases = _table("Channel", "Correction", "", *(f"If {axis.upper()} +10%" for axis in AXES))
    for channel in SCAN_CHANNELS:
        shifts = (signed_offset(channel, scan.sensitivity[axis][channel]) for axis in AXES)
        mark = "outlier" if channel in scan.regions[0].outliers else ""
        biases.add_row(channel_label(channel), signed_offset(channel, scan.bias[channel]), mark, *shifts)
    yield biases

    line = _table("Line", "Reference", "Best node", "Change")
    for (name, (symbol, unit)), error in zip(LINE_UNITS.items(), scan.line_error_pct.values(), strict=True):
        before = getattr(reference, name)
        line.add_row(
            f"{symbol} ({unit})", f"{before:.5g}", f"{before * (1 + error / 100):.5g}", f"{error:+z.2f}%"
        )
    yield line

    regions = _table("Region", "Inliers", "eps", "R", "X", "B", "Outliers", text_columns=(0, 6))
    for number, region in enumerate(scan.regions[:_MOST_ROWS], 1):
        errors = (f"{error:+z.2f}%" for error in region.line_error_pct.values())
        regions.add_row(
            f"A{number}", str(region.inliers), f"{region.eps:.1e}", *errors, " ".join(region.outliers)
        )
    yield regions


def _window_table(result: Result) -> Table:
    table = _table(
        "Window from", "Status", "Vs−Vr", "Is−Ir", "∠Vs−Vr", "∠Is−Ir", "R", "X", "B", text_columns=(0, 1)
    )
    table.padding = (0, 0)
    changed = {change.window for change in result.changes}
    first_shown = len(result.windows) - _MOST_WINDOWS
    if first_shown > 0:
        table.caption = (
            f"The last {_MOST_WINDOWS} of {len(result.windows)}, and any with a change. --json has all."
        )
    for position, window in enumerate(result.windows):
        if position >= first_shown or position in changed:
            table.add_row(
                moment(window.span.start_s, window.span.dated).removesuffix(" UTC"),
                window.status.replace("_", " "),
                *(signed_bias(name, interval.value, 2) for name, interval in window.disagreement.items()),
                *(f"{interval.value:.4g}" for interval in window.line.values()),
                style="bold" if position in changed else "",
            )
    return table


def _footer(result: Result) -> str:
    frames = result.frames
    dropped = ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in frames.dropped.items())
    lines = [
        f"Frames: {frames.used:,} used of {frames.read:,}" + (f"; dropped {dropped}." if dropped else ".")
    ]
    if estimate := result.estimate:
        noise = (
            f"{estimate.noise['voltage']:.1e} pu on voltages, {estimate.noise['current']:.1e} pu on currents"
        )
        lines.append(f"Fit: {estimate.bias_model} model at {estimate.frequency_hz:g} Hz; noise {noise}.")
    if scan := result.scan:
        lines.append(
            f"Scan: {scan.nodes:,} nodes in {scan.seconds:.3f} s ({scan.backend}, {scan.search}); "
            f"condition of H {scan.condition:.1e}."
        )
    return "\n".join(lines)
