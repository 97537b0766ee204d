"""The measured quantities by name, and the one order in which arrays hold them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from pmucal_gpu.common.errors import InputError

ENDS = ("s", "r")
PHASES = ("a", "b", "c")
PHASORS = ("vs", "vr", "is", "ir")
AXES = ("r", "x", "b")
LINE_PARAMETERS = (*AXES, "g")
END_WORDS = {"s": "sending", "r": "receiving"}
# A clock turns every angle at its end.
CLOCK_ENDS = {"clock_s": "s", "clock_r": "r"}


@dataclass(frozen=True)
class Channel:
    """The magnitude or the angle of a voltage or current at one end: of a phase, or the positive sequence."""

    quantity: str
    end: str
    phase: str
    part: str

    @cached_property
    def name(self) -> str:
        return f"{self.transformer}_{self.part}"

    @cached_property
    def instrument(self) -> str:
        """The set of three transformers, as in `PHASORS`."""
        return self.quantity + self.end

    @cached_property
    def transformer(self) -> str:
        """`vs_a`, or `vs` for the positive sequence."""
        return "_".join(filter(None, (self.instrument, self.phase)))

    @cached_property
    def disagreement(self) -> str:
        """The name of the difference between the two ends: `v_mag`, or `v_a_mag`."""
        return "_".join(filter(None, (self.quantity, self.phase, self.part)))

    @cached_property
    def is_angle(self) -> bool:
        return self.part == "ang"

    @cached_property
    def is_voltage(self) -> bool:
        return self.quantity == "v"

    @cached_property
    def opposite(self) -> "Channel":
        return replace(self, end="r" if self.end == "s" else "s")

    @cached_property
    def positive_sequence(self) -> "Channel":
        return replace(self, phase="")


def _channels(phases: Iterable[str]) -> dict[str, Channel]:
    every = product(("mag", "ang"), "vi", ENDS, phases)
    channels = (Channel(quantity, end, phase, part) for part, quantity, end, phase in every)
    return {channel.name: channel for channel in channels}


CHANNELS = tuple(_channels([""]))
PHASE_CHANNELS = tuple(_channels(PHASES))
CHANNEL_BY_NAME = _channels(["", *PHASES])
# The scan measures its angles from Ir.
SCAN_CHANNELS = tuple(name for name in CHANNELS if name != "ir_ang")
DISAGREEMENTS = tuple(dict.fromkeys(CHANNEL_BY_NAME[name].disagreement for name in CHANNELS))
PHASE_DISAGREEMENTS = tuple(dict.fromkeys(CHANNEL_BY_NAME[name].disagreement for name in PHASE_CHANNELS))

_ANGLES = {name for c in CHANNEL_BY_NAME.values() if c.is_angle for name in (c.name, c.disagreement)}


def is_angle(name: str) -> bool:
    """Of a channel or a disagreement."""
    return name in _ANGLES


def channel_label(name: str) -> str:
    """As an engineer says it: "Vs magnitude", or "Vs phase A magnitude"."""
    channel = CHANNEL_BY_NAME[name]
    phase = f" phase {channel.phase.upper()}" if channel.phase else ""
    return f"{channel.instrument.capitalize()}{phase} {'angle' if channel.is_angle else 'magnitude'}"


def end_of(fault: str) -> str:
    """Of a channel, or of a clock."""
    return CLOCK_ENDS.get(fault) or CHANNEL_BY_NAME[fault].end


def trusted_channels(names: Iterable[str]) -> frozenset[str]:
    """Expand instruments (`vs`), phases (`vs_a`) and channels (`vs_mag`) to the channels that they cover."""
    if isinstance(names, str):
        raise InputError(f"trust takes a tuple of names, such as ('vs', 'is'); got {names!r}.")
    trusted: set[str] = set()
    for name in names:
        covered = {
            each.name
            for each in CHANNEL_BY_NAME.values()
            if name in (each.name, each.transformer, each.instrument, each.positive_sequence.name)
        }
        if not covered:
            raise InputError(
                f"--trust takes vs, vr, is, ir, a phase (vs_a) or a channel (vs_mag); got {name!r}."
            )
        trusted |= covered
    # The positive sequence is right where all its phases are.
    for name in CHANNELS:
        if all(replace(CHANNEL_BY_NAME[name], phase=phase).name in trusted for phase in PHASES):
            trusted.add(name)
    return frozenset(trusted)
