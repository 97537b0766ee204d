"""Instruments and their faults, in the words of a work order."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pmucal_gpu.common.text import in_display_units
from pmucal_gpu.model.channels import CHANNEL_BY_NAME, CLOCK_ENDS, END_WORDS, PHASORS
from pmucal_gpu.model.line import Line, phasor_bases
from pmucal_gpu.model.recording import Terminal
from pmucal_gpu.result import Estimate, Explanation


@dataclass(frozen=True)
class Names:
    """What one line's ends are called: by station or bus where those are known and differ."""

    stations: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, terminals: Mapping[str, Terminal]) -> "Names":
        stations = {end: terminal.station for end, terminal in terminals.items() if terminal.station}
        return cls(stations if len(set(stations.values())) == len(stations) else {})

    def place(self, end: str) -> str:
        station = self.stations.get(end, "")
        return f"bus {station}" if station.isdigit() else station or f"the {END_WORDS[end]} end"

    def instrument(self, fault: str, all_phases: bool = False) -> str:
        """Of a channel or a clock: "the phase B VT at ELM". With no station, a symbol is added."""
        if fault in CLOCK_ENDS:
            end = CLOCK_ENDS[fault]
            return f"the clock at {self.place(end)}" if end in self.stations else f"{self.place(end)}'s clock"
        channel = CHANNEL_BY_NAME[fault]
        symbol = "" if channel.end in self.stations else f" ({channel.instrument.capitalize()})"
        return f"{kind_of(fault, all_phases)} at {self.place(channel.end)}{symbol}"

    def instruments(self, faults: Iterable[str], all_phases: bool = False) -> list[str]:
        return list(dict.fromkeys(self.instrument(fault, all_phases) for fault in faults))


def kind_of(name: str, all_phases: bool = False) -> str:
    channel = CHANNEL_BY_NAME[name]
    kind = "VT" if channel.is_voltage else "CT"
    if channel.phase:
        return f"the phase {channel.phase.upper()} {kind}"
    return f"each of the three {kind}s" if all_phases else f"the {kind}"


def describe(explanation: Explanation, estimate: Estimate, line: Line, names: Names) -> str:
    """Says how each reading errs, which is the opposite of its correction."""
    by_phase = any(CHANNEL_BY_NAME[name].phase for name in explanation.bias)
    errors: dict[str, list[str]] = {}
    for fault in explanation.faults:
        error = _clock_error(explanation.clock_us[fault], estimate) if fault in CLOCK_ENDS else None
        errors.setdefault(names.instrument(fault, by_phase), []).append(
            error or reading_error(fault, explanation, estimate, line)
        )
    return (
        ", and ".join(f"{who} {' and '.join(what)}" for who, what in errors.items())
        or "no instrument is faulty"
    )


def reading_error(fault: str, explanation: Explanation, estimate: Estimate, line: Line) -> str:
    channel = CHANNEL_BY_NAME[fault]
    moved = [
        value
        for name, value in explanation.bias.items()
        if channel in (CHANNEL_BY_NAME[name], CHANNEL_BY_NAME[name].positive_sequence)
    ]
    bias = sum(moved) / len(moved)
    if channel.is_angle:
        size, unit = in_display_units(fault, abs(bias))
        return f"{'lags' if bias > 0 else 'leads'} by {size:.3f}{unit}"
    if estimate.bias_model == "offset":
        physical = abs(bias) * phasor_bases(line)[PHASORS.index(channel.instrument)]
        amount = f"{physical / 1e3:.3g} kV" if channel.is_voltage else f"{physical:.3g} A"
    else:
        amount = f"{abs(bias) / max(1 + bias, 1e-6):.2%}"
    return f"reads {amount} {'low' if bias > 0 else 'high'}"


def _clock_error(ahead_us: float, estimate: Estimate) -> str:
    assumed = f", at an assumed {estimate.frequency_hz:g} Hz" if estimate.frequency_assumed else ""
    return f"is {abs(ahead_us):.1f} µs {'ahead' if ahead_us > 0 else 'behind'}{assumed}"


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
