"""Plain words for what was found, what it rests on, and what to do."""

from collections.abc import Sequence

from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import DISAGREEMENT_LABELS, LINE_UNITS, in_display_units, listed, percent_chance
from pmucal_gpu.diagnosis.proposals import proposed_values
from pmucal_gpu.estimate.priors import CLOCKS
from pmucal_gpu.estimate.tabulate import CLOCK_NAMES
from pmucal_gpu.estimate.verdict import suspects
from pmucal_gpu.model.channels import channel_label
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import SURE, Estimate, Explanation, Status


def verdict_for(status: Status, estimate: Estimate, findings: Sequence[Finding], settings: Settings) -> str:
    if status == "model_mismatch":
        return next(finding.headline for finding in findings if finding.level == "mismatch")
    if status == "insufficient_data":
        return "This recording cannot show whether the instruments are healthy."
    if status == "healthy":
        standard = (
            "exact" if settings.accuracy_class == "ideal" else f"within class {settings.accuracy_class}"
        )
        return f"No fault shows: the two ends agree as instruments {standard} would."
    if status == "biased":
        return _sentence(estimate.explanations[0].description)
    gains = [finding.headline for finding in findings if finding.code == "negative_losses"]
    if gains and not estimate.explanations[0].faults:
        return f"{gains[0]} No one instrument stands out from its class."
    rivals = _rivals(estimate)
    choices = "; or ".join(f"{rival.description} ({percent_chance(rival.probability)})" for rival in rivals)
    return _sentence(f"either {choices}" if len(rivals) > 1 else f"probably {choices}")


def advice_for(
    status: Status, estimate: Estimate, findings: Sequence[Finding], line: Line, settings: Settings
) -> tuple[str, ...]:
    if status == "model_mismatch":
        return ("Use none of the figures below until the cause is found: they assume one plain line.",)
    if status == "insufficient_data":
        missing = [f.message for f in findings if f.code in ("few_frames", "low_excitation")]
        return tuple(missing[:1]) or ("Record over a wider range of load.",)
    advice = _disagreements(estimate)
    if status == "ambiguous":
        advice.append(_how_to_settle(estimate, any(finding.code == "network" for finding in findings)))
    if status == "biased":
        faults = estimate.explanations[0].faults
        instruments = list(dict.fromkeys(CLOCK_NAMES.get(fault, fault[:2].capitalize()) for fault in faults))
        advice.append(f"Check {listed(instruments)}, or enter the corrections in the PMU or PDC.")
    return (*advice, *_database_changes(status, estimate, line), _assumption(status, settings))


def weakness(load_range_a: Floats, hidden: Sequence[str]) -> Finding:
    names = list(dict.fromkeys("a clock" if fault in CLOCKS else channel_label(fault) for fault in hidden))
    loss = f"a typical fault in {listed(names, 'or')} would not show" if names else "X stays uncertain"
    message = (
        f"The current stays between {load_range_a[0]:,.0f} and {load_range_a[1]:,.0f} A, so at this noise "
        f"{loss} and the answer leans on the reference. "
        "Record over a wider range of load, such as a whole day."
    )
    return Finding("low_excitation", message)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _rivals(estimate: Estimate) -> list[Explanation]:
    likeliest = estimate.explanations[0].probability
    return [
        rival
        for i, rival in enumerate(estimate.explanations[:4])
        if i < 2 or rival.probability > likeliest / 4
    ]


def _disagreements(estimate: Estimate) -> list[str]:
    sentences = []
    suspected = {channel[0] + channel[2:] for channel in suspects(estimate)}
    for name, interval in estimate.disagreement.items():
        if name in suspected and interval.low * interval.high > 0:
            size, unit = in_display_units(name, abs(interval.value))
            margin, _ = in_display_units(name, (interval.high - interval.low) / 2)
            decimals = 2 if margin >= 0.005 else 3
            amount = f"{size:.{decimals}f} ± {max(margin, 0.001):.{decimals}f}{unit}"
            sentences.append(f"The two {DISAGREEMENT_LABELS[name]} disagree by {amount}.")
    return sentences


def _how_to_settle(estimate: Estimate, in_network: bool) -> str:
    rivals = _rivals(estimate)
    if not all(rival.faults for rival in rivals):
        return "The disagreement is near what healthy instruments give. Watch it before sending a crew."
    open_channels = [channel for channel in suspects(estimate) if estimate.bias[channel].p_fault < SURE]
    flags = listed(list(dict.fromkeys(f"--trust {channel[:2]}" for channel in open_channels)), "or")
    by_voltage = any(channel.startswith("v") for channel in open_channels)
    if not by_voltage:
        other_way = ", or a balance of all currents at one of its buses with fleet --network,"
    else:
        other_way = "" if in_network else ", or adding a neighbouring line with fleet --network,"
    return (
        "This data cannot tell these apart. "
        f"Testing one instrument and trusting it ({flags}){other_way} would settle it."
    )


def _database_changes(status: Status, estimate: Estimate, line: Line) -> list[str]:
    changes = [
        f"{LINE_UNITS[name][0]} from {getattr(line, name):.4g} to {value:.4g} {LINE_UNITS[name][1]}"
        for name, value in proposed_values(status, estimate, line).items()
    ]
    return [f"The data does not support the reference: change {listed(changes)}."] if changes else []


def _assumption(status: Status, settings: Settings) -> str:
    trusted = f", and on trusting {listed(list(settings.trust))}" if settings.trust else ""
    if status == "healthy":
        return f"This rests on faults being rare{trusted}: equal ratio errors at both ends would not show."
    return f"This rests on few channels being faulty and the shunt conductance being near zero{trusted}."
