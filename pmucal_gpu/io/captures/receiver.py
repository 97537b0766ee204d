"""One connection's bytes sorted into streams, with a count of the frames that were damaged."""

import re

import numpy as np

from pmucal_gpu.io.captures.framing import (
    DATA,
    HEADER_BYTES,
    LONGEST_FRAME,
    Headers,
    find_frames,
    groups,
    stacked,
)
from pmucal_gpu.io.captures.stream import BAD_CHECKSUM, CUT_SHORT, Shelf, Stream

# A configuration starts with its time base, its count of stations and the first one's name.
_TELLING_BYTES = 22


class Receiver:
    """Takes the bytes however they are divided."""

    def __init__(self, shelf: Shelf, address: str = "", port: int = 0) -> None:
        self.streams: dict[int, Stream] = {}
        self._shelf, self._address, self._port = shelf, address, port
        self._rest = b""

    def feed(self, piece: bytes, last: bool) -> None:
        data = self._rest + piece
        frames, broken = find_frames(np.frombuffer(data, np.uint8))
        used = int(frames.start[-1] + frames.size[-1]) if len(frames) else 0
        used = len(data) if last else max(used, len(data) - LONGEST_FRAME)
        self._rest, broken = data[used:], broken[broken.start < used]
        damaged = int(frames.size.sum()) < used
        members = dict(groups(frames.idcode))
        for idcode in members.keys() - self.streams.keys():
            self.streams[idcode] = Stream(idcode, self._address, self._port, self._shelf)
        for idcode, stream in self.streams.items():
            own = frames if members.keys() == {idcode} else frames[members.get(idcode, slice(0))]
            wrecks = _wrecks(data, stream, own, frames, broken) if damaged else set()
            _hand_over(data, stream, own, {start for start in wrecks if start < used})
        if damaged:
            self._count_damage(frames, broken, used)

    def _count_damage(self, frames: Headers, broken: Headers, used: int) -> None:
        """Between sound frames, count the headers that are left, and then what else there is room for."""
        streams = [stream for stream in self.streams.values() if stream.frame_bytes]
        if not streams:
            return
        gap_ends = np.append(frames.start, used)
        room = gap_ends - np.append(0, frames.end)
        broken = broken[np.isin(broken.idcode, list(self.streams))]
        gap = np.searchsorted(frames.start, broken.start)
        length = np.minimum(np.append(broken.start[1:], used), gap_ends[gap]) - broken.start
        for stream in streams:
            own = broken.idcode == stream.idcode
            readings = own & ((broken.kind == DATA) | (broken.size == stream.frame_bytes))
            cut = int(np.count_nonzero(readings & (length < stream.frame_bytes)))
            stream.dropped.update({CUT_SHORT: cut, BAD_CHECKSUM: int(np.count_nonzero(readings)) - cut})
            taken = np.minimum(length, np.where(readings, stream.frame_bytes, broken.size))
            np.subtract.at(room, gap[own], taken[own])
        # A frame whose header is lost cannot say whose it was.
        shortest = min(streams, key=lambda stream: stream.frame_bytes)
        shortest.dropped[BAD_CHECKSUM] += int((room // shortest.frame_bytes).sum())


def _hand_over(data: bytes, stream: Stream, frames: Headers, wrecks: set[int]) -> None:
    """Give a stream its data frames and its configuration frames, in the order in which they came."""
    array, configurations = np.frombuffer(data, np.uint8), _configurations(data, frames)
    readings = frames[frames.kind == DATA] if frames.kind.any() else frames
    done = 0
    for start in sorted({*configurations, *wrecks, len(data)}):
        before = readings[done : int(np.searchsorted(readings.start, start))]
        done += len(before)
        for frame_bytes, members in groups(before.size):
            stream.add(stacked(array, before.start[members], frame_bytes))
        if start in configurations:
            stream.configure(*configurations[start])
        elif start in wrecks:
            stream.mend(memoryview(data)[start:])


def _configurations(data: bytes, frames: Headers) -> dict[int, tuple[int, bytes]]:
    """Each one's kind and body, by where it starts."""
    found = frames[frames.configures]
    places = zip(found.start.tolist(), found.end.tolist(), found.kind.tolist(), strict=True)
    return {start: (kind, data[start + HEADER_BYTES : end - 2]) for start, end, kind in places}


def _wrecks(data: bytes, stream: Stream, own: Headers, frames: Headers, broken: Headers) -> set[int]:
    """Where a stream's damaged configuration frames start, known by their headers or by how they go on."""
    # A data frame whose kind is damaged still has a data frame's length.
    lengths = np.append(own.size[own.kind == DATA], stream.frame_bytes)
    headed = broken[broken.configures & (broken.idcode == stream.idcode)]
    bodies = [*stream.bodies, *(body for _, body in _configurations(data, own).values())]
    openings = {re.escape(body[:_TELLING_BYTES]) for body in bodies if len(body) >= _TELLING_BYTES}
    places = np.array([found.start() for opening in openings for found in re.finditer(opening, data)], int)
    # As many frames have ended as have started where none is under way.
    free = np.searchsorted(frames.start, places, "right") == np.searchsorted(frames.end, places, "right")
    bodied = places[free & (places >= HEADER_BYTES)] - HEADER_BYTES
    return {*headed.start[~np.isin(headed.size, lengths)].tolist(), *bodied.tolist()}
