"""Findings from the estimator's numbers."""

from collections.abc import Mapping

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import LINE_UNITS, disagreement_label, in_display_units, listed, signed_bias
from pmucal_gpu.diagnosis.names import Names, sentence
from pmucal_gpu.diagnosis.status import is_weak
from pmucal_gpu.estimate.quality import RESIDUALS, Quality
from pmucal_gpu.estimate.tabulate import Assessment
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, is_angle
from pmucal_gpu.model.line import Line
from pmucal_gpu.result import Estimate, Span

# What `of_assessment` finds afresh each time that a line is weighed.
OWN_FINDINGS = ("outside_cube", "implausible_bias", "no_explanation", "low_excitation")

# As shares of the usual current and voltage.
_LARGEST_MISFIT = {"currents": 0.08, "voltages": 0.04}
_LARGEST_WANDER = {"currents": 0.004, "voltages": 0.002}
# Healthy VTs stay under the first through a day. Beyond the second, no one correction serves.
_SMALLEST_DRIFT, _LARGEST_DRIFT = 0.0015, 0.008
_LARGEST_GAIN = 0.0075
_FEWEST_TO_JUDGE = 12
_FEWEST_TO_SHOW_WANDER = 200
_LARGEST_SURPRISE = 37.0
_LARGEST_MAGNITUDE_BIAS = 0.15
_LARGEST_ANGLE_BIAS = 0.5
_MOST_OF_A_DAY_S = 20 * 3600


def of_quality(quality: Quality) -> list[Finding]:
    checks = (_misfit(quality), _negative_losses(quality), _disturbed(quality), _too_few(quality))
    return [finding for finding in checks if finding]


def of_drift(drift: Mapping[str, float]) -> list[Finding]:
    name = max(drift, key=drift.__getitem__, default="")
    if drift.get(name, 0) < _SMALLEST_DRIFT:
        return []
    size, unit = in_display_units(name, drift[name])
    headline = f"The two {disagreement_label(name)} drift by {size:.2f}{unit} against each other."
    detail = "The corrections are means. --window shows the course, and often the end."
    return [
        Finding.stating(
            "unsteady", headline, detail, "mismatch" if drift[name] > _LARGEST_DRIFT else "warning"
        )
    ]


def of_method(estimate: Estimate) -> list[Finding]:
    if estimate.phases:
        return []
    message = (
        "This is the positive sequence alone. If the line is not transposed, X may be some 0.4% or more "
        "off beyond its interval. A fault in one phase shows at a third of its size."
    )
    return [Finding("positive_sequence_only", message, "note")]


def of_assessment(
    assessment: Assessment, line: Line, alpha: float, names: Names, span: Span | None
) -> list[Finding]:
    findings = _outside_cube(assessment.estimate, line, alpha) + _implausible_biases(assessment, names)
    if assessment.surprise > _LARGEST_SURPRISE and not findings:
        headline = "No set of instrument faults, with R, X and B near the reference, explains this data."
        detail = "Check the reference, and look for other equipment between the two ends."
        findings.append(Finding.stating("no_explanation", headline, detail, "mismatch"))
    return findings + ([_weakness(assessment, span)] if is_weak(assessment) else [])


def _misfit(quality: Quality) -> Finding | None:
    for what in RESIDUALS:
        total, slow = quality.misfit[what], quality.wander[what]
        if total > _LARGEST_MISFIT[what]:
            headline = (
                f"The {what} at the two ends differ by {total:.0%} from what any line and biases would give."
            )
            detail = "Check that these are the two ends of one line, with no tap or transformer between them."
            return Finding.stating("not_one_line", headline, detail, "mismatch")
        if slow > max(_LARGEST_WANDER[what], 0.8 * total) and quality.frames >= _FEWEST_TO_SHOW_WANDER:
            headline = f"The {what} at the two ends wander by {slow:.2%} against each other."
            detail = (
                "A bias changed during the recording (--window shows when), or a load is tapped off the line."
            )
            return Finding.stating("unsteady", headline, detail, "mismatch")
    return None


def _negative_losses(quality: Quality) -> Finding | None:
    if quality.power_gain < _LARGEST_GAIN or quality.gaining < 0.95:
        return None
    headline = f"As measured, {quality.power_gain:.1%} more power leaves the line than enters it."
    detail = "No line does that, so these readings need correcting whatever the instruments' class."
    return Finding.stating("negative_losses", headline, detail)


def _disturbed(quality: Quality) -> Finding | None:
    """Long spells that fit another line are not bad data, and the verdict on the rest would hide them."""
    if quality.disturbed < 0.03:
        return None
    headline = (
        f"{quality.disturbed:.0%} of the frames, in unbroken spells, do not fit the line that the others "
        "show, and were left out."
    )
    detail = "A bias or the line may have changed during the recording; --window shows when."
    return Finding.stating(
        "unsteady", headline, detail, "mismatch" if quality.disturbed > 0.12 else "warning"
    )


def _too_few(quality: Quality) -> Finding | None:
    if quality.frames >= _FEWEST_TO_JUDGE:
        return None
    headline = f"{quality.frames} frames are too few to tell noise from bias."
    return Finding.stating("few_frames", headline, "Record at least a few hundred.")


def _outside_cube(estimate: Estimate, line: Line, alpha: float) -> list[Finding]:
    findings = []
    for name, (symbol, unit) in LINE_UNITS.items():
        reference, found = getattr(line, name), estimate.line[name]
        is_carried = reference and (name != "r_ohm" or name not in estimate.unconfirmed)
        if is_carried and max(found.low - reference, reference - found.high) > (alpha + 1e-3) * reference:
            headline = (
                f"{symbol} comes out at {found.value:.4g} {unit}, {found.value / reference - 1:+.0%} from "
                f"the reference and outside the cube of ±{100 * alpha:g}%."
            )
            detail = "Check the reference, or raise --alpha."
            if name == "b_us" and found.value < reference:
                detail += (
                    " Equal reactors inside both ends' CTs would do the same: declare any that are there."
                )
            findings.append(Finding.stating("outside_cube", headline, detail, "mismatch"))
    return findings


def _implausible_biases(assessment: Assessment, names: Names) -> list[Finding]:
    sizes = assessment.relative_bias
    excess = {
        name: abs(size) / (_LARGEST_ANGLE_BIAS if is_angle(name) else _LARGEST_MAGNITUDE_BIAS)
        for name, size in sizes.items()
    }
    worst = max(excess, key=excess.__getitem__)
    if excess[worst] <= 1:
        return []
    headline = sentence(
        f"{names.instrument(worst)} would need a correction of {signed_bias(worst, sizes[worst], 1)}, "
        "more than an instrument errs by"
    )
    detail = "Check its ratio and wiring, and that these ends are one line."
    return [Finding.stating("implausible_bias", headline, detail, "mismatch")]


def _weakness(assessment: Assessment, span: Span | None) -> Finding:
    def kind(fault: str) -> str:
        if fault in CLOCK_ENDS:
            return "a clock"
        channel = CHANNEL_BY_NAME[fault]
        return f"a {'VT' if channel.is_voltage else 'CT'}'s {'angle' if channel.is_angle else 'ratio'}"

    kinds = list(dict.fromkeys(map(kind, assessment.hidden)))
    loss = f"a typical fault in {listed(kinds, 'or')} would not show" if kinds else "X stays uncertain"
    low, high = (f"{amps:,.0f}" for amps in assessment.load_range_a)
    load = f"near {low}" if low == high else f"between {low} and {high}"
    headline = f"The current stays {load} A, so at this noise {loss} and the answer leans on the reference."
    is_long = span and span.end_s - span.start_s >= _MOST_OF_A_DAY_S
    example = "days on which the flow is different" if is_long else "a whole day"
    return Finding.stating(
        "low_excitation", headline, f"Record over a wider range of load, such as {example}."
    )
