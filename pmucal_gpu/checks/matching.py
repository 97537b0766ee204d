"""Which terminals of an export are the two ends of one line, judged by their readings alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pmucal_gpu.checks.misfit import middle, usual_level
from pmucal_gpu.common.arrays import Complexes, Integers
from pmucal_gpu.io.timing.pairing import nearest, period_ns

_NOMINAL_KV = np.array(
    [11, 13.8, 22, 33, 66, 69, 110, 115, 132, 138, 161, 220, 230, 275, 345, 400, 500, 735, 765]
)
_LARGEST_IMBALANCE = 0.08
_LARGEST_UNEXPLAINED = 0.5
_FRAMES = 512


@dataclass(frozen=True, eq=False)
class Glimpse:
    """A terminal's first usable frames, in volts and amps."""

    time_ns: Integers
    voltage: Complexes
    current: Complexes


@dataclass(frozen=True, kw_only=True)
class Match:
    """Two terminals by position, and the line that their readings show, biases and all."""

    sending: int
    receiving: int
    kv: float
    r_ohm: float
    x_ohm: float
    b_us: float
    # The real power that the two ends do not agree on, as a share of the flow.
    imbalance: float
    # The share of the changes at one end that the other does not show.
    unexplained: float


def matches(glimpses: Sequence[Glimpse]) -> list[Match]:
    """The best matches first, each terminal in one at most."""
    usable = [at for at, glimpse in enumerate(glimpses) if len(glimpse.time_ns) >= 3]
    power = np.array([middle((glimpses[at].current * glimpses[at].voltage.conj()).real) for at in usable])
    size = np.array([middle(np.abs(glimpses[at].current * glimpses[at].voltage)) for at in usable])
    found: list[Match] = []
    for first, at in enumerate(usable):
        # Among many terminals, only those with a like flow are worth a closer look.
        alike = np.abs(np.abs(power) - abs(power[first])) < 0.25 * (size + size[first])
        others = [usable[other] for other in np.flatnonzero(alike | (len(usable) <= 8)) if other > first]
        found += filter(None, (_match(glimpses, at, other) for other in others))
    plausible = [
        match
        for match in found
        if match.imbalance < _LARGEST_IMBALANCE
        and match.unexplained < _LARGEST_UNEXPLAINED
        and match.x_ohm > 0
    ]
    best: list[Match] = []
    for match in sorted(plausible, key=lambda match: match.unexplained + match.imbalance):
        if not any({match.sending, match.receiving} & {other.sending, other.receiving} for other in best):
            best.append(match)
    return best


def _match(glimpses: Sequence[Glimpse], sending: int, receiving: int) -> Match | None:
    """With whichever signs of the currents fit best. None if the two share no frames, or one voltage."""
    first, second = glimpses[sending], glimpses[receiving]
    if min(len(first.time_ns), len(second.time_ns)) < 3:
        return None
    partner = nearest(second.time_ns, first.time_ns)
    own = np.flatnonzero(np.abs(second.time_ns[partner] - first.time_ns) < 0.49 * period_ns(first.time_ns))
    if len(own := own[:: len(own) // _FRAMES + 1]) < 3:
        return None
    vs, vr, i_s, i_r = (
        first.voltage[own],
        second.voltage[partner[own]],
        first.current[own],
        second.current[partner[own]],
    )
    level = usual_level(np.abs(vs))
    if not 0.8 < usual_level(np.abs(vr)) / level < 1.25 or middle(np.abs(vs - vr)) < 1e-3 * level:
        return None
    kv, scale = _nominal(level)
    vs, vr = vs * scale, vr * scale
    voltage = (vs + vr) / 2
    options = []
    for sign in (1, -1):
        shunt, through = (i_s + sign * i_r) / voltage, (i_s - sign * i_r) / (2 * voltage)
        z = (vs - vr) / (voltage * through)
        # Both currents reversed would give the same line with every sign changed.
        way = -1 if middle(z.imag) < 0 else 1
        flow = middle(np.abs(through)) + middle(np.abs(shunt)) / 2
        options.append(
            Match(
                sending=sending,
                receiving=receiving,
                kv=kv,
                r_ohm=way * middle(z.real),
                x_ohm=way * middle(z.imag),
                b_us=way * middle(shunt.imag) * 1e6,
                imbalance=(abs(middle(shunt.real)) + max(-way * middle(shunt.imag), 0)) / flow,
                # Readings that never move leave only the imbalance to go by.
                unexplained=_spread(shunt) / (_spread(through) + 0.004 * flow),
            )
        )
    return min(options, key=lambda match: match.imbalance + match.unexplained)


def _spread(values: Complexes) -> float:
    return middle(np.abs(values - complex(middle(values.real), middle(values.imag))))


def _nominal(volts: float) -> tuple[float, float]:
    """The nearest usual kV, and the factor to line-to-neutral. Line-to-line is the second guess."""
    for scale in (1.0, 3**-0.5):
        kv = volts * scale * 3**0.5 / 1e3
        # Systems run a little above their nominal voltage.
        nominal = float(_NOMINAL_KV[np.abs(np.log(kv / 1.02 / _NOMINAL_KV)).argmin()])
        if 0.95 < kv / nominal < 1.1:
            return nominal, scale
    return float(f"{volts * 3**0.5 / 1e3:.3g}"), 1.0
