"""Phasors from both ends of one line, paired by time."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from pmucal_gpu.common.arrays import Complexes, Integers
from pmucal_gpu.common.errors import InputError
from pmucal_gpu.common.findings import Finding
from pmucal_gpu.model.channels import PHASES, PHASORS
from pmucal_gpu.model.equations import FORTESCUE
from pmucal_gpu.model.line import Line, phasor_bases

CHUNK_FRAMES = 1 << 15
FEWEST_FRAMES = 3
VOLTAGES, CURRENTS = ("vs", "vr"), ("is", "ir")
END_WORDS = {"s": "sending", "r": "receiving"}
# C37.118 gives these rates to 50 Hz systems alone.
_RATES_AT_50_HZ = (25, 50, 100)

Rotation = Literal["abc", "acb"]


@dataclass(frozen=True, eq=False)
class Frames:
    """Frames in memory: finite, in rising time.

    `phasors` has the rows Vs, Vr, Is, Ir: positive sequence, volts line-to-neutral, amps into the line.
    Where both ends have three phases, `phases` has the same rows for A, B and C, as they are labelled: 4×3×N.
    Until the recording has been checked, a phase that was not recorded is there too, as zeros.
    """

    time_ns: Integers
    phasors: Complexes
    phases: Complexes | None = None

    @classmethod
    def of_phases(cls, time_ns: Integers, phases: Complexes, rotation: Rotation = "abc") -> Self:
        return cls(time_ns, positive_sequence(phases, rotation), phases)

    @classmethod
    def joined(cls, parts: Sequence["Frames"]) -> Self:
        phases = [part.phases for part in parts if part.phases is not None]
        return cls(
            np.concatenate([part.time_ns for part in parts]),
            np.hstack([part.phasors for part in parts]),
            np.concatenate(phases, axis=-1) if phases else None,
        )

    def __len__(self) -> int:
        return len(self.time_ns)

    def read(self, start: int, stop: int) -> "Frames":
        return self.take(slice(start, stop))

    def take(self, which: slice | Integers) -> "Frames":
        phases = None if self.phases is None else self.phases[..., which]
        return Frames(self.time_ns[which], self.phasors[:, which], phases)

    def scaled(self, factors: Complexes) -> "Frames":
        """With a factor on each of Vs, Vr, Is and Ir."""
        phases = None if self.phases is None else self.phases * factors[:, None, None]
        return Frames(self.time_ns, self.phasors * factors[:, None], phases)

    def per_unit(self, line: Line) -> Complexes:
        return self.phasors * (1 / np.array(phasor_bases(line)))[:, None]


class FrameStore(Protocol):
    """Frames that can be read by position, wherever they lie. A long recording keeps them on disk."""

    def __len__(self) -> int: ...

    def read(self, start: int, stop: int) -> Frames: ...


@runtime_checkable
class RunStore(Protocol):
    """A store that reads many short runs at once for less than one by one."""

    def read_runs(self, starts: Sequence[int], length: int) -> Frames: ...


@dataclass(frozen=True, kw_only=True)
class Terminal:
    """Where one end's phasors were read from."""

    # What a sentence calls this end: its station or bus. Empty where the file does not say.
    station: str = ""
    # The name that --sending or --receiving takes, the heading of its current, and its file as given.
    name: str = ""
    heading: str = ""
    file: str = ""
    # Which way its labelled phases turn. Empty where it has not all three.
    rotation: str = ""


@dataclass(frozen=True, eq=False)
class Recording:
    """One line's usable frames, and what was dropped or converted on the way to them."""

    store: FrameStore
    name: str = "the recording"
    dropped: Mapping[str, int] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    # Whether time counts from 1970 in UTC, or from an origin that the file does not give.
    dated: bool = False
    # The nominal frequency, where the file shows it.
    frequency_hz: float | None = None
    # By "s" and "r". Empty for arrays.
    terminals: Mapping[str, Terminal] = field(default_factory=dict)
    # The order in which the labelled phases reach their peaks.
    rotation: Rotation = "abc"

    @classmethod
    def from_arrays(
        cls, *, time_s: ArrayLike, vs_kv: ArrayLike, vr_kv: ArrayLike, is_a: ArrayLike, ir_a: ArrayLike
    ) -> Self:
        """Take complex phasors: voltages line-to-neutral, both currents into the line.

        Each is a positive sequence of N frames, or all four are phases A, B and C, as 3×N or N×3.
        """
        try:
            seconds = np.asarray(time_s, dtype=np.float64)
            rows = [np.asarray(row, dtype=np.complex128) for row in (vs_kv, vr_kv, is_a, ir_a)]
        except (TypeError, ValueError):
            raise InputError("The five arrays must hold numbers, in rows of one length.") from None
        shapes = [row.shape for row in (seconds, *rows)]
        rows = [row.T if row.shape[1:] == (3,) and len(row) != 3 else row for row in rows]
        if seconds.ndim != 1 or {row.shape for row in rows} not in ({seconds.shape}, {(3, seconds.size)}):
            raise InputError(
                "The five arrays must be one-dimensional and of one length N, or else the four of phasors "
                f"all 3×N or N×3; got {shapes}."
            )
        given = np.stack(rows).reshape(len(rows), rows[0].ndim * 2 - 1, seconds.size)
        # A phase that is never there is left to the checks, and must not cost every frame.
        absent = ~(np.isfinite(given) & (given != 0)).any(axis=-1)
        absent &= ~absent.all(axis=1, keepdims=True)
        given[absent] = 0
        whole = (np.abs(seconds) < 9e9) & np.isfinite(given).all(axis=(0, 1))
        whole &= ((given != 0) | absent[..., None])[rows_of(VOLTAGES)].all(axis=(0, 1))
        time_ns, first = np.unique(np.round(seconds[whole] * 1e9).astype(np.int64), return_index=True)
        dropped = {"missing": int((~whole).sum()), "duplicate_time": int(whole.sum()) - len(first)}
        given = given.take(np.flatnonzero(whole)[first], axis=-1)
        given[rows_of(VOLTAGES)] *= 1e3
        frames, rotation = Frames(time_ns, given[:, 0]), rotation_of(given[rows_of(VOLTAGES)])
        if rows[0].ndim == 2:
            recorded_share = 1 - absent.mean(axis=1, keepdims=True)
            frames = Frames(time_ns, positive_sequence(given, rotation) / recorded_share, given)
        return cls(
            frames,
            "the arrays",
            {reason: count for reason, count in dropped.items() if count},
            frequency_hz=frequency_by_rate(time_ns),
            rotation=rotation,
        )

    def __len__(self) -> int:
        return len(self.store)

    @property
    def places(self) -> dict[str, str]:
        """What a sentence calls each end, by "s" and "r"."""
        return {
            end: self.terminals.get(end, Terminal()).station or f"the {word} end"
            for end, word in END_WORDS.items()
        }


@dataclass(frozen=True, eq=False)
class _Mapped:
    store: FrameStore
    change: Callable[[Frames], Frames]

    def __len__(self) -> int:
        return len(self.store)

    def read(self, start: int, stop: int) -> Frames:
        return self.change(self.store.read(start, stop))


def mapped(store: FrameStore, change: Callable[[Frames], Frames]) -> FrameStore:
    """The same frames, each changed: at once if they are in memory, and else as they are read."""
    return change(store) if isinstance(store, Frames) else _Mapped(store, change)


def rows_of(names: Collection[str]) -> list[int]:
    return [PHASORS.index(name) for name in names]


def factors_on(names: Collection[str], factor: complex) -> Complexes:
    """For Vs, Vr, Is and Ir: `factor` on those that are named, and 1 on the rest."""
    return np.array([factor if name in names else 1 for name in PHASORS], complex)


def balanced_phases(rotation: Rotation) -> Complexes:
    """Phases A, B and C of a unit positive sequence, as a column."""
    return FORTESCUE[:, [1 if rotation == "abc" else 2]]


def positive_sequence(phases: Complexes, rotation: Rotation) -> Complexes:
    """Of phases A, B and C on the last axis but one."""
    return balanced_phases(rotation)[:, 0].conj() / 3 @ phases


def rotation_of(phases: Complexes) -> Rotation:
    """Of voltages with their phases on the last axis but one. ABC where they do not show it."""
    if phases.shape[-2] < len(PHASES):
        return "abc"
    some = phases[..., :: phases.shape[-1] // 512 + 1]
    forward, backward = (np.abs(positive_sequence(some, rotation)) for rotation in ("abc", "acb"))
    return "acb" if backward.sum() > 1.1 * forward.sum() else "abc"


def period_ns(time_ns: Integers) -> float:
    """The usual step between frames. A mean of the ordinary steps sees through rounding and jitter."""
    steps = np.diff(time_ns)
    if not len(steps):
        return 0.0
    usual = np.partition(steps, (len(steps) - 1) // 2)[(len(steps) - 1) // 2]
    return float(steps[steps <= 1.6 * usual].mean())


def frequency_by_rate(time_ns: Integers) -> float | None:
    """The nominal frequency, if the frame rate gives it away."""
    period = period_ns(time_ns[:512])
    return 50.0 if period and round(1e9 / period) in _RATES_AT_50_HZ else None


def chunks(store: FrameStore, size: int = CHUNK_FRAMES) -> Iterator[Frames]:
    for start in range(0, len(store), size):
        yield store.read(start, min(start + size, len(store)))


def sample_runs(store: FrameStore, frames: int = 4096, runs: int = 128) -> Frames:
    """At most `frames` frames, in runs of neighbours that are spread evenly over the store."""
    if len(store) <= frames:
        return store.read(0, len(store))
    length = frames // runs
    return read_runs(store, np.linspace(0, len(store) - length, runs).astype(int).tolist(), length)


def read_runs(store: FrameStore, starts: Sequence[int], length: int) -> Frames:
    if isinstance(store, RunStore):
        return store.read_runs(starts, length)
    return Frames.joined([store.read(start, start + length) for start in starts])


def time_at(store: FrameStore, position: int) -> int:
    return int(store.read(position, position + 1).time_ns[0])


def position_of(store: FrameStore, time_ns: int) -> int:
    """The position of the first frame at or after a time."""
    return bisect_left(range(len(store)), time_ns, key=lambda position: time_at(store, position))


def require_frames(name: str, usable: int, dropped: Mapping[str, int]) -> None:
    """Seven biases need three frames, at three equations each."""
    if usable < FEWEST_FRAMES:
        reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.items())
        raise InputError(
            f"{name}: {usable} usable frames, and a calibration needs at least {FEWEST_FRAMES}."
            + (f" Dropped: {reasons}." if reasons else "")
        )
