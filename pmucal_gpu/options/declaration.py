"""An option is a dataclass's field, annotated with `About`.

Its flag, help, manifest column, default, check and stored form all follow from that one declaration.
"""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from functools import cache
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pmucal_gpu.common.errors import OptionError


@dataclass(frozen=True)
class About:
    """What a field's type and default do not say."""

    help: str
    metavar: str | None = None
    # The least and the greatest number allowed.
    within: tuple[float, float] | None = None
    # Says what is wrong with a value, as the rest of a sentence that starts with the option's name.
    objection: Callable[[Any], str | None] | None = None
    # Reads a flag's or a cell's text, where the type is more than a number, a choice or text.
    parse: Callable[[str], Any] | None = None
    # Given by its place on the command line, without a flag.
    positional: bool = False
    # In a manifest, relative to the manifest.
    path: bool = False
    # The same for every line of a fleet, and so not a column of the manifest.
    fleet_wide: bool = False


@dataclass(frozen=True)
class Option:
    name: str
    hint: Any
    default: Any
    about: About
    # The hint without its None.
    kind: Any
    choices: tuple[str, ...]

    @property
    def required(self) -> bool:
        return self.default is MISSING

    def check(self, value: Any) -> None:
        if problem := self._problem(value):
            raise OptionError(self.name, problem)

    def _problem(self, value: Any) -> str | None:
        if value is None and self.default is None:
            return None
        if self.choices and value not in self.choices:
            return f"takes one of {', '.join(map(repr, self.choices))}; got {value!r}."
        if self.kind is float and (isinstance(value, str) or value is None):
            return f"takes a number; got {value!r}."
        if self.about.within and not self.about.within[0] <= value <= self.about.within[1]:
            low, high = self.about.within
            shown = f"{value:g}" if isinstance(value, Real) else value
            return f"must lie between {low:g} and {high:g}; got {shown}."
        return self.about.objection(value) if self.about.objection else None


@cache
def options_of(group: type) -> dict[str, Option]:
    """The declared fields of `Settings`, `Source` or `Line`, by name."""
    options = {}
    for field in fields(group):
        if get_origin(field.type) is not Annotated:
            continue
        hint, about = get_args(field.type)
        members = get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)
        kind, *others = (member for member in members if member is not NoneType)
        kind = hint if others else kind
        choices = get_args(kind) if get_origin(kind) is Literal else ()
        options[field.name] = Option(field.name, hint, field.default, about, kind, choices)
    return options


def check_options(values: object) -> None:
    group: type = type(values)
    for name, option in options_of(group).items():
        option.check(getattr(values, name))
