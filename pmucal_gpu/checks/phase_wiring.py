"""Wiring faults of single phases: swapped, reversed, dead, on a wrong tap, or labelled differently."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, product
from operator import itemgetter

import numpy as np

from pmucal_gpu.checks.misfit import CLEAR_MARGIN, FLIPS, LARGEST_OFFSET_PU, LARGEST_TAP_PU, Misfit, middle
from pmucal_gpu.checks.wiring import NEAR_TIE, SMALLEST_WRONG_RATIO, wrong_ratio
from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.common.text import listed
from pmucal_gpu.model.channels import PHASES, PHASORS
from pmucal_gpu.model.equations import direct_immittances, series_current
from pmucal_gpu.model.line import Line, base_amps, parameters_pu
from pmucal_gpu.model.recording import (
    CURRENTS,
    VOLTAGES,
    Rotation,
    balanced_phases,
    positive_sequence,
    rotation_of,
)

_AS_LABELLED = (0, 1, 2)
_ORDERS = tuple(permutations(_AS_LABELLED))
_LABELS = tuple(phase.upper() for phase in PHASES)
_DEAD_SHARE = 0.08
_EVEN_VOLTAGES = 0.2
# A light load's currents may be as uneven as they like. From this size on they are not.
_LOADED_A = 100
_EVEN_CURRENTS, _UNEVEN_CURRENTS = 0.2, 0.6
# A whole set that is measured out of the line is a convention, which is mended later.
_CONVENTIONS = ((), ("ir",))
_FEWEST_LATE_FRAMES = 12
# What six digits leave of a sum that is zero. Any instrument's noise is more.
ROUNDING = 5e-6

Phases = Mapping[str, Complexes]


@dataclass(frozen=True)
class _Fault:
    """Of one or two instruments. Either `order` says which labels carry A, B and C, or one phase is off."""

    instruments: tuple[str, ...]
    order: tuple[int, ...] = _AS_LABELLED
    phase: int = 0
    # What that phase reads, as a multiple of what it should.
    reads: float = 1.0
    # Which other instruments could have the same fault instead.
    or_else: tuple[str, ...] = ()
    # Whether it shows which two phases are swapped.
    pair_shows: bool = True

    @property
    def is_ratio(self) -> bool:
        return abs(self.reads) != 1

    def undone(self, phases: Phases) -> Phases:
        factors = np.where(np.arange(3) == self.phase, 1 / self.reads, 1)[:, None]
        return {**phases, **{name: phases[name][list(self.order)] * factors for name in self.instruments}}


def miswiring(phases_pu: Phases, line: Line, places: Mapping[str, str]) -> list[str]:
    """A sentence for each fault among the instruments that have three phases. `places` names the ends."""
    sentences = _sentences(phases_pu, line, places)
    if sentences or (len(phases_pu) == len(PHASORS) and not _balances(phases_pu, line)):
        return sentences
    # A fuse that blew late in the recording would pass for outliers, and it is still blown.
    last = {name: own[:, -max(own.shape[1] // 16, _FEWEST_LATE_FRAMES) :] for name, own in phases_pu.items()}
    return [f"{sentence} That began during the recording." for sentence in _sentences(last, line, places)]


def residual(phases: Complexes) -> Floats:
    """Each frame's zero sequence, as a share of the phases' size."""
    return np.asarray(np.abs(phases.sum(axis=0)) / np.abs(phases).sum(axis=0))


def _sentences(phases_pu: Phases, line: Line, places: Mapping[str, str]) -> list[str]:
    faults = []
    for name in (name for name in VOLTAGES if name in phases_pu):
        if _are_between_phases(phases_pu[name]):
            return [f"The voltages at {places[name[1]]} are labelled as phases, but measured between phases."]
        own, phases_pu = _voltage_faults(name, phases_pu)
        if min(_unbalance(phases_pu[name], rotation) for rotation in ("abc", "acb")) > _EVEN_VOLTAGES:
            return [f"The three voltages at {places[name[1]]} do not lie 120° apart, at one size."]
        faults += own
    if len(phases_pu) < len(PHASORS):
        rotation = next((rotation_of(phases_pu[name]) for name in VOLTAGES if name in phases_pu), None)
        for name in (name for name in CURRENTS if name in phases_pu):
            rotation = rotation or rotation_of(phases_pu[name])
            faults += _uneven_load((name,), phases_pu[name], rotation, line)
        return [_sentence(fault, places) for fault in faults]

    faults += _faults_between_ends(phases_pu, line)
    sentences = [_sentence(fault, places) for fault in faults]
    misfits = min((_balance_misfits(_flipped(phases_pu, flip), line) for flip in FLIPS), key=max)
    if not faults and np.count_nonzero(misfits > 1) == 1 and misfits.max() > 3:
        sentences.append(
            f"The phase {_LABELS[misfits.argmax()]} currents at {listed(list(places.values()))} do not "
            "balance, though those of the other phases do."
        )
    return sentences


def _are_between_phases(voltages: Complexes) -> bool:
    """Phase voltages that an export multiplied by √3 still have their zero sequence."""
    high = abs(middle(np.abs(voltages[0])) / math.sqrt(3) - 1) < _EVEN_VOLTAGES
    return high and middle(residual(voltages)) < ROUNDING < _unbalance(voltages, rotation_of(voltages)) / 10


def _voltage_faults(name: str, phases: Phases) -> tuple[list[_Fault], Phases]:
    """An end's voltages are balanced, whatever the load, so they need no other instrument to show a fault."""
    sizes = np.array([middle(np.abs(phase)) for phase in phases[name]])
    # Two live phases outvote one that is dead, and one live phase two.
    shares = sizes / (middle(sizes) if middle(sizes) > _DEAD_SHARE * sizes.max() else sizes.max())
    faults = [
        _Fault((name,), phase=phase, reads=max(share, 1e-12))
        for phase, share in enumerate(shares)
        if not 1 / SMALLEST_WRONG_RATIO < share < SMALLEST_WRONG_RATIO
    ]
    for fault in faults:
        phases = fault.undone(phases)
    for phase in np.flatnonzero(shares < _DEAD_SHARE):
        best = int(shares.argmax())
        others = phases[name][shares >= _DEAD_SHARE]
        stand_in = (
            -others.sum(axis=0) if len(others) > 1 else others[0] * balanced_phases("abc")[phase - best]
        )
        phases = {**phases, name: np.where(np.arange(3)[:, None] == phase, stand_in, phases[name])}
    for fault in (_Fault((name,), phase=phase, reads=-1) for phase in _AS_LABELLED):
        voltages = fault.undone(phases)[name]
        if _unbalance(voltages, rotation_of(voltages)) < _EVEN_VOLTAGES:
            return [*faults, fault], fault.undone(phases)
    return faults, phases


def _faults_between_ends(phases: Phases, line: Line) -> list[_Fault]:
    """Where the ends' voltages are in different orders, the currents say which of them is the odd one."""
    stories = []
    for names, other in ((("vr", "ir"), "vs"), (("vr",), "vs"), (("vs",), "vr")):
        order = max(_ORDERS, key=lambda order: np.vdot(phases[other], phases[names[0]][list(order)]).real)
        if order == _AS_LABELLED:
            return _current_faults(phases, line)
        relabelled = _Fault(names, order)
        faults = [relabelled, *_current_faults(relabelled.undone(phases), line)]
        mended = phases
        for fault in faults:
            mended = fault.undone(mended)
        misfit = _misfit(mended, line, FLIPS)
        # A reversed set of VTs on a loaded line is also nearer to a roll than to its own labels.
        if misfit.gross < 1 or _swapped(order):
            stories.append((misfit.cost + CLEAR_MARGIN * len(faults), faults))
    return min(stories, key=itemgetter(0))[1] if stories else []


def _misfit(phases: Phases, line: Line, flips: Iterable[tuple[str, ...]]) -> Misfit:
    """Of the positive sequence, with whichever of `flips` suits it best."""
    positive = positive_sequence(_stacked(phases), rotation_of(phases["vs"]))
    misfits = (Misfit.of(positive * FLIPS[flip][:, None], line) for flip in flips)
    return min(misfits, key=lambda misfit: (misfit.gross >= 1, misfit.cost))


def _current_faults(phases: Phases, line: Line) -> list[_Fault]:
    """However uneven the load, what enters a phase at one end leaves it at the other."""
    rotation = rotation_of(phases["vs"])
    conventions = [_flipped(phases, flip) for flip in _CONVENTIONS]
    misfits = [_balance_misfits(given, line).max() for given in conventions]
    for given, misfit in zip(conventions, misfits, strict=True):
        if misfit < 1:
            return _uneven_load(CURRENTS, _through(given), rotation, line)
    suspects = [*_rewirings(("is",)), *_rewirings(("ir",)), *_rewirings(CURRENTS)]
    tried = [(fault, fault.undone(given)) for given, fault in product(conventions, suspects)]
    tried += [pair for given in conventions for pair in _wrong_ratios(given)]
    # A mend must do more than bring a misfit just within bounds.
    bound = min(1, *(misfit / 2 for misfit in misfits))
    fitting = [
        (fault, _unevenness(mended), _misfit(mended, line, [(), CURRENTS]).cost)
        for fault, mended in tried
        if _balance_misfits(mended, line).max() < bound
    ]
    if not fitting:
        return []
    # Either end's fault may balance alike. The true currents are the more even, and fit the voltage drop.
    costs = [(uneven + misfit, fault) for fault, uneven, misfit in fitting]
    if min(costs, key=itemgetter(0))[1].is_ratio:
        # A wrong reference X would pass for one end's ratio, so the drop has no say in which end it is.
        costs = [(uneven, fault) for fault, uneven, _ in fitting if fault.is_ratio]
    costs.sort(key=itemgetter(0))
    best, *rivals = (fault for cost, fault in costs if cost < costs[0][0] + NEAR_TIE)
    others = next((rival.instruments for rival in rivals if rival.instruments != best.instruments), ())
    return [replace(best, or_else=others)]


def _unevenness(phases: Phases) -> float:
    return math.log(_unbalance(_through(phases), rotation_of(phases["vs"])) + 0.03)


def _wrong_ratios(phases: Phases) -> Iterator[tuple[_Fault, Phases]]:
    """Each CT that is far from what the other end expects of it, and the phases with that put right."""
    imbalance = _imbalance(phases)
    for name, phase in product(CURRENTS, _AS_LABELLED):
        due = phases[name] - imbalance * (np.arange(3) == phase)[:, None]
        ratio = middle(np.abs(phases[name][phase]) / (np.abs(due[phase]) + 1e-12))
        fault = _Fault((name,), phase=phase, reads=max(ratio, 1e-12))
        if ratio < _DEAD_SHARE:
            yield fault, {**phases, name: due}
        elif not 1 / SMALLEST_WRONG_RATIO < ratio < SMALLEST_WRONG_RATIO:
            yield fault, fault.undone(phases)


def _rewirings(instruments: tuple[str, ...]) -> list[_Fault]:
    reversals = [_Fault(instruments, phase=phase, reads=-1) for phase in _AS_LABELLED]
    return reversals + [_Fault(instruments, order) for order in _ORDERS if order != _AS_LABELLED]


def _uneven_load(names: tuple[str, ...], current: Complexes, rotation: Rotation, line: Line) -> list[_Fault]:
    """A fault that both ends share, or one at an end whose partner has no phases, shows on a loaded line."""
    loaded = np.abs(current).mean(axis=0) * base_amps(line) > _LOADED_A
    if loaded.mean() < 0.5 or _unbalance(current[:, loaded], rotation) < _UNEVEN_CURRENTS:
        return []
    given = dict.fromkeys(names, current[:, loaded])
    mends = [
        fault
        for fault in _rewirings(names)
        if _unbalance(fault.undone(given)[names[0]], rotation) < _EVEN_CURRENTS
    ]
    # Any swap makes the currents even. Which pair it was does not show.
    return [replace(fault, pair_shows=len(mends) == 1) for fault in mends[:1]]


def _imbalance(phases: Phases) -> Complexes:
    """What each phase's currents leave over, beyond the shunt that most phases show in that frame."""
    own = np.nan_to_num(direct_immittances(_stacked(phases))[1])
    common = np.clip(np.median(own.real, axis=0), 0, LARGEST_TAP_PU) + 1j * np.median(own.imag, axis=0)
    return (own - common) * (phases["vs"] + phases["vr"]) / 2


def _balance_misfits(phases: Phases, line: Line) -> Floats:
    """For each phase, over what biases and an untransposed line's uneven charging allow."""
    charging = np.maximum(np.median(np.abs(phases["is"] + phases["ir"]), axis=0), parameters_pu(line)[2])
    current = np.maximum(np.abs(phases["is"]), np.abs(phases["ir"]))
    allowed = 0.09 * current + 0.15 * np.minimum(charging, 2 * parameters_pu(line)[2]) + LARGEST_OFFSET_PU
    return np.median(np.abs(_imbalance(phases)) / allowed, axis=1)


def _balances(phases: Phases, line: Line) -> bool:
    return any(_balance_misfits(_flipped(phases, flip), line).max() < 1 for flip in _CONVENTIONS)


def _through(phases: Phases) -> Complexes:
    return series_current(_stacked(phases))


def _stacked(phases: Phases) -> Complexes:
    return np.stack([phases[name] for name in PHASORS])


def _flipped(phases: Phases, names: Sequence[str]) -> Phases:
    return {**phases, **{name: -phases[name] for name in names}}


def _unbalance(phases: Complexes, rotation: Rotation) -> float:
    """How far the worst phase usually lies from the positive sequence, as a share of their size."""
    away = phases - balanced_phases(rotation) * positive_sequence(phases, rotation)
    return middle(np.abs(away).max(axis=0) / (np.abs(phases).mean(axis=0) + 1e-12))


def _swapped(order: tuple[int, ...]) -> list[str]:
    moved = [_LABELS[phase] for phase, label in enumerate(order) if phase != label]
    return moved if len(moved) == 2 else []


def _sentence(fault: _Fault, places: Mapping[str, str]) -> str:
    first = fault.instruments[0]
    ends = dict.fromkeys(name[1] for name in fault.instruments)
    place, kind = listed([places[end] for end in ends]), "VT" if first in VOLTAGES else "CT"
    if fault.or_else:
        place += f" (or else at {listed([places[name[1]] for name in fault.or_else])})"
    carriers = listed([_LABELS[label] for label in fault.order])
    if {*fault.instruments} & {*VOLTAGES} and {*fault.instruments} & {*CURRENTS}:
        (other,) = (name for end, name in places.items() if end not in ends)
        return f"The ends label their phases differently: A, B and C at {other} are {carriers} at {place}."
    if not fault.pair_shows:
        return f"Two phases of the CTs at {place} are swapped: they turn the other way from the voltages."
    if pair := _swapped(fault.order):
        return f"Phases {listed(pair)} of the {kind}s at {place} are swapped."
    if fault.order != _AS_LABELLED:
        return f"The {kind}s at {place} are rolled: phases A, B and C are labelled {carriers}."
    subject = f"The phase {_LABELS[fault.phase]} {kind} at {place}"
    if fault.reads < 0:
        others = listed([label for phase, label in enumerate(_LABELS) if phase != fault.phase])
        return f"{subject} has its polarity reversed against phases {others}."
    if fault.reads < _DEAD_SHARE:
        cause = "a blown fuse" if kind == "VT" else "a shorting link"
        return f"{subject} reads next to nothing, as with {cause}."
    return f"{subject} reads {wrong_ratio(fault.reads, kind == 'CT')}."
