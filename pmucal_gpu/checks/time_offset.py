"""Ends whose frames carry the same stamp but were measured some frames apart."""

import math

import numpy as np

from pmucal_gpu.checks.misfit import add_mismatch, live_frames, middle, shunt_states
from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.io.rows import CHUNK_ROWS, Rows, Spool
from pmucal_gpu.io.timing.pairing import nearest
from pmucal_gpu.model.channels import PHASES, PHASORS
from pmucal_gpu.model.equations import direct_immittances, pi_residuals
from pmucal_gpu.model.line import Line, parameters_pu
from pmucal_gpu.model.recording import Frames, FrameStore, period_ns, rows_of

_STRETCH_FRAMES = 4096
_FITTED_FRAMES = 600
_FEWEST_FRAMES = 40
# A lag must cut the misfit's changes from frame to frame beyond chance, or else most of the misfit itself,
# since a drifting bias can make a lag explain a part of that.
_SIGMAS, _SMOOTH_GAIN = 5.0, 3.0
_PLAINLY_WORSE = 0.5
_ROUNDING_PU = 2e-6
_SENDING, _RECEIVING = rows_of(("vs", "is")), rows_of(("vr", "ir"))


class _Realigned:
    """Each row holds the four phasors, then their phases if there are any, as pairs of reals."""

    def __init__(self, spool: Spool) -> None:
        self._spool = spool

    def __len__(self) -> int:
        return len(self._spool)

    def read(self, start: int, stop: int) -> Frames:
        rows = self._spool.read(start, stop)
        values = np.ascontiguousarray(rows.values).view(np.complex128).T.copy()
        phasors, phases = np.split(values, [len(PHASORS)])
        by_phase = phases.reshape(len(PHASORS), len(PHASES), len(rows)) if len(phases) else None
        return Frames(rows.time_ns, phasors, by_phase)


def realigned(store: FrameStore, line: Line, notes: Notes) -> FrameStore:
    """The store with its ends paired as they were measured, if changes of load or frequency show a lag."""
    count = min(-(-len(store) // (4 * _STRETCH_FRAMES)) * 2 - 1, 5)
    starts = np.linspace(0, max(len(store) - _STRETCH_FRAMES, 0), count + 2)[1:-1].astype(int).tolist()
    stretches = [store.read(start, min(start + _STRETCH_FRAMES, len(store))) for start in starts]
    lags, exact = zip(*(_lag(frames, line) for frames in stretches), strict=True)
    lag = max(lags, key=lambda lag: lags.count(lag) * bool(lag))
    if not lag:
        return store
    period = period_ns(stretches[lags.index(lag)].time_ns)
    size = f"{abs(lag)} frame{'s' * (abs(lag) > 1)} ({abs(lag) * period / 1e6:.0f} ms)"
    way = "late" if lag > 0 else "early"
    fact = f"There is a time offset between the ends: the receiving end is stamped {size} too {way}"
    if not any(sure for found, sure in zip(lags, exact, strict=True) if found == lag):
        add_mismatch(
            notes, "time_offset", f"{fact}, or about that.", "Correct the stamps, then calibrate again."
        )
        return store
    if 2 * lags.count(lag) < len(lags):
        add_mismatch(
            notes, "time_offset", f"{fact} in a part of the recording.", "Calibrate the parts one by one."
        )
        return store
    notes.add(
        "time_offset", f"{fact}. The frames were paired anew, or it would pass for an angle bias.", "warning"
    )
    spool = Spool(2 * len(PHASORS) * (1 if stretches[0].phases is None else 1 + len(PHASES)))
    for start in range(0, len(store), CHUNK_ROWS):
        low = max(start - 2 * abs(lag), 0)
        frames = store.read(low, min(start + CHUNK_ROWS + 2 * abs(lag), len(store)))
        own = np.arange(start, min(start + CHUNK_ROWS, len(store))) - low
        frames = _shifted(frames, own, lag, period)
        values = np.vstack([frames.phasors, *(() if frames.phases is None else frames.phases)])
        spool.append(Rows.sound(frames.time_ns, np.ascontiguousarray(values.T).view(np.float64)))
    notes.drop("unpaired", len(store) - len(spool))
    return _Realigned(spool)


def note_likely_offset(frames: Frames, phasors_pu: Complexes, line: Line, notes: Notes) -> None:
    """On a steady load, one frame's lag is just a turn of one end. Say so if the turn has that size."""
    period = period_ns(frames.time_ns)
    steps = _turns(frames.phasors[PHASORS.index("vs")])
    turn = middle(steps)
    if period > 2e8 or abs(turn) < math.radians(0.05) or middle(np.abs(steps - turn)) > 0.5 * abs(turn):
        return
    r, x, _ = parameters_pu(line)
    _, vr, i_s, i_r = phasors_pu
    states = np.array(shunt_states(line))
    b = states[np.abs(direct_immittances(phasors_pu)[1].imag - states[:, None]).argmin(axis=0)]
    balance, drop = pi_residuals(phasors_pu, complex(r, x), 1j * b)
    # The reference X may be a tenth out, which leaves the voltage's turn far less certain than the current's.
    doubts = (0.3 * abs(turn) + 0.15 * x * middle(np.abs(i_s)), 0.3 * abs(turn))
    turns = [middle(np.angle(read * due.conj())) for read, due in ((vr, vr + drop), (i_r, i_r - balance))]
    for sign in (1, -1):
        if all(abs(found - sign * turn) < doubt for found, doubt in zip(turns, doubts, strict=True)):
            message = (
                f"The ends' angles differ by about {math.degrees(abs(turn)):.2f}°, which is how far the "
                f"phasors turn in one frame at {abs(turn) / math.tau / period * 1e9:.3f} Hz off nominal. A "
                "time offset of one frame would look the same as this angle bias: check the stamps, or "
                "record at another frequency."
            )
            notes.add("possible_time_offset", message, "warning")


def _shifted(frames: Frames, own: np.ndarray, lag: int, period: float) -> Frames:
    """Those of `own` that have a partner `lag` periods later, with that partner's receiving end."""
    due = frames.time_ns[own] + round(lag * period)
    partner = nearest(frames.time_ns, due)
    found = np.abs(frames.time_ns[partner] - due) < 0.5 * period

    def paired(values: Complexes) -> Complexes:
        mixed = values[..., own[found]]
        mixed[_RECEIVING] = values[_RECEIVING][..., partner[found]]
        return mixed

    phases = None if frames.phases is None else paired(frames.phases)
    return Frames(frames.time_ns[own[found]], paired(frames.phasors), phases)


def _lag(frames: Frames, line: Line) -> tuple[int, bool]:
    """By how many frames the receiving end is stamped late, and whether that number is exact."""
    frames = Frames(frames.time_ns, frames.per_unit(line))
    live = live_frames(frames.phasors, len(frames))
    if len(live) < _FEWEST_FRAMES:
        return 0, True
    frames, period = Frames(frames.time_ns[live], frames.phasors[:, live]), period_ns(frames.time_ns)
    # Short runs of neighbours from all over the stretch.
    every = np.arange(len(frames))
    own = every[every // 20 % -(-len(frames) // _FITTED_FRAMES) == 0]
    scales: dict[int, Floats] = {}

    def cost(lag: int) -> float:
        if lag not in scales:
            scales[lag] = _misfit_scales(_shifted(frames, own, lag, period).phasors)
        return float(np.log(scales[lag]).sum())

    # The usual case, and a quick one: ends that are out of step fit no worse for one frame more.
    in_step, *beside = (
        _unpredicted(_steps(_shifted(frames, own, lag, period).phasors)) for lag in (0, 1, -1)
    )
    if np.log(beside / in_step).sum(axis=1).min() > _PLAINLY_WORSE:
        return 0, True
    best = min((0, 1, -1, _likeliest_lag(frames, period)), key=cost)
    while best and (better := min((best, best + 1, best - 1), key=cost)) != best and len(scales) < 40:
        best = better
    if not best:
        return 0, True
    # How far chance moves the log of a gain.
    chance = 1 / math.sqrt(max(len(own) * (1 - abs(best) / len(frames)), 1))
    # A switching may fit better at any lag, if only because frames are lost. A true lag has no such rivals.
    kept = _shifted(frames, own, best, period).time_ns
    rivals = [frames.phasors[:, nearest(frames.time_ns, kept + round(lag * period))] for lag in (0, best)]
    rivals.append(_shifted(frames, own, -best, period).phasors)
    usual, changes = gain = np.log(np.min([_misfit_scales(each) for each in rivals], axis=0) / scales[best])
    clear = usual.max() > math.log(_SMOOTH_GAIN) + chance or changes.max() > _SIGMAS * chance
    if not clear or gain.min() < -3 * chance or usual.sum() < 0:
        return 0, True
    return best, min(cost(best - 1), cost(best + 1)) > cost(best) + 3 * chance


def _likeliest_lag(frames: Frames, period: float) -> int:
    """Where changes of current and of frequency at the two ends line up best."""
    slots = np.concatenate(
        [[0], np.cumsum(np.clip(np.rint(np.diff(frames.time_ns) / period), 1, 64))]
    ).astype(int)
    vs, vr, i_s, i_r = frames.phasors
    changes = np.vstack([np.diff(np.abs([i_s, i_r]))[:, 1:], np.diff([_turns(vs), _turns(vr)])])
    size = 1 << int(1.4 * slots[-1]).bit_length()
    signs = np.zeros((4, size), np.float32)
    signs[:, slots[2:]] = np.sign(changes)
    load_s, load_r, frequency_s, frequency_r = np.fft.rfft(signs)
    match = np.fft.irfft(load_s.conj() * load_r + frequency_s.conj() * frequency_r)
    lags = np.arange(-(slots[-1] // 3), slots[-1] // 3 + 1)
    return int(lags[match[lags].argmax()])


def _turns(phasor: Complexes) -> Floats:
    return np.angle(phasor[1:] * phasor[:-1].conj())


def _misfit_scales(phasors_pu: Complexes) -> Floats:
    """The size of what the sending end cannot predict of Vr and Ir, and of its changes from frame to frame.

    The prediction is exact for any line and any ratio errors, so the reference and the biases play no part.
    """
    return np.array([_unpredicted(_turned(phasors_pu)), _unpredicted(_steps(phasors_pu))])


def _turned(phasors_pu: Complexes) -> Complexes:
    return phasors_pu * np.sign(phasors_pu[PHASORS.index("vs")]).conj()


def _steps(phasors_pu: Complexes) -> Complexes:
    """From frame to frame. A switching is one large step, cut down so that it cannot bend the others' fit."""
    steps = np.diff(_turned(phasors_pu))
    if not steps.size:
        return steps
    sizes = np.abs(steps[_SENDING])
    leverage = (sizes / [[middle(row) + _ROUNDING_PU] for row in sizes]).max(axis=0)
    return steps / np.maximum(leverage / 4, 1)


def _unpredicted(phasors: Complexes) -> Floats:
    if phasors.shape[1] < _FEWEST_FRAMES // 2:
        return np.full(len(_RECEIVING), 1e30)
    given, wanted = phasors[_SENDING], phasors[_RECEIVING]
    weighted = given.conj()
    for _ in range(3):
        gram = weighted @ given.T
        solution = np.linalg.solve(gram + 1e-13 * np.diag(gram.diagonal() + 1), weighted @ wanted.T)
        sizes = np.abs(wanted - solution.T @ given)
        scale = np.array([middle(row) for row in sizes]) + _ROUNDING_PU
        distance = (sizes / scale[:, None]).max(axis=0)
        if distance.max() < 6:
            break
        weighted = given.conj() * (distance < 3)
    return scale
