"""Two ends' rows paired by time, never by position."""

from collections.abc import Iterator

import numpy as np

from pmucal_gpu.common.arrays import Flags, Integers
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.rows import CHUNK_ROWS, Codes, Spool
from pmucal_gpu.model.recording import period_ns

_MS = 10**6
_WIDEST_JITTER_NS = 20 * _MS


def nearest(stamps: Integers, wanted: Integers) -> Integers:
    """The position of the stamp that lies closest to each wanted time."""
    after = np.minimum(np.searchsorted(stamps, wanted), len(stamps) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(wanted - stamps[before] <= stamps[after] - wanted, before, after)


def paired(sending: Spool, receiving: Spool, notes: Notes) -> Iterator[tuple[Codes, list[Integers]]]:
    """Pairs, some at a time: their flaws, and their positions at each end."""
    tolerance = _tolerance_ns(sending, receiving, notes)
    at = other_at = pairs = 0
    while at < len(sending) and other_at < len(receiving):
        own, other = sending.read(at, at + CHUNK_ROWS), receiving.read(other_at, other_at + CHUNK_ROWS)
        stamps = other.time_ns
        if other_at + len(other) < len(receiving):
            own = own[: int(np.searchsorted(own.time_ns, stamps[-1], "right"))]
        if not len(own):
            other_at += len(other) - 1
            continue
        partner, close = _partners(own.time_ns, stamps, tolerance)
        # Rows that shared a stamp are told apart only by their order, which holds if both ends have as many.
        found = np.flatnonzero(close & (own.crowd == other.crowd[partner]))
        if len(found):
            if not pairs:
                _note_skew(stamps[partner[found]] - own.time_ns[found], notes)
            pairs += len(found)
            flaw = np.where(own.flaw > 0, own.flaw, other.flaw[partner])
            yield flaw[found], [at + found, other_at + partner[found]]
        at += len(own)
        other_at += int(partner[-1]) + int(len(found) > 0 and partner[found[-1]] == partner[-1])
    notes.drop("unpaired", len(sending) + len(receiving) - 2 * pairs)


def _partners(own: Integers, other: Integers, tolerance: float) -> tuple[Integers, Flags]:
    """Each stamp's nearest at the other end, and whether that is close and has none nearer."""
    if np.array_equal(own, other[: len(own)]):
        return np.arange(len(own)), np.ones(len(own), bool)
    partner = nearest(other, own)
    mutual = nearest(own, other)[partner] == np.arange(len(own))
    return partner, mutual & (np.abs(other[partner] - own) <= tolerance)


def _tolerance_ns(sending: Spool, receiving: Spool, notes: Notes) -> float:
    periods = [period_ns(end.read(0, 4096).time_ns) for end in (sending, receiving)]
    short, long = sorted(periods)
    if not short:
        return _MS
    if long < 1.1 * short:
        return min(0.49 * short, _WIDEST_JITTER_NS)
    rates = " and ".join(f"{1e9 / period:.4g}" for period in periods)
    notes.add(
        "different_rates",
        f"The ends report {rates} frames a second. Only the moments that both have are used.",
    )
    # Where neither rate is a multiple of the other, near frames are not the same moment.
    multiple = abs(long / short - round(long / short)) < 0.05
    return min(0.49 * short, _WIDEST_JITTER_NS) if multiple else 1.5 * _MS


def _note_skew(differences: Integers, notes: Notes) -> None:
    if abs(skew := float(np.median(differences)) / _MS) > 1.5:
        message = (
            f"The receiving end's stamps lie {abs(skew):.1f} ms {'after' if skew > 0 else 'before'} the "
            "sending end's, and were paired as the same moments. If they are not, the difference passes "
            "for a clock error."
        )
        notes.add("stamp_skew", message, "warning")
