"""Packets to the bytes that each connection carried: link layers, IPv4 and IPv6, UDP and TCP.

Their own checksums are not tested. Network cards fill those in after the capture, and each frame has its own.
"""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from operator import itemgetter

# The sender's address, the receiver's, the protocol, and the two ports as they were sent.
Connection = tuple[bytes, bytes, int, bytes]

_TCP, _UDP = 6, 17
_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8", b"\x91\x00")
# By link type: where the EtherType is, and where the payload starts. Ethernet, then Linux cooked 1 and 2.
_TYPED_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}
# Where IP starts: the two loopbacks, then raw IP under its five numbers.
_IP_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
_IPV4 = struct.Struct(">BxHHHxB2x4s4s")
_IPV6 = struct.Struct(">4xHBx16s16s")
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_TCP_HEADER = struct.Struct(">4sI4xBB")
_SYN, _RESET = 2, 4
_MOST_UNFINISHED_DATAGRAMS = 256
# How much traffic a segment may be late by, and so about half of what is held in memory.
_BATCH_BYTES = 4 << 20
# What holding a segment costs beyond its bytes.
_SEGMENT_BYTES = 128
# A sequence number further than this from the last belongs to a new connection.
_FARTHEST_SEGMENT = 1 << 24


@dataclass
class _Segments:
    """One connection's payloads, held until those that were overtaken have had time to arrive."""

    held: list[tuple[int, bytes]] = field(default_factory=list)
    # Of the last to arrive. It goes on counting where TCP's sequence number wraps.
    offset: int = 0
    opened_at: int | None = None
    # How many of those held have waited for a whole batch.
    waited: int = 0
    released: range = range(0)

    def release(self, count: int) -> bytes:
        """The first few in order, without what they repeat. The frames' checksums will show any gap."""
        self.held.sort(key=itemgetter(0))
        parts, start, stop = [], self.released.start, self.released.stop
        for offset, payload in self.held[:count]:
            if offset < start:
                stop = offset
            parts.append(payload[stop - offset :] if stop > offset else payload)
            start, stop = offset, max(stop, offset + len(payload))
        del self.held[:count]
        self.released, self.waited = range(start, stop), len(self.held)
        return b"".join(parts)


class Network:
    def __init__(self) -> None:
        self.unknown_links: set[int] = set()
        self._fragments: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}

    def payloads(self, packets: Iterable[tuple[int, bytes]]) -> Iterator[tuple[Connection, bytes, bool]]:
        """Each connection's bytes in order, a batch at a time, and whether a pause or its end follows."""
        connections: dict[Connection, _Segments] = {}
        gathered = 0
        for connection, sequence, opens, payload in self._segments(packets):
            if (segments := connections.get(connection)) is None:
                segments = connections[connection] = _Segments(offset=sequence or 0)
            if sequence is None:
                segments.held.append((segments.offset, payload))
                segments.offset += len(payload)
            else:
                step = (sequence - segments.offset + 2**31) % 2**32 - 2**31
                reopens = opens and segments.opened_at not in (None, sequence)
                if reopens or abs(step) > _FARTHEST_SEGMENT:
                    yield connection, segments.release(len(segments.held)), True
                    segments, step = _Segments(offset=sequence), 0
                    connections[connection] = segments
                if opens:
                    segments.opened_at = sequence
                segments.offset += step
                segments.held.append((segments.offset, payload))
            gathered += len(payload) + _SEGMENT_BYTES
            if gathered > _BATCH_BYTES:
                gathered = 0
                for key, waiting in list(connections.items()):
                    idle = waiting.waited == len(waiting.held)
                    yield key, waiting.release(waiting.waited), idle
                    if idle:
                        del connections[key]
        for key, waiting in connections.items():
            yield key, waiting.release(len(waiting.held)), True

    def _segments(
        self, packets: Iterable[tuple[int, bytes]]
    ) -> Iterator[tuple[Connection, int | None, bool, bytes]]:
        """The connection, TCP's sequence number and whether it opens the connection, and the payload."""
        for link, packet in packets:
            try:
                if (datagram := self._datagram(link, packet)) is None:
                    continue
                source, target, protocol, body = datagram
                if protocol == _UDP:
                    length = int.from_bytes(body[4:6]) or len(body)
                    yield (source, target, protocol, body[:4]), None, False, body[8:length]
                elif protocol == _TCP:
                    ports, sequence, words, flags = _TCP_HEADER.unpack_from(body)
                    payload, opens = body[(words >> 4) * 4 :], bool(flags & _SYN)
                    if (payload or opens) and not flags & _RESET:
                        yield (source, target, protocol, ports), sequence + opens, opens, payload
            except (struct.error, IndexError):
                # The packet ends within its headers, so it holds no frame.
                continue

    def _datagram(self, link: int, packet: bytes) -> tuple[bytes, bytes, int, bytes] | None:
        """The sender, the receiver, the protocol and its bytes."""
        if link in _TYPED_LINKS:
            type_at, at = _TYPED_LINKS[link]
            while (ether_type := packet[type_at : type_at + 2]) in _VLAN_TYPES:
                type_at, at = at + 2, at + 4
            if ether_type not in _IP_TYPES:
                return None
        elif link in _IP_LINKS:
            at = _IP_LINKS[link]
        else:
            self.unknown_links.add(link)
            return None
        # A length of 0 is left by a card that cuts the segments itself.
        if packet[at] >> 4 == 4:
            first, length, name, place, protocol, source, target = _IPV4.unpack_from(packet, at)
            body = packet[at + (first & 15) * 4 : at + length if length else None]
            offset, more = (place & 0x1FFF) * 8, place & 0x2000
        elif packet[at] >> 4 == 6:
            length, protocol, source, target = _IPV6.unpack_from(packet, at)
            body = packet[at + 40 : at + 40 + length if length else None]
            name = offset = more = 0
            while protocol in _IPV6_OPTIONS:
                protocol, body = body[0], body[8 + 8 * body[1] :]
            if protocol == _IPV6_FRAGMENT:
                protocol, place, name = struct.unpack_from(">BxHI", body)
                body, offset, more = body[8:], place & ~7, place & 1
        else:
            return None
        if offset or more:
            body = self._joined((source, target, name), offset, bool(more), body)
        return (source, target, protocol, body) if body else None

    def _joined(self, key: tuple[bytes, bytes, int], offset: int, more: bool, piece: bytes) -> bytes:
        """The whole datagram, if this fragment completes it."""
        pieces = self._fragments.setdefault(key, {})
        pieces[offset] = piece, more
        if len(self._fragments) > _MOST_UNFINISHED_DATAGRAMS:
            del self._fragments[next(iter(self._fragments))]
        whole, more = b"", True
        while more:
            piece, more = pieces.get(len(whole), (b"", False))
            if not piece:
                return b""
            whole += piece
        del self._fragments[key]
        return whole
