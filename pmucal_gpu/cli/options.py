"""Flags that more than one command takes, made from the declarations of `Settings`, `Source` and `Line`."""

import functools
from collections.abc import Callable, Collection
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer

from pmucal_gpu.common.errors import OptionError, flag_of
from pmucal_gpu.model.line import Line
from pmucal_gpu.options.declaration import Option, options_of
from pmucal_gpu.options.settings import Settings
from pmucal_gpu.options.source import Source

Command = Callable[..., None]

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]


def with_flags(
    name: str, group: type, *, only: Collection[str] | None = None, optional: bool = False
) -> Callable[[Command], Command]:
    """Give a command the flags of a group, in the place of its argument `name`, which gets their values.

    An `optional` group is None where none of the flags that it needs was given.
    """
    options = [option for option in options_of(group).values() if only is None or option.name in only]

    def build(values: dict[str, Any]) -> Any:
        given = {option.name: values.pop(option.name) for option in options}
        needed = [option.name for option in options if option.required]
        if missing := [field for field in needed if given[field] is None]:
            if missing == needed:
                return None
            raise OptionError(missing[0], f"is needed beside {flag_of(min({*needed} - {*missing}))}.")
        parsers = {option.name: option.about.parse for option in options if option.about.parse}
        return group(**given | {field: parse(given[field]) for field, parse in parsers.items()})

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            built = build(values)
            command(**values, **{name: built})

        flags = [_parameter(option, optional) for option in options]
        parameters = [
            parameter.replace(kind=Parameter.KEYWORD_ONLY)
            for own in signature(command).parameters.values()
            for parameter in (flags if own.name == name else [own])
        ]
        run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _parameter(option: Option, optional: bool) -> Parameter:
    about, hint, default = option.about, option.hint, option.default
    if option.required:
        hint, default = (hint | None, None) if optional else (hint, Parameter.empty)
    elif about.parse:
        hint, default = str, default or ""
    if about.positional:
        flag = typer.Argument(metavar=about.metavar, help=about.help)
    else:
        flag = typer.Option(flag_of(option.name), metavar=about.metavar, help=about.help)
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[hint, flag])


with_line = with_flags("line", Line)
with_source = with_flags("source", Source)
with_settings = with_flags("settings", Settings)
