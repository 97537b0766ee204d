"""A recording cut into windows of time."""

from collections.abc import Sequence
from dataclasses import dataclass

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.model.polar import Polar, read_polar
from pmucal_gpu.model.recording import Frames, FrameStore, Recording, position_of, read_runs, time_at
from pmucal_gpu.options.settings import window_seconds

MOST_WINDOWS = 1000
_DAY_NS = 86_400 * 10**9
# Stamps are rounded, and a frame that is meant to open a window must not close the one before.
_SLACK_NS = 600_000


@dataclass(frozen=True, eq=False)
class Stretch:
    """Part of a store, itself a `FrameStore`."""

    store: FrameStore
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def read(self, start: int, stop: int) -> Frames:
        return self.store.read(self.start + start, min(self.start + stop, self.stop))

    def read_runs(self, starts: Sequence[int], length: int) -> Frames:
        return read_runs(self.store, [self.start + start for start in starts], length)

    def read_polar(self, start: int, stop: int, by_phase: bool) -> Polar:
        stop = min(self.start + stop, self.stop)
        return read_polar(self.store, self.start + start, stop, by_phase, exact=False)


def cut(recording: Recording, window: str) -> list[Stretch]:
    """Windows count from the first day's midnight in UTC, or without dates from the first frame."""
    store, length_ns = recording.store, round(window_seconds(window) * 1e9)
    origin_ns = time_at(store, 0) + _SLACK_NS
    origin_ns -= origin_ns % _DAY_NS if recording.dated else _SLACK_NS
    stretches: list[Stretch] = []
    start = 0
    while start < len(store):
        if len(stretches) == MOST_WINDOWS:
            raise InputError(
                f"{recording.name}: --window {window} gives more than {MOST_WINDOWS:,} windows. "
                "Choose a longer one."
            )
        number = (time_at(store, start) + _SLACK_NS - origin_ns) // length_ns
        stop = position_of(store, origin_ns + (number + 1) * length_ns - _SLACK_NS)
        stretches.append(Stretch(store, start, stop))
        start = stop
    return stretches
