"""IEEE C37.118.2 as pcap, pcapng or a raw stream. Only files are read: nothing here opens a socket.

packets -> transport -> framing -> receiver -> stream -> stations -> table. A raw stream starts at framing.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path

import numpy as np

from pmucal_gpu.io.captures.framing import LONGEST_FRAME, find_frames
from pmucal_gpu.io.captures.packets import container_of
from pmucal_gpu.io.decoding import reading, unpacked

RAW = "raw stream"


@contextmanager
def opened(path: Path) -> Iterator[BufferedIOBase]:
    with reading(path), path.open("rb") as file:
        yield unpacked(file)


def capture_kind(path: Path) -> str:
    """ "pcap", "pcapng", RAW, or nothing for any other file."""
    with opened(path) as file:
        head = file.read(3 * LONGEST_FRAME)
    if container := container_of(head):
        return container
    frames, _ = find_frames(np.frombuffer(head, np.uint8))
    # A lone right checksum within a file can be chance.
    return RAW if len(frames) > 2 or 0 in frames.start else ""
