"""Names of the measured quantities, in the order that every array uses."""

from collections.abc import Iterable

from pmucal_gpu.errors import InputError

PHASORS = ("vs", "vr", "is", "ir")
CHANNELS = ("vs_mag", "vr_mag", "is_mag", "ir_mag", "vs_ang", "vr_ang", "is_ang", "ir_ang")
# The scan measures its angles from Ir, so it has no ir_ang.
SCAN_CHANNELS = CHANNELS[:7]
AXES = ("r", "x", "b")


def is_angle(channel: str) -> bool:
    return channel.endswith("_ang")


def channel_label(channel: str) -> str:
    """`vs_mag` as an engineer says it: "Vs magnitude"."""
    return f"{channel[:2].capitalize()} {'angle' if is_angle(channel) else 'magnitude'}"


def trusted_channels(names: Iterable[str]) -> frozenset[str]:
    """Expand instruments (`vs`) and single channels (`vs_mag`) to channels."""
    if isinstance(names, str):
        raise InputError(f"trust takes a tuple of names, such as ('vs', 'is'); got {names!r}.")
    channels: set[str] = set()
    for name in names:
        if name not in PHASORS + CHANNELS:
            raise InputError(f"--trust takes vs, vr, is, ir or a channel such as vs_mag; got {name!r}.")
        channels.update(channel for channel in CHANNELS if channel.startswith(name))
    return frozenset(channels)
