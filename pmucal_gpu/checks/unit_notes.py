"""The findings that say how a recording's units and phases were read."""

from collections.abc import Sequence

from pmucal_gpu.checks.recipes import LARGEST_UNBALANCE, Recipe
from pmucal_gpu.common.arrays import Floats
from pmucal_gpu.common.text import listed
from pmucal_gpu.io.layout.terminals import SINGLE_PHASES
from pmucal_gpu.io.notes import Notes
from pmucal_gpu.model.line import Line, phasor_bases

_UNIT_WORDS = {"deg": "degrees", "rad": "radians", "pu": "per unit on 100 MVA", "V": "volts", "A": "amps"}


def note_units(recipes: Sequence[Recipe], line: Line, angle_unit: str | None, notes: Notes) -> None:
    unstated: dict[tuple[str, str], list[str]] = {}
    for at, recipe in enumerate(recipes):
        phasor, size = recipe.phasor, _size_name(recipe, at < 2)
        size = "pu" if recipe.sizes[0] == phasor_bases(line)[at] else size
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


def note_phases(recipe: Recipe, values: Floats, notes: Notes, is_voltage: bool) -> None:
    phases, heading = recipe.phasor.phases, recipe.phasor.headings[0]
    if phases in SINGLE_PHASES:
        message = (
            f"Only phase {phases[0].upper()} is recorded, and stands in for the positive sequence. "
            "Unbalance between the phases then passes for a bias or a line error."
        )
        notes.add("single_phase", message, "warning")
    if len(phases) < 3:
        return
    if "p" not in phases:
        notes.add("positive_sequence", "The positive sequence was computed from the three phases.")
    if recipe.reversed_phases:
        message = f"The phases of {heading!r} and its fellows turn in the order A, C, B, and were read so."
        notes.add("phase_order", message, "warning")
    if (unbalance := recipe.unbalance(values)) > LARGEST_UNBALANCE:
        message = (
            f"The three phases of {heading!r} and its fellows are {unbalance:.0%} out of balance. "
            "Check the wiring and the ratio of each phase."
        )
        # A light load's currents can be that uneven.
        notes.add("wiring", message, "mismatch" if is_voltage else "warning")


def _size_name(recipe: Recipe, is_voltage: bool) -> str:
    name = {1.0: "", 1e3: "k"}.get(recipe.sizes[0])
    return "pu" if name is None else name + ("V" if is_voltage else "A")
