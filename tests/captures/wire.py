"""C37.118.2 frames, packets and capture files, written field by field with nothing of the reader's."""

import cmath
import struct
from binascii import crc_hqx
from dataclasses import dataclass

import numpy as np

START_S = 1_700_000_000
COMPONENTS = {"z": 0, "p": 1, "n": 2, "a": 4, "b": 5, "c": 6}


@dataclass(frozen=True)
class Phasor:
    name: str
    current: bool = False
    scale: float = 1.0
    offset_rad: float = 0.0
    component: str = "p"


@dataclass(frozen=True)
class Pmu:
    name: str = "ELM"
    idcode: int = 11
    phasors: tuple = (Phasor("V1", scale=10.0), Phasor("I1", True, 0.125))
    polar: bool = True
    floating: bool = True
    analogs: int = 0
    digitals: int = 0
    # Of the analogs and the frequency.
    other_floats: bool = False
    hz: int = 60

    def description(self, version):
        def name(text):
            return (
                bytes([len(text.encode())]) + text.encode() if version == 3 else text.encode()[:16].ljust(16)
            )

        form = self.polar + 2 * self.floating + 12 * self.other_floats
        out = name(self.name) + struct.pack(">H", self.idcode) + bytes(range(16)) * (version == 3)
        out += struct.pack(">4H", form, len(self.phasors), self.analogs, self.digitals)
        out += b"".join(name(phasor.name) for phasor in self.phasors)
        out += b"".join(name(f"OTHER {at}") for at in range(self.analogs + 16 * self.digitals))
        for p in self.phasors:
            if version == 3:
                scale = (1, 0) if self.floating and not p.offset_rad else (p.scale, p.offset_rad)
                out += struct.pack(">HBBff", 0, 8 * p.current + COMPONENTS[p.component], 0, *scale)
            else:
                out += struct.pack(">I", p.current << 24 | round(p.scale * 1e5))
        out += (struct.pack(">ff", 1, 0) if version == 3 else struct.pack(">I", 1)) * self.analogs
        out += b"\0\0\xff\xff" * self.digitals
        out += struct.pack(">fffcii", 51.5, -0.1, 20, b"M", 50_000, 25_000) * (version == 3)
        return out + struct.pack(">HH", self.hz == 50, 1)

    def reading(self, values, status):
        out = struct.pack(">H", status)
        for phasor, value in zip(self.phasors, values, strict=True):
            if self.floating:
                out += struct.pack(">ff", *(cmath.polar(value) if self.polar else (value.real, value.imag)))
            elif cmath.isnan(value):
                out += struct.pack(">hh", 0 if self.polar else -32768, -32768)
            else:
                counts = value * cmath.exp(1j * phasor.offset_rad) / phasor.scale
                if self.polar:
                    out += struct.pack(">Hh", round(abs(counts)), round(cmath.phase(counts) * 1e4))
                else:
                    out += struct.pack(">hh", round(counts.real), round(counts.imag))
        code = "f" if self.other_floats else "h"
        out += struct.pack(f">{2 + self.analogs}{code}", *[60] * (2 + self.analogs))
        return out + b"\x12\x34" * self.digitals


@dataclass(frozen=True)
class Device:
    pmus: tuple = (Pmu(),)
    idcode: int = 7
    version: int = 2
    time_base: int = 1_000_000
    rate: int = 30

    def frame(self, kind, body, count=0, quality=0):
        second, step = divmod(count, self.rate)
        fraction = quality << 24 | round(step * self.time_base / self.rate)
        head = struct.pack(
            ">BBHHII", 0xAA, kind << 4 | 2, len(body) + 16, self.idcode, START_S + second, fraction
        )
        return sealed(head + body)

    def configuration(self, fragments=1):
        """As a list of frames."""
        body = struct.pack(">IH", self.time_base, len(self.pmus))
        body += b"".join(pmu.description(self.version) for pmu in self.pmus) + struct.pack(">h", self.rate)
        if self.version == 2:
            return [self.frame(3, body)]
        numbers = [*range(1, fragments), 0xFFFF] if fragments > 1 else [0]
        pieces = cut(body, -(-len(body) // fragments))
        return [self.frame(5, struct.pack(">H", n) + piece) for n, piece in zip(numbers, pieces, strict=True)]

    def data(self, values, first=0, status=None, quality=None):
        """`values` has a row for each frame and a column for each phasor. The flags are by frame number."""
        frames = []
        for count, row in enumerate(np.asarray(values, complex).tolist(), first):
            rest, word = iter(row), (status or {}).get(count, 0)
            body = b"".join(pmu.reading([next(rest) for _ in pmu.phasors], word) for pmu in self.pmus)
            frames.append(self.frame(0, body, count, (quality or {}).get(count, 0)))
        return frames

    def session(self, values, **flags):
        return self.configuration() + self.data(values, **flags)

    def values(self, frames, seed=0):
        """Phasors all round the circle that fill most of the integers' range."""
        rng = np.random.default_rng(seed)
        scales = np.array([phasor.scale for pmu in self.pmus for phasor in pmu.phasors])
        shape = frames, len(scales)
        return scales * rng.uniform(2e4, 3.2e4, shape) * np.exp(1j * rng.uniform(-np.pi, np.pi, shape))


def sealed(frame):
    return frame + struct.pack(">H", crc_hqx(frame, 0xFFFF))


def cut(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


def flipped(data, at, mask=0x10):
    return data[:at] + bytes([data[at] ^ mask]) + data[at + 1 :]


@dataclass(frozen=True)
class Route:
    host: int = 1
    port: int = 4712
    client_port: int = 50_000
    ip: int = 4
    link: str = "ethernet"

    def tcp(self, frames, size=1400, sequence=1000):
        """The opening packet, then the segments."""

        def segment(offset, flags, payload):
            number = (sequence + offset) % 2**32
            head = struct.pack(">HHIIBBHHH", self.port, self.client_port, number, 1, 0x60, flags, 65535, 0, 0)
            return self._packet(6, head + b"\1\1\1\1" + payload)

        pieces = cut(b"".join(frames), size)
        return [segment(0, 0x12, b""), *(segment(1 + at * size, 0x18, p) for at, p in enumerate(pieces))]

    def udp(self, frames, size=1480):
        packets = []
        for name, frame in enumerate(frames):
            pieces = cut(struct.pack(">4H", self.port + 1, self.client_port, 8 + len(frame), 0) + frame, size)
            packets += [
                self._packet(17, p, name % 65536, at * size, at + 1 < len(pieces))
                for at, p in enumerate(pieces)
            ]
        return packets

    def _packet(self, protocol, body, name=0, offset=0, more=False):
        if self.ip == 4:
            head = struct.pack(
                ">BBHHHBBH", 0x46, 0, 24 + len(body), name, more << 13 | offset // 8, 64, protocol, 0
            )
            packet = head + bytes([192, 0, 2, self.host, 192, 0, 2, 200]) + b"\1\1\1\0" + body
        else:
            if offset or more:
                protocol, body = 44, struct.pack(">BBHI", protocol, 0, offset | more, name) + body
            options = bytes([protocol, 0, 1, 4, 0, 0, 0, 0])
            addresses = (b"\x20\x01\x0d\xb8" + host.to_bytes(12) for host in (self.host, 200))
            packet = (
                struct.pack(">IHBB", 6 << 28, 8 + len(body), 0, 64) + b"".join(addresses) + options + body
            )
        kind = b"\x08\x00" if self.ip == 4 else b"\x86\xdd"
        return {
            # A short packet is padded, and some cards leave their own checksum on.
            "ethernet": (bytes(range(2, 14)) + kind + packet).ljust(60, b"\0") + b"\xaa\1\2\3",
            "vlan": bytes(range(2, 14)) + b"\x88\xa8\0\5\x81\0\0\6" + kind + packet,
            "cooked": struct.pack(">HHH8x", 0, 1, 6) + kind + packet,
            "cooked2": kind + struct.pack(">2xIHBB8x", 1, 1, 0, 6) + packet,
            "loopback": struct.pack("<I", 2 if self.ip == 4 else 30) + packet,
            "raw": packet,
        }[self.link]


LINKS = {"ethernet": 1, "vlan": 1, "cooked": 113, "cooked2": 276, "loopback": 0, "raw": 101}


def pcap(packets, link="ethernet", order="<", magic=0xA1B2C3D4):
    head = struct.pack(f"{order}IHHiIII", magic, 2, 4, 0, 0, 65535, LINKS.get(link, link))
    records = (struct.pack(f"{order}4I", 86400, at, len(p), len(p)) + p for at, p in enumerate(packets))
    return head + b"".join(records)


def pcapng(packets, link="ethernet", order="<"):
    """One section. The packets are of its second interface."""

    def block(kind, body):
        size = struct.pack(f"{order}I", 12 + len(body) + -len(body) % 4)
        return struct.pack(f"{order}I", kind) + size + body + bytes(-len(body) % 4) + size

    out = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    out += b"".join(block(1, struct.pack(f"{order}HHI", kind, 0, 0)) for kind in (105, LINKS[link]))
    out += b"".join(
        block(6, struct.pack(f"{order}5I", 1, 0, at, len(p), len(p)) + p) for at, p in enumerate(packets)
    )
    return out + block(5, bytes(12))
