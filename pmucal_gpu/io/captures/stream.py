"""One stream's data frames, each kept with the configuration that gives it its meaning."""

import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from pmucal_gpu.common.errors import PmucalError
from pmucal_gpu.io.captures.configuration import Configuration, parse_configuration
from pmucal_gpu.io.captures.framing import CFG_3, HEADER_BYTES, Bytes, checksum
from pmucal_gpu.io.captures.readings import announce_change, seconds

# Why a frame never becomes a row.
BAD_CHECKSUM, CUT_SHORT, NO_CONFIGURATION = "bad_checksum", "cut_short", "no_configuration"
_WHOLE, _FIRST_FRAGMENT, _LAST_FRAGMENT = 0, 1, 0xFFFF
_MOST_FRAGMENTS = 256
_IN_MEMORY_BYTES = 8 << 20


@dataclass(frozen=True, eq=False)
class Run:
    """Data frames that lie together on the shelf."""

    offset: int
    count: int
    frame_bytes: int
    first_s: int
    last_s: int
    configuration: Configuration | None


class Shelf:
    """Sound data frames, in memory while they are few. A capture is thus reassembled only once."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, prefix="pmucal-")  # noqa: SIM115
        self._size = 0
        weakref.finalize(self, self._file.close)

    def put(self, frames: Bytes, configuration: Configuration | None) -> Run:
        first_s, last_s = seconds(frames[[0, -1]]).tolist()
        run = Run(self._size, len(frames), frames.shape[1], first_s, last_s, configuration)
        with self._at(self._size):
            self._size += self._file.write(frames.ravel().data)
            self._file.flush()
        return run

    def frames(self, run: Run, most: int) -> Bytes:
        with self._at(run.offset):
            data = self._file.read(min(run.count, most) * run.frame_bytes)
        return np.frombuffer(data, np.uint8).reshape(-1, run.frame_bytes)

    @contextmanager
    def _at(self, offset: int) -> Iterator[None]:
        try:
            self._file.seek(offset)
            yield
        except OSError as error:
            raise PmucalError(
                f"A capture's frames are sorted in the temporary folder, which failed: {error.strerror}. "
                "It needs as much room as the capture takes; TMPDIR names another."
            ) from None


@dataclass(eq=False)
class Stream:
    """The frames of one IDCODE on one connection."""

    idcode: int
    # The sender's address and port. A raw file has neither.
    address: str
    port: int
    shelf: Shelf
    runs: list[Run] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    # In the order in which they came into force.
    configurations: list[Configuration] = field(default_factory=list)
    # The length that its data frames have now.
    frame_bytes: int = 0
    # The kind of each frame that has stated the configuration in force, by its body.
    bodies: dict[bytes, int] = field(default_factory=dict)
    # The first run after a sign of change, until a configuration frame settles it.
    doubted: int | None = None
    # Whether that sign is a configuration frame that could not be read.
    missed: bool = False
    _announcing: bool = False
    _fragments: list[bytes] = field(default_factory=list)

    @property
    def configuration(self) -> Configuration | None:
        return self.configurations[-1] if self.configurations else None

    def add(self, frames: Bytes) -> None:
        """Take data frames of one size."""
        self.frame_bytes = frames.shape[1]
        if self.configuration and self.configuration.frame_bytes != self.frame_bytes:
            self.dropped[NO_CONFIGURATION] += len(frames)
            return
        if self.configuration and self.doubted is None:
            # A change takes effect where the flag that announced it is cleared.
            flagged = announce_change(frames, self.configuration)
            cleared = np.flatnonzero(np.append(self._announcing, flagged[:-1]) & ~flagged)
            self._announcing = bool(flagged[-1])
            if len(cleared):
                self._keep(frames[: cleared[0]])
                self.doubted, frames = len(self.runs), frames[cleared[0] :]
        self._keep(frames)

    def configure(self, kind: int, body: bytes) -> None:
        """Take what lies between a configuration frame's header and its checksum."""
        parts = self._fragments_with(body) if kind == CFG_3 else [body]
        if not parts and body in self.bodies:
            return
        # CFG-3 starts each fragment with its number. If one is lost, the fields do not add up.
        new = parse_configuration(kind, b"".join(part[2 * (kind == CFG_3) :] for part in parts))
        if new is None:
            self._miss()
            return
        if not (self.configuration and new.restates(self.configuration)):
            self._drop_doubted()
            self.configurations.append(new)
            self.frame_bytes, self.bodies = new.frame_bytes, {}
        if len(self.bodies) < _MOST_FRAGMENTS:
            self.bodies |= dict.fromkeys(parts, kind)
        self.doubted, self.missed, self._announcing = None, False, False

    def mend(self, data: memoryview) -> None:
        """Take the bytes from where a damaged configuration frame starts.

        If it only repeats a known one, either its body or its checksum will still show that.
        """
        for body, kind in self.bodies.items():
            end = HEADER_BYTES + len(body)
            mended = b"".join((data[:HEADER_BYTES], body, data[end : end + 2]))
            if data[HEADER_BYTES:end] == body or not checksum(mended):
                self.configure(kind, body)
                return
        self._miss()

    def finish(self) -> None:
        if self.missed and self.configuration:
            self._drop_doubted()

    def _keep(self, frames: Bytes) -> None:
        if len(frames):
            self.runs.append(self.shelf.put(frames, self.configuration))

    def _miss(self) -> None:
        self.missed = True
        if self.doubted is None:
            self.doubted = len(self.runs)

    def _drop_doubted(self) -> None:
        if self.doubted is not None:
            self.dropped[NO_CONFIGURATION] += sum(run.count for run in self.runs[self.doubted :])
            del self.runs[self.doubted :]
            self.doubted = None

    def _fragments_with(self, body: bytes) -> list[bytes]:
        """A CFG-3's fragments, if this is its last."""
        index = int.from_bytes(body[:2])
        if index in (_WHOLE, _FIRST_FRAGMENT):
            self._fragments = []
        if body not in self._fragments and len(self._fragments) < _MOST_FRAGMENTS:
            self._fragments.append(body)
        ordered = sorted(self._fragments, key=lambda part: part[:2])
        return ordered if index in (_WHOLE, _LAST_FRAGMENT) else []
