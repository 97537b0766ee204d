"""The frames in a run of bytes, found by their sync word and proved by their checksum.

No frame's place is taken from the one before it, so damage costs only the frames that it touches.
"""

from binascii import crc_hqx
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pmucal_gpu.common.arrays import Flags, Integers

Bytes = NDArray[np.uint8]

DATA, CFG_2, CFG_3 = 0, 3, 5
HEADER_BYTES = 14
LONGEST_FRAME = 0xFFFF
SYNC = 0xAA
_SHORTEST_FRAME = HEADER_BYTES + 2
# The byte after the sync byte holds one of six kinds of frame, and the standard's version.
_IS_KIND = np.isin(np.arange(256), [kind << 4 | version for kind in range(6) for version in (1, 2, 3)])
_CRC_START = 0xFFFF
# Fewer frames than this are checked faster one by one.
_FEWEST_SIDE_BY_SIDE = 256
_MOST_SIDE_BY_SIDE = 1 << 13


@dataclass(frozen=True, eq=False)
class Headers:
    """Places that start as a frame does, in rising order, and what they claim."""

    start: Integers
    kind: Integers
    size: Integers
    idcode: Integers

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, which: slice | Flags | Integers) -> "Headers":
        return Headers(self.start[which], self.kind[which], self.size[which], self.idcode[which])

    @property
    def end(self) -> Integers:
        return self.start + self.size

    @property
    def configures(self) -> Flags:
        return (self.kind == CFG_2) | (self.kind == CFG_3)


def checksum(data: bytes | memoryview) -> int:
    """CRC-CCITT. Over a whole sound frame it is 0."""
    return crc_hqx(data, _CRC_START)


def find_frames(data: Bytes) -> tuple[Headers, Headers]:
    """The sound frames, and the headers that lie between them."""
    headers = _headers(data)
    end = headers.end
    whole = end <= len(data)
    # Measurements can look like a header, but such a one seldom ends where another starts.
    begins = np.zeros(len(data) + 1, bool)
    begins[headers.start] = begins[-1] = True
    sound = _proved(data, headers, whole & begins.take(end, mode="clip"))
    if sound.all():
        frames, broken = headers, headers[:0]
    else:
        sound |= _proved(data, headers, whole & _outside(headers, sound))
        frames, broken = headers[sound], headers[_outside(headers, sound)]
    # One false frame in 65,536 passes its checksum. It then runs into a true one.
    if (overlaps := frames.end[:-1] > frames.start[1:]).any():
        frames = frames[np.append(~overlaps, True)]
    return frames, broken


def stacked(data: Bytes, starts: Integers, size: int) -> Bytes:
    """Frames of one size, one to a row."""
    if (np.diff(starts) == size).all():
        return data[starts[0] : starts[-1] + size].reshape(-1, size)
    return sliding_window_view(data, size)[starts]


def groups(values: Integers) -> list[tuple[int, Integers]]:
    """Each value, and the positions that hold it."""
    if not len(values):
        return []
    if values.min() == values.max():
        return [(int(values[0]), np.arange(len(values)))]
    order = np.argsort(values.astype(np.uint16), kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(values[order])) + 1)
    return [(int(values[part[0]]), part) for part in parts]


def _headers(data: Bytes) -> Headers:
    start = np.flatnonzero(data[:-5] == SYNC)
    start = start[_IS_KIND.take(data[1:].take(start))]
    kind, *parts = (data[at:].take(start).astype(np.int64) for at in range(1, 6))
    headers = Headers(start, kind >> 4, parts[0] << 8 | parts[1], parts[2] << 8 | parts[3])
    possible = headers.size >= _SHORTEST_FRAME
    return headers if possible.all() else headers[possible]


def _outside(headers: Headers, sound: Flags) -> Flags:
    return np.maximum.accumulate(headers.end * sound) <= headers.start


def _proved(data: Bytes, headers: Headers, tried: Flags) -> Flags:
    """Which of the tried headers start a frame with the right checksum."""
    sound, which = np.zeros(len(headers), bool), np.flatnonzero(tried)
    # True frames cover the data once. The allowance keeps bytes that all look like headers from taking hours.
    allowance = 4 * (len(data) + LONGEST_FRAME)
    for size, members in groups(headers.size[which]):
        chosen = which[members[: allowance // size]]
        allowance -= size * len(chosen)
        starts = headers.start[chosen]
        if len(chosen) < _FEWEST_SIDE_BY_SIDE:
            sound[chosen] = [not checksum(data.data[at : at + size]) for at in starts.tolist()]
        else:
            parts = np.array_split(starts, -(-len(starts) // _MOST_SIDE_BY_SIDE))
            sound[chosen] = np.concatenate([_checksums(stacked(data, part, size)) == 0 for part in parts])
    return sound


def _checksums(frames: Bytes) -> NDArray[np.uint16]:
    """Of all rows at once, two bytes at a step, with the checksum's own two bytes swapped."""
    table, odd = _word_table(), frames.shape[1] % 2
    crc = np.full(len(frames), checksum(bytes([SYNC] * odd)), np.uint16).byteswap()
    for words in frames[:, odd:].view("<u2").T:
        crc = table.take(crc ^ words, mode="wrap")
    return crc


@cache
def _word_table() -> NDArray[np.uint16]:
    """The checksum of every pair of bytes, both low byte first, which spares swapping the data."""
    first, second = (
        np.array([crc_hqx(bytes([byte]) + after, 0) for byte in range(256)], np.uint16)
        for after in (b"\0", b"")
    )
    return (second[:, None] ^ first).ravel().byteswap()
