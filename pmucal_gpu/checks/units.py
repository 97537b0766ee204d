"""The unit of each column: as the file states it, or as the readings and the line show it to be."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from pmucal_gpu.checks.misfit import (
    CLEAR_MARGIN,
    FLIPS,
    Misfit,
    add_mismatch,
    live_frames,
    middle,
    usual_level,
)
from pmucal_gpu.checks.recipes import LARGEST_UNBALANCE, Recipe, column_starts
from pmucal_gpu.common.arrays import Complexes, Floats
from pmucal_gpu.common.text import listed
from pmucal_gpu.io.layout.terminals import Phasor, Terminal
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.channels import PHASES, PHASORS
from pmucal_gpu.model.line import Line, base_amps, base_volts, phasor_bases
from pmucal_gpu.model.recording import CURRENTS, FEWEST_FRAMES, VOLTAGES, factors_on, rows_of

_SIZES = {"V": 1.0, "kV": 1e3, "A": 1.0, "kA": 1e3}
_UNIT_WORDS = {"deg": "degrees", "rad": "radians", "pu": "per unit on 100 MVA", "V": "volts", "A": "amps"}
_OTHER = {"deg": "rad", "rad": "deg"}
_FULL_TURN = 2 * math.pi + 0.01


def first_recipes(
    terminals: Sequence[Terminal], values: Floats, line: Line | None, angle_unit: str | None
) -> list[Recipe]:
    """Recipes for the voltages and then the currents, from what each terminal's own readings show."""
    placed = column_starts(terminals)
    largest = [float(np.abs(_angles(*place, values)).max(initial=0)) for place in placed]
    recipes = []
    for at, (phasor, start) in enumerate(placed):
        own = max(largest[at % len(terminals) :: len(terminals)])
        # A terminal that writes no angle beyond 2π writes radians. Tiny angles show nothing.
        guess = angle_unit or ("deg" if (own if own > 0.5 else max(largest)) > _FULL_TURN else "rad")
        units = tuple(unit or guess for unit in phasor.units[1::2]) if phasor.polar else ()
        recipe = Recipe(phasor, start, units, (1.0,) * len(phasor.phases))
        recipes.append(_balanced(recipe, values) if len(phasor.phases) > 1 else recipe)
    for end in range(len(terminals)):
        voltage, current = recipes[end], recipes[end + len(terminals)]
        if len(voltage.phasor.phases) > 1:
            # A light load's currents are too uneven to show which way the phases turn.
            current = replace(current, reversed_phases=voltage.reversed_phases)
        unit = voltage_unit(voltage, values, line)
        recipes[end] = _sized(voltage, unit, base_volts(line) if line else 1.0, overrule=True)
        recipes[end + len(terminals)] = _sized(
            current, "pu" if unit == "pu" else "A", base_amps(line) if line else 1.0
        )
    return recipes


def settle_units(
    terminals: Sequence[Terminal], values: Floats, line: Line, angle_unit: str | None, notes: Notes
) -> list[Recipe]:
    """Recipes for Vs, Vr, Is and Ir, with every unit that the file did not state, or misstated, noted."""
    recipes = _by_physics(first_recipes(terminals, values, line, angle_unit), values, line, angle_unit)
    _note_units(recipes, line, angle_unit, notes)
    _note_sequences(recipes, values, notes)
    return recipes


def _angles(phasor: Phasor, start: int, values: Floats) -> Floats:
    return values[:, start + 1 : start + len(phasor.columns) : 2] if phasor.polar else values[:0]


def voltage_unit(recipe: Recipe, values: Floats, line: Line | None) -> str:
    """Units lie a thousand apart, so the nominal voltage tells them apart even on a badly scaled channel."""
    stated = recipe.phasor.units[0]
    # The middle phase, since one may be dead or on a wrong ratio.
    level = middle(np.array([usual_level(np.abs(view)) for view in recipe.aligned(values)]))
    if line is None or not level:
        return stated or ("V" if level > 1500 else "kV" if level > 2 else "pu")
    ratios = {unit: level * size / base_volts(line) for unit, size in (("V", 1), ("kV", 1e3))} | {"pu": level}
    plausible = [unit for unit, ratio in ratios.items() if 0.7 < ratio < (1.3 if unit == "pu" else 2.1)]
    if stated and (stated in plausible or not plausible):
        return stated
    return plausible[0] if plausible else min(("V", "kV"), key=lambda unit: abs(math.log(ratios[unit])))


def _sized(recipe: Recipe, unit: str, base: float, overrule: bool = False) -> Recipe:
    stated = recipe.phasor.units[::2]
    units = [unit if not own or (overrule and own == stated[0]) else own for own in stated]
    return replace(recipe, sizes=tuple(_SIZES.get(unit, base) for unit in units))


def _balanced(recipe: Recipe, values: Floats) -> Recipe:
    """Three phases lie 120° apart only in the right units and the right order."""
    if recipe.unbalance(values) < LARGEST_UNBALANCE:
        return recipe
    choices = product(product(*((unit, _OTHER[unit]) for unit in recipe.angle_units)), (False, True))
    rivals = (replace(recipe, angle_units=units, reversed_phases=order) for units, order in choices)
    return next((rival for rival in rivals if rival.unbalance(values) < LARGEST_UNBALANCE), recipe)


def _by_physics(recipes: list[Recipe], values: Floats, line: Line, angle_unit: str | None) -> list[Recipe]:
    """Other units are taken only if they make the four phasors a line, and fit clearly better."""
    bases = np.array(phasor_bases(line))[:, None]
    phasors = np.array([recipe.apply(values) for recipe in recipes]) / bases
    live = live_frames(phasors)
    if len(live) < FEWEST_FRAMES:
        return recipes
    values = values[live]
    given = Misfit.of(_levelled(phasors[:, live]), line)
    best, best_cost = recipes, math.inf
    for rival in _rivals(recipes, values, angle_unit, given.gross > 1):
        phasors = _levelled(np.array([recipe.apply(values) for recipe in rival]) / bases)
        for flip in FLIPS if given.gross > 1 else [()]:
            misfit = Misfit.of(phasors * FLIPS[flip][:, None], line)
            if misfit.gross < 1 and misfit.cost < best_cost - 1e-9:
                best, best_cost = rival, misfit.cost
    margin = CLEAR_MARGIN if given.gross <= 1 else 0
    return best if best_cost < given.cost - margin else recipes


def _rivals(
    recipes: list[Recipe], values: Floats, angle_unit: str | None, gross: bool
) -> Iterator[list[Recipe]]:
    def readings(recipe: Recipe) -> list[Recipe]:
        if len(recipe.angle_units) != 1 or (angle_unit and not recipe.phasor.units[1]):
            return [recipe]
        small = np.abs(values[:, recipe.start + 1]).max() <= _FULL_TURN
        # Angles that were unwrapped may be large and still be radians.
        doubtful = small or (gross and recipe.phasor.units[1] != "deg")
        return (
            [recipe, replace(recipe, angle_units=(_OTHER[recipe.angle_units[0]],))] if doubtful else [recipe]
        )

    rivals = [list(choice) for choice in product(*map(readings, recipes))]
    if gross and not any(recipes[at].phasor.units[0] for at in rows_of(CURRENTS)):
        small = [at for at in rows_of(CURRENTS) if usual_level(np.abs(recipes[at].apply(values))) < 20]
        rivals += [
            [replace(r, sizes=(1e3,) * len(r.sizes)) if at in small else r for at, r in enumerate(rival)]
            for rival in rivals
            if small
        ]
    return iter(rivals if gross and len(rivals) > 1 else rivals[1:])


def _levelled(phasors_pu: Complexes) -> Complexes:
    """Voltages that are line-to-line must not hide the right unit of an angle."""
    high = [name for name in VOLTAGES if np.abs(phasors_pu[PHASORS.index(name)]).mean() > 1.45]
    return phasors_pu / factors_on(high, math.sqrt(3))[:, None]


def _note_units(recipes: Sequence[Recipe], line: Line, angle_unit: str | None, notes: Notes) -> None:
    unstated: dict[tuple[str, str], list[str]] = {}
    for name, recipe, base in zip(PHASORS, recipes, phasor_bases(line), strict=True):
        phasor, prefix = recipe.phasor, {1.0: "", 1e3: "k", base: None}.get(recipe.sizes[0])
        size = "pu" if prefix is None else prefix + ("V" if name in VOLTAGES else "A")
        taken = [(0, size), *((2 * phase + 1, unit) for phase, unit in enumerate(recipe.angle_units))]
        for column, unit in taken:
            code, stated = "angle_unit" if column else "magnitude_unit", phasor.units[column]
            if stated and stated != unit:
                message = (
                    f"The column {phasor.headings[column]!r} is marked as "
                    f"{_UNIT_WORDS.get(stated, stated)}, but its values fit only as "
                    f"{_UNIT_WORDS.get(unit, unit)}, and were read so."
                )
                notes.add(code, message, "warning")
            elif not stated and not (column and angle_unit):
                unstated.setdefault((code, unit), []).append(repr(phasor.headings[column]))
    for (code, unit), headings in unstated.items():
        headings = list(dict.fromkeys(headings))
        columns = listed(headings if len(headings) <= 4 else [*headings[:2], f"{len(headings) - 2} more"])
        override = "--angle-unit" if code == "angle_unit" else "--map"
        notes.add(
            code,
            f"Read as {_UNIT_WORDS.get(unit, unit)}, since no unit is stated: {columns}. {override} sets it.",
        )


def _note_sequences(recipes: Sequence[Recipe], values: Floats, notes: Notes) -> None:
    computed = [r for r in recipes if len(r.phasor.phases) == len(PHASES) and "p" not in r.phasor.phases]
    if computed:
        by_phase = all({*PHASES} <= {*recipe.phasor.phases} for recipe in recipes)
        limit = "" if by_phase else " Calibrating each phase takes A, B and C of all four phasors."
        notes.add("positive_sequence", f"The positive sequence was computed from the three phases.{limit}")
    # Phases to neutral are checked later, each by name.
    for recipe in (recipe for recipe in computed if recipe.phasor.phases != PHASES):
        if (unbalance := recipe.unbalance(values)) > LARGEST_UNBALANCE:
            message = (
                f"{recipe.phasor.headings[0]!r} and the other two readings between phases are "
                f"{unbalance:.0%} out of balance."
            )
            add_mismatch(notes, "wiring", message, "Check the wiring and the ratio of each phase.")
