"""A day of C37.118.2 decoded, beside a frame-by-frame `struct` decoder. Both test every checksum."""

import struct
import sys
import tempfile
import tracemalloc
from binascii import crc_hqx
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import check, median_seconds
from pmucal_gpu.io.captures import capture_kind
from pmucal_gpu.io.captures.table import CaptureTable
from pmucal_gpu.io.names import TIME_QUALITY
from tests.captures.wire import START_S, Device, Phasor, Pmu, Route, pcap, sealed

RATE = 30
_PHASORS = tuple(Phasor(f"{kind}{phase}", kind == "I") for kind in "VI" for phase in "1ABC")
DEVICE = Device((Pmu(phasors=_PHASORS),), rate=RATE)
_BATCH_BYTES = 1 << 20


def frames(hours: float) -> Iterator[bytes]:
    """One minute's readings over and over, on a clock that runs on."""
    minute = DEVICE.data(DEVICE.values(60 * RATE))
    yield from DEVICE.configuration()
    for count in range(round(hours * 3600 * RATE)):
        frame = minute[count % len(minute)]
        yield sealed(frame[:6] + (START_S + count // RATE).to_bytes(4) + frame[10:-2])


def ours(path: Path) -> np.ndarray:
    """The count of frames, then the sums of the status words and of each part of a phasor."""
    table = CaptureTable(path, capture_kind(path))
    columns = [at for at, column in enumerate(table.columns) if column.signal.quantity != TIME_QUALITY]
    totals = np.zeros(len(columns))
    for block in table.blocks(columns, []):
        totals += [len(block.cells[0]), *(block.cells[column].sum() for column in columns[1:])]
    return totals


def frame_by_frame(path: Path) -> np.ndarray:
    """The same. It is spared the configuration, and the search for the next frame after damage."""
    unpack = struct.Struct(f">6xIIH{2 * len(_PHASORS)}f").unpack_from
    totals, rows = np.zeros(2 + 2 * len(_PHASORS)), bytearray()
    # Packing a row is a quicker way from a tuple to an array than a list of rows.
    pack = struct.Struct(f"{len(totals) + 1}d").pack

    def add_up() -> None:
        table = np.frombuffer(bytes(rows)).reshape(-1, len(totals) + 1)
        time_ns = table[:, 0].astype(np.int64) * 10**9 + table[:, 1].astype(np.int64) * 1000
        totals[:] += [len(time_ns), *table[:, 2:].sum(axis=0)]
        rows.clear()

    with path.open("rb") as file:
        while head := file.read(4):
            frame = head + file.read((head[2] << 8 | head[3]) - 4)
            if head[1] >> 4 == 0 and not crc_hqx(frame, 0xFFFF):
                rows += pack(*unpack(frame))
                if len(rows) > _BATCH_BYTES:
                    add_up()
    add_up()
    return totals


def peak_mb(path: Path) -> float:
    """Of what Python and NumPy allocate. Polars only borrows NumPy's arrays here."""
    tracemalloc.start()
    ours(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(hours: float = 24) -> int:
    with tempfile.TemporaryDirectory() as folder:
        whole, part, packets = (Path(folder, name) for name in ("whole.bin", "part.bin", "part.pcap"))
        for path, length in ((whole, hours), (part, hours / 12)):
            with path.open("wb") as file:
                file.writelines(frames(length))
        packets.write_bytes(pcap(Route().udp(frames(hours / 12))))
        totals = ours(whole)
        np.testing.assert_allclose(totals, frame_by_frame(whole), rtol=1e-9)
        jobs = {"ours": (ours, whole), "struct": (frame_by_frame, whole), "pcap": (ours, packets)}
        seconds = median_seconds({name: partial(*job) for name, job in jobs.items()}, rounds=3)
        short_mb, long_mb = peak_mb(part), peak_mb(whole)
        print(f"{hours:g} hours, {totals[0]:,.0f} frames of 8 phasors, {whole.stat().st_size / 1e6:.0f} MB")
    for name, share in (("ours", 1), ("struct", 1), ("pcap", 1 / 12)):
        print(
            f"{name}: {seconds[name]:.2f} s, {totals[0] * share / seconds[name] / 1e6:.2f} M frames a second"
        )
    print(f"peak memory: {long_mb:.1f} MB, and {short_mb:.1f} MB for a twelfth of it")
    fast = check("speed over frame by frame", seconds["struct"] / seconds["ours"], at_least=3)
    flat = check("memory for twelve times the frames", long_mb / short_mb, at_most=1.2)
    return 0 if fast and flat else 1


if __name__ == "__main__":
    sys.exit(main(*map(float, sys.argv[1:])))
