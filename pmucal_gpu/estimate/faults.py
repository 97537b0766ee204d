"""What is believed of instruments before the data: how healthy ones err, and how they fail."""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from pmucal_gpu.common.arrays import Flags, Floats
from pmucal_gpu.model.accuracy import class_limits
from pmucal_gpu.model.channels import (
    CHANNEL_BY_NAME,
    CHANNELS,
    CLOCK_ENDS,
    PHASE_CHANNELS,
    trusted_channels,
)
from pmucal_gpu.options.settings import AccuracyClass, CtClass, Settings

EXACT_SD = 1e-5
# Two rarer scales give the tails that one Gaussian lacks. Without the loose one, instruments near their class
# limit would be called faulty; without the gross one, one large fault would be split over two instruments.
LOOSE = float(np.sqrt(3))
RARE = 0.1
# Of the class limit: an error of the positive sequence, of one phase alone, and one that three phases share.
_HEALTHY_SHARE, _OWN_SHARE, _COMMON_SHARE = 1 / 3, 0.3, 0.2
# Below its rating every CT reads low and leads, so its phases share more.
_CT_COMMON_SHARE = 0.45


@dataclass(frozen=True, eq=False)
class FaultTable:
    """Everything that can fail, and how each fault moves the channels' biases.

    A fault is named after its channel or its clock. Among phases, `vr_mag` is a fault of all three.
    """

    channels: tuple[str, ...]
    names: tuple[str, ...]
    # Channels × faults.
    effect: Floats
    chance: Floats
    # Standard deviations when the fault is absent, when it is present, and when it is gross.
    healthy: Floats
    faulty: Floats
    gross: Floats
    # A smaller error is within the accuracy class, and no fault.
    limits: Floats
    # False where the user trusts a channel that the fault would move.
    possible: Flags
    is_clock: Flags

    def covariance(self, sd: Floats) -> Floats:
        """Of the biases, given each fault's spread along the last axis."""
        return (self.effect * sd[..., None, :] ** 2) @ self.effect.T


@cache
def channels_moved(fault: str, channels: tuple[str, ...]) -> tuple[str, ...]:
    if fault in CLOCK_ENDS:
        each = map(CHANNEL_BY_NAME.__getitem__, channels)
        return tuple(
            channel.name for channel in each if channel.is_angle and channel.end == CLOCK_ENDS[fault]
        )
    return tuple(name for name in channels if fault in (name, CHANNEL_BY_NAME[name].positive_sequence.name))


def fault_table(settings: Settings, channels: tuple[str, ...] = CHANNELS) -> FaultTable:
    return _table(settings.accuracy_class, settings.ct_class, tuple(settings.trust), channels)


@lru_cache(maxsize=32)
def _table(
    accuracy_class: AccuracyClass, ct_class: CtClass | None, trust: tuple[str, ...], channels: tuple[str, ...]
) -> FaultTable:
    by_phase = channels == PHASE_CHANNELS
    names = tuple(dict.fromkeys((*channels, *CHANNELS, *CLOCK_ENDS)))
    limits, trusted = class_limits(accuracy_class, ct_class), trusted_channels(trust)

    def row(fault: str) -> tuple[float, ...]:
        """Chance, the three spreads, and the limit."""
        if fault in CLOCK_ENDS:
            return 0.05, 0.0, 0.02, 0.16, max(limits["vs_ang"], 3 * EXACT_SD)
        channel, limit = CHANNEL_BY_NAME[fault], limits[fault]
        common = _COMMON_SHARE if channel.is_voltage else _CT_COMMON_SHARE
        share = _OWN_SHARE if channel.phase else common if by_phase else _HEALTHY_SHARE
        faulty = max(0.01 if channel.is_angle else 0.015, 3 * limit)
        chance = 0.02 if by_phase else 0.1
        return chance, max(share * limit, EXACT_SD), faulty, 4 * faulty, max(limit, 3 * EXACT_SD)

    moved = [channels_moved(fault, channels) for fault in names]
    chance, healthy, faulty, gross, least = np.array([row(fault) for fault in names]).T
    return FaultTable(
        channels=channels,
        names=names,
        effect=np.array([[channel in each for each in moved] for channel in channels], float),
        chance=chance,
        healthy=healthy,
        faulty=faulty,
        gross=gross,
        limits=least,
        possible=np.array([trusted.isdisjoint(each) for each in moved]),
        is_clock=np.array([fault in CLOCK_ENDS for fault in names]),
    )
