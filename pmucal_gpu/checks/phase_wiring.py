"""Wiring faults of single phases: swapped, reversed, dead, on a wrong tap, or labelled differently."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from pmucal_gpu.checks.misfit import FLIPS, LARGEST_OFFSET_PU, LARGEST_TAP_PU, Misfit, middle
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

    def undone(self, phases: Phases) -> Phases:
        factors = np.where(np.arange(3) == self.phase, 1 / self.reads, 1)[:, None]
        return {**phases, **{name: phases[name][list(self.order)] * factors for name in self.instruments}}


def miswiring(phases_pu: Phases, line: Line, places: Mapping[str, str]) -> list[str]:
    """A sentence for each fault among the instruments that have three phases. `places` names the ends."""
    faults = []
    for name in (name for name in VOLTAGES if name in phases_pu):
        own, phases_pu = _voltage_faults(name, phases_pu)
        if min(_unbalance(phases_pu[name], rotation) for rotation in ("abc", "acb")) > _EVEN_VOLTAGES:
            return [
                *(_sentence(fault, places) for fault in faults),
                f"The three voltages at {places[name[1]]} do not lie 120° apart at one size. Check for "
                "a phase that is connected twice, an open neutral, and the unit of each angle.",
            ]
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
            "balance, though those of the other phases do. Check both CTs' wiring, and for a tapped load."
        )
    return sentences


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
    for name, other in (VOLTAGES[::-1], VOLTAGES):
        order = max(_ORDERS, key=lambda order: np.vdot(phases[other], phases[name][list(order)]).real)
        if order == _AS_LABELLED:
            return _current_faults(phases, line)
        relabelled = _Fault((name,), order)
        faults = [relabelled, *_current_faults(relabelled.undone(phases), line)]
        mended = phases
        for fault in faults:
            mended = fault.undone(mended)
        rotation = rotation_of(mended[other])
        positive = positive_sequence(np.stack([mended[name] for name in PHASORS]), rotation)
        misfit = min((Misfit.of(positive * flip[:, None], line) for flip in FLIPS.values()), key=_by_fit)
        # A reversed set of VTs on a loaded line is also nearer to a roll than to its own labels.
        if misfit.gross < 1 or rotation != rotation_of(phases[name]):
            count = sum(len(fault.instruments) for fault in faults)
            stories.append((misfit.cost + 2 * count + (rotation != "abc") * 1e-3, faults))
    if not stories:
        return []
    voltage, *currents = min(stories, key=lambda story: story[0])[1]
    own_current = "i" + voltage.instruments[0][1]
    if any(f.order == voltage.order and own_current in (*f.instruments, *f.or_else) for f in currents):
        return [_Fault((*voltage.instruments, own_current), voltage.order)]
    return [voltage, *currents]


def _by_fit(misfit: Misfit) -> tuple[bool, float]:
    return misfit.gross >= 1, misfit.cost


def _current_faults(phases: Phases, line: Line) -> list[_Fault]:
    """However uneven the load, what enters a phase at one end leaves it at the other."""
    rotation = rotation_of(phases["vs"])
    # A whole set that is measured out of the line is a convention, which is mended later.
    conventions = [_flipped(phases, flip) for flip in ((), ("ir",))]
    for given in conventions:
        if _balance_misfits(given, line).max() < 1:
            return _uneven_load(CURRENTS, _through(given), rotation, line)
    fitting = []
    for given in conventions:
        for fault in _suspected(given, line):
            mended = fault.undone(given)
            if fault.reads < _DEAD_SHARE and fault.reads > 0:
                mended = _without_imbalance(given, fault)
            if (misfit := _balance_misfits(mended, line).max()) < 1:
                # Either end's fault would balance alike. The true currents are the more even ones.
                uneven = _unbalance(_through(mended), rotation) + 0.03
                fitting.append((math.log((misfit + 0.3) * uneven) + _lag_cost(fault, mended, line), fault))
    if not fitting:
        return []
    fitting.sort(key=lambda tried: tried[0])
    best, *rivals = (fault for cost, fault in fitting if cost < fitting[0][0] + NEAR_TIE)
    others = next((rival.instruments for rival in rivals if rival.instruments != best.instruments), ())
    return [_Fault(best.instruments, best.order, best.phase, best.reads, others)]


def _lag_cost(fault: _Fault, mended: Phases, line: Line) -> float:
    """Rolled currents are as even as true ones, and only the voltage drop tells which end's are rolled."""
    if _swapped(fault.order) or fault.order == _AS_LABELLED:
        return 0.0
    positive = positive_sequence(np.stack([mended[name] for name in PHASORS]), rotation_of(mended["vs"]))
    costs = [
        [
            Misfit.of(positive * (FLIPS[flip] * [1, 1, turn, turn])[:, None], line).cost
            for flip in ((), CURRENTS)
        ]
        for turn in balanced_phases("abc")[:, 0]
    ]
    return min(costs[0]) - float(np.min(costs))


def _suspected(phases: Phases, line: Line) -> Iterator[_Fault]:
    balance = _imbalance(phases)
    for name in CURRENTS:
        yield from _rewirings((name,))
        for phase, (read, excess) in enumerate(zip(phases[name], balance, strict=True)):
            ratio = middle(np.abs(read) / (np.abs(read - excess) + 1e-12))
            # Nothing reads a thousand times too high because the other end is dead.
            if not 1 / SMALLEST_WRONG_RATIO < ratio < SMALLEST_WRONG_RATIO and ratio < 1 / _DEAD_SHARE:
                yield _Fault((name,), phase=phase, reads=max(ratio, 1e-12))
    if parameters_pu(line)[2]:
        yield from _rewirings(CURRENTS)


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
    return mends if len(mends) == 1 else [_Fault(names, order=())] if mends else []


def _imbalance(phases: Phases) -> Complexes:
    """What each phase's currents leave over, beyond the shunt that most phases show in that frame."""
    stacked = np.stack([phases[name] for name in PHASORS])
    own = np.nan_to_num(direct_immittances(stacked)[1])
    common = np.clip(np.median(own.real, axis=0), 0, LARGEST_TAP_PU) + 1j * np.median(own.imag, axis=0)
    return (own - common) * (phases["vs"] + phases["vr"]) / 2


def _without_imbalance(phases: Phases, fault: _Fault) -> Phases:
    (name,), own = fault.instruments, np.arange(3)[:, None] == fault.phase
    return {**phases, name: phases[name] - own * _imbalance(phases)}


def _balance_misfits(phases: Phases, line: Line) -> Floats:
    """For each phase, over what biases and an untransposed line's uneven charging allow."""
    charging = np.maximum(np.median(np.abs(phases["is"] + phases["ir"]), axis=0), parameters_pu(line)[2])
    current = np.maximum(np.abs(phases["is"]), np.abs(phases["ir"]))
    allowed = 0.09 * current + 0.2 * np.minimum(charging, 2 * parameters_pu(line)[2]) + LARGEST_OFFSET_PU
    return np.median(np.abs(_imbalance(phases)) / allowed, axis=1)


def _through(phases: Phases) -> Complexes:
    return series_current(np.stack([phases[name] for name in PHASORS]))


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
    doubt = ""
    if fault.or_else:
        doubt = f" The fault could also lie at {listed([places[name[1]] for name in fault.or_else])} instead."
    carriers = listed([_LABELS[label] for label in fault.order])
    if {*fault.instruments} & {*VOLTAGES} and {*fault.instruments} & {*CURRENTS}:
        (other,) = (name for end, name in places.items() if end not in ends)
        return f"The ends label their phases differently: A, B and C at {other} are {carriers} at {place}."
    if not fault.order:
        return f"Two phases of the CTs at {place} are swapped: they turn the other way from the voltages."
    if pair := _swapped(fault.order):
        return f"Phases {listed(pair)} of the {kind}s at {place} are swapped.{doubt}"
    if fault.order != _AS_LABELLED:
        return f"The {kind}s at {place} are rolled: phases A, B and C are labelled {carriers}.{doubt}"
    subject = f"The phase {_LABELS[fault.phase]} {kind} at {place}"
    if fault.reads < 0:
        others = listed([label for phase, label in enumerate(_LABELS) if phase != fault.phase])
        return f"{subject} has its polarity reversed against phases {others}.{doubt}"
    if fault.reads < _DEAD_SHARE:
        cause = "a blown fuse" if kind == "VT" else "a shorting link"
        return f"{subject} reads next to nothing, as with {cause}."
    return f"{subject} reads {wrong_ratio(fault.reads, kind == 'CT')}.{doubt}"
