"""Which terminals of an export are the two ends of one line, judged by their readings alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pmucal_gpu.checks.misfit import middle, usual_level
from pmucal_gpu.common.arrays import Complexes, Integers
from pmucal_gpu.common.progress import Progress, no_progress
from pmucal_gpu.io.timing.pairing import nearest
from pmucal_gpu.model.equations import direct_immittances, series_current
from pmucal_gpu.model.recording import period_ns

_NOMINAL_KV = np.array(
    [11, 13.8, 22, 33, 66, 69, 110, 115, 132, 138, 161, 220, 230, 275, 345, 400, 500, 735, 765]
)
_LARGEST_IMBALANCE = 0.08
_LARGEST_UNEXPLAINED = 0.5
_FRAMES = 512
# How many partners of each terminal get a close look, and the moments at which all are compared.
_SHORTLIST = 5
_MOMENTS = 128


@dataclass(frozen=True, eq=False)
class FirstFrames:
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


def matches(frames: Sequence[FirstFrames], progress: Progress = no_progress) -> list[Match]:
    """The best matches first, each terminal in one at most."""
    usable = [at for at, own in enumerate(frames) if len(own.time_ns) >= 3]
    pairs = sorted(_likely_pairs([frames[at] for at in usable]))
    found: list[Match] = []
    for done, (first, second) in enumerate(pairs):
        progress("Pairing terminals", done, len(pairs))
        found += filter(None, [_match(frames, usable[first], usable[second])])
    plausible = [
        match
        for match in found
        if match.imbalance < _LARGEST_IMBALANCE
        and match.unexplained < _LARGEST_UNEXPLAINED
        and match.x_ohm > 0
    ]
    best: list[Match] = []
    taken: set[int] = set()
    for match in sorted(plausible, key=lambda match: match.unexplained + match.imbalance):
        if taken.isdisjoint(ends := (match.sending, match.receiving)):
            best.append(match)
            taken.update(ends)
    return best


def _likely_pairs(frames: Sequence[FirstFrames]) -> set[tuple[int, int]]:
    """A line's ends carry like power, which moves alike. That is cheap to compare among thousands."""
    count = len(frames)
    if count <= 3 * _SHORTLIST:
        return set(combinations(range(count), 2))
    times = sorted(frames, key=lambda own: int(own.time_ns[-1]))[count // 2].time_ns
    moments = times[np.linspace(0, len(times) - 1, _MOMENTS).astype(int)]
    rows = [nearest(own.time_ns, moments) for own in frames]
    voltage = np.array([own.voltage[at] for own, at in zip(frames, rows, strict=True)])
    level = np.median(np.abs(voltage), axis=1)
    # As a current, so that voltages between phases do not matter.
    flow = np.array([own.current[at] for own, at in zip(frames, rows, strict=True)]) * voltage.conj()
    flow /= level[:, None]
    size, power = np.median(np.abs(flow), axis=1), np.median(flow.real, axis=1)
    moves = np.clip(flow.real, *np.percentile(flow.real, [5, 95], axis=1, keepdims=True))
    moves = (moves - moves.mean(axis=1, keepdims=True)) / _MOMENTS**0.5
    variance = (moves**2).sum(axis=1)
    pairs = set()
    for at in range(count):
        unshared = np.sqrt(np.abs(variance + variance[at] - 2 * np.abs(moves @ moves[at])))
        cost = unshared / (np.sqrt(variance[at]) + 0.004 * size[at])
        cost += np.abs(np.abs(power) - abs(power[at])) / size[at]
        same_bus = (
            np.abs(voltage[:, :: _MOMENTS // 2] - voltage[at, :: _MOMENTS // 2]).max(axis=1) < 1e-3 * level
        )
        cost[same_bus | (np.abs(np.log(level / level[at])) > 0.25)] = np.inf
        # Of equals, such as parallel circuits, those that stand close in the file come first.
        best = np.argpartition(cost + 1e-9 * np.abs(np.arange(count) - at), _SHORTLIST)[:_SHORTLIST]
        pairs |= {(min(at, other), max(at, other)) for other in best.tolist() if np.isfinite(cost[other])}
    return pairs


def _match(frames: Sequence[FirstFrames], sending: int, receiving: int) -> Match | None:
    """With whichever signs of the currents fit best. None if the two share no frames, or one voltage."""
    first, second = frames[sending], frames[receiving]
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
        phasors = np.stack([vs, vr, i_s, sign * i_r])
        (z, shunt), through = direct_immittances(phasors), series_current(phasors) / voltage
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
