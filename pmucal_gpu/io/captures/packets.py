"""The packets of a pcap or pcapng file. The capture's own clock is never read: frames carry their time."""

import struct
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path

from pmucal_gpu.common.errors import InputError

# The byte order and the length of a record's header: microseconds, nanoseconds, and a patched tcpdump's.
_PCAP = {
    struct.pack(f"{order}I", magic): (order, header)
    for order in "<>"
    for magic, header in ((0xA1B2C3D4, 16), (0xA1B23C4D, 16), (0xA1B2CD34, 24))
}
_SECTION = b"\n\r\r\n"
_PCAPNG_ORDERS = {struct.pack(f"{order}I", 0x1A2B3C4D): order for order in "<>"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 2, 3, 6
_LONGEST_PACKET = 1 << 18
_LONGEST_BLOCK = 1 << 24


def container_of(head: bytes) -> str:
    """ "pcap", "pcapng" or nothing, by a file's first 12 bytes."""
    if head[:4] == _SECTION and head[8:12] in _PCAPNG_ORDERS:
        return "pcapng"
    return "pcap" if head[:4] in _PCAP else ""


class Packets:
    """Each packet's link type and bytes."""

    def __init__(self, path: Path, file: BufferedIOBase, container: str) -> None:
        self._path, self._file, self._container = path, file, container
        # Whether the file ends within a packet, as it does when the capturing program is killed.
        self.cut_short = False

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        return self._pcap() if self._container == "pcap" else self._pcapng()

    def _pcap(self) -> Iterator[tuple[int, bytes]]:
        read = self._file.read
        if len(head := read(24)) < 24:
            self.cut_short = True
            return
        order, header_bytes = _PCAP[head[:4]]
        link = struct.unpack_from(f"{order}I", head, 20)[0] & 0xFFFF
        lengths = struct.Struct(f"{order}8xII").unpack_from
        while len(header := read(header_bytes)) == header_bytes:
            kept, original = lengths(header)
            if kept > _LONGEST_PACKET or 0 < original < kept:
                raise self._damaged(header_bytes)
            packet = read(kept)
            self.cut_short = len(packet) < kept
            yield link, packet
        self.cut_short |= bool(header)

    def _pcapng(self) -> Iterator[tuple[int, bytes]]:
        links: list[int] = []
        for order, kind, body in self._blocks():
            if kind == _INTERFACE:
                links.append(struct.unpack_from(f"{order}H", body)[0])
            elif kind == _SIMPLE_PACKET and links:
                yield links[0], body[4 : 4 + struct.unpack_from(f"{order}I", body)[0]]
            elif kind in (_ENHANCED_PACKET, _OLD_PACKET) and len(body) >= 20:
                layout = "I8xI" if kind == _ENHANCED_PACKET else "H10xI"
                interface, kept = struct.unpack_from(order + layout, body)
                if interface >= len(links):
                    raise self._damaged(len(body) + 8)
                yield links[interface], body[20 : 20 + kept]
            elif kind == int.from_bytes(_SECTION):
                links = []

    def _blocks(self) -> Iterator[tuple[str, int, bytes]]:
        """Each block's byte order, type, and all that follows its length."""
        read, order = self._file.read, "<"
        while len(head := read(12)) == 12:
            if head[:4] == _SECTION:
                order = _PCAPNG_ORDERS.get(head[8:], order)
            kind, size = struct.unpack_from(f"{order}II", head)
            if not 12 <= size <= _LONGEST_BLOCK or size % 4:
                raise self._damaged(12)
            body = head[8:] + read(size - 12)
            self.cut_short = len(body) < size - 8
            if not self.cut_short and body[-4:] != head[4:8]:
                raise self._damaged(size)
            yield order, kind, body
        self.cut_short |= bool(head)

    def _damaged(self, bytes_ago: int) -> InputError:
        return InputError(
            f"{self._path}, byte {self._file.tell() - bytes_ago:,}: the {self._container} file's own record "
            "of a packet is damaged, so the packets after it cannot be found. Keep the part before that "
            "byte, or copy the file again."
        )
