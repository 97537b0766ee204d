"""Plain words for what was found, what it rests on, and what to do."""

from collections.abc import Sequence

from pmucal_gpu.common.findings import Finding
from pmucal_gpu.common.text import LINE_UNITS, disagreement_label, in_display_units, listed, percent_chance
from pmucal_gpu.diagnosis.equipment import RIVAL_CAUSE
from pmucal_gpu.diagnosis.names import Names, kind_of, reading_error, sentence
from pmucal_gpu.diagnosis.proposals import differs, proposed_values
from pmucal_gpu.diagnosis.status import finest, suspects
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, ENDS
from pmucal_gpu.model.line import Line, reactors_pu
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.result import SURE, Estimate, Explanation, Interval, Status


def verdict_for(
    status: Status,
    estimate: Estimate,
    findings: Sequence[Finding],
    line: Line,
    settings: Settings,
    names: Names,
) -> str:
    likeliest = finest(estimate).explanations[0]
    if status == "model_mismatch":
        return next(finding.headline for finding in findings if finding.level == "mismatch")
    if status == "insufficient_data":
        return "This recording cannot show whether the instruments are healthy."
    if status == "healthy":
        return f"No fault shows: the two ends agree as {_healthy_instruments(settings)} would."
    if status == "biased":
        return sentence(likeliest.description)
    gains = [finding.headline for finding in findings if finding.code == "negative_losses"]
    if gains and not likeliest.faults:
        return f"{gains[0]} No one instrument stands out from its class."
    if causes := [finding.headline for finding in findings if finding.code == RIVAL_CAUSE]:
        return f"{sentence(f'perhaps {likeliest.description}')} {causes[0]}"
    rivals = _rivals(estimate)
    faulty = [rival for rival in rivals if rival.faults]
    choices = "; or ".join(f"{rival.description} ({percent_chance(rival.probability)})" for rival in faulty)
    if len(faulty) < len(rivals):
        return sentence(f"perhaps {choices}")
    if fault := _one_phase_at_either_end(estimate):
        return _end_unknown(fault, estimate, line, names)
    return sentence(f"either {choices}" if len(rivals) > 1 else f"probably {choices}")


def _healthy_instruments(settings: Settings) -> str:
    def within(what: str, accuracy_class: str) -> str:
        return f"exact {what}" if accuracy_class == "ideal" else f"{what} within class {accuracy_class}"

    if settings.ct_class:
        return f"{within('VTs', settings.accuracy_class)} and {within('CTs', settings.ct_class)}"
    return within("instruments", settings.accuracy_class)


def _end_unknown(fault: str, estimate: Estimate, line: Line, names: Names) -> str:
    """Each end with the error that it would have, in the likeliest explanation that blames it."""
    channels, ways = finest(estimate), []
    for channel in sorted(
        (CHANNEL_BY_NAME[fault], CHANNEL_BY_NAME[fault].opposite), key=lambda c: c.end != "s"
    ):
        blaming = (each for each in channels.explanations if channel.name in each.faults)
        if explanation := next(blaming, None):
            chance = percent_chance(channels.bias[channel.name].p_fault)
            error = reading_error(channel.name, explanation, estimate, line)
            ways.append(f"the one at {names.place(channel.end)} {error} ({chance})")
    return sentence(
        f"{kind_of(fault)} is faulty at one end, and the data does not say which: {', or '.join(ways)}"
    )


def advice_for(
    status: Status,
    estimate: Estimate,
    findings: Sequence[Finding],
    line: Line,
    settings: Settings,
    names: Names,
) -> tuple[str, ...]:
    if status == "model_mismatch":
        return ("No correction or line value can be given until the cause is dealt with.",)
    if status == "insufficient_data":
        missing = [f.message for f in findings if f.code in ("few_frames", "low_excitation")]
        return tuple(missing[:1]) or ("Record over a wider range of load.",)
    advice = _disagreements(estimate)
    advice += [
        finding.message for finding in findings if finding.code in ("shunt_load", "located_by_history")
    ]
    if status == "ambiguous" and any(finding.code == RIVAL_CAUSE for finding in findings):
        advice.append("Check the one-line diagram and the reference values before testing an instrument.")
    elif status == "ambiguous":
        advice.append(_how_to_settle(estimate, any(finding.code == "network" for finding in findings)))
    if status == "biased":
        instruments = names.instruments(finest(estimate).explanations[0].faults, bool(estimate.phases))
        advice.append(f"Check {listed(instruments)}, or enter the corrections in the PMU or PDC.")
    return (*advice, *_database_changes(status, estimate, line), _assumption(status, estimate, settings))


def _rivals(estimate: Estimate) -> list[Explanation]:
    first, *others = finest(estimate).explanations[:4]
    return [first, *others[:1], *(rival for rival in others[1:] if rival.probability > first.probability / 4)]


def _one_phase_at_either_end(estimate: Estimate) -> str | None:
    """The fault, where its phase and kind are sure and only its end is open."""
    channels = finest(estimate)
    named = suspects(channels)
    if not named or not (first := CHANNEL_BY_NAME[named[0]]).phase:
        return None
    pair = {first.name, first.opposite.name}
    is_sure = sum(each.probability for each in channels.explanations if pair & set(each.faults)) >= SURE
    return first.name if is_sure and pair >= set(named) else None


def _disagreements(estimate: Estimate) -> list[str]:
    channels = finest(estimate)
    faults = {fault for rival in _rivals(estimate) for fault in rival.faults}
    table: dict[str, Interval] = estimate.disagreement | channels.disagreement
    sentences = {}
    for channel in map(CHANNEL_BY_NAME.__getitem__, suspects(channels)):
        # A fault of all three phases is one disagreement.
        if channel.positive_sequence.name in faults or (channel.is_angle and faults & CLOCK_ENDS.keys()):
            channel = channel.positive_sequence
        interval = table[channel.disagreement]
        if interval.low * interval.high > 0:
            size, unit = in_display_units(channel.name, abs(interval.value))
            margin, _ = in_display_units(channel.name, (interval.high - interval.low) / 2)
            decimals = 2 if margin >= 0.005 else 3
            amount = f"{size:.{decimals}f} ± {max(margin, 0.001):.{decimals}f}{unit}"
            sentences[channel.disagreement] = (
                f"The two {disagreement_label(channel.disagreement)} disagree by {amount}."
            )
    return list(sentences.values())


def _how_to_settle(estimate: Estimate, in_network: bool) -> str:
    if not all(rival.faults for rival in _rivals(estimate)):
        return "The disagreement is near what healthy instruments give. Watch it before sending a crew."
    if all(CLOCK_ENDS.keys() >= set(rival.faults) for rival in _rivals(estimate)):
        other_way = "" if in_network else ", or add a neighbouring line with fleet --network"
        return f"This data cannot tell which clock is right. Check the time source at each end{other_way}."
    channels = finest(estimate)
    doubted = [CHANNEL_BY_NAME[name] for name in suspects(channels) if channels.bias[name].p_fault < SURE]
    doubted += [channel.opposite for channel in doubted if channel.phase]
    doubted.sort(key=lambda channel: ENDS.index(channel.end))
    one_phase = len({channel.phase for channel in doubted}) == 1
    flags = dict.fromkeys(f"--trust {each.transformer if one_phase else each.instrument}" for each in doubted)
    if not any(channel.is_voltage for channel in doubted):
        other_way = ", or a balance of all currents at one of its buses with fleet --network,"
    else:
        other_way = "" if in_network else ", or adding a neighbouring line with fleet --network,"
    return (
        "This data cannot tell these apart. "
        f"Testing one instrument and trusting it ({listed(list(flags), 'or')}){other_way} would settle it."
    )


def _database_changes(status: Status, estimate: Estimate, line: Line) -> list[str]:
    proposed = proposed_values(status, estimate, line)
    changes = [
        f"{LINE_UNITS[name][0]} from {getattr(line, name):.4g} to {value:.4g} {LINE_UNITS[name][1]}"
        for name, value in proposed.items()
    ]
    advice = [f"The data does not support the reference: change {listed(changes)}."] if changes else []
    if "r_ohm" in proposed:
        advice.append(
            "That R is the mean at the conductor's temperature during this recording: 0.4% a kelvin."
        )
    if "b_us" in proposed and reactors_pu(line):
        advice.append("That B is the line's alone, and rests on the reactor's rating as declared.")
    if doubted := [LINE_UNITS[name][0] for name in estimate.unconfirmed if differs(estimate, line, name)]:
        advice.append(
            f"The estimate of {listed(doubted)} differs from the reference, but this data is too narrow to "
            "change the database by. Confirm it over a wider range of load."
        )
    return advice


def _assumption(status: Status, estimate: Estimate, settings: Settings) -> str:
    trusted = f", and on trusting {listed(list(settings.trust))}" if settings.trust else ""
    if status == "healthy":
        return f"This rests on faults being rare{trusted}: equal ratio errors at both ends would not show."
    grid = ", the grid being nearly balanced" if estimate.phases else ""
    return (
        f"This rests on few channels being faulty{grid} and the shunt conductance being near zero{trusted}."
    )
