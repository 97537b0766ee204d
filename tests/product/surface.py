"""All that a program can rely on, as plain data. `released_surface.json` holds it for each release."""

import dataclasses
import inspect
import typing

import typer.main

import pmucal_gpu
from pmucal_gpu.cli import app


def _arguments(function):
    """Each by name, with its place if it may be given by position, and whether it must be given."""
    parameters = inspect.signature(function).parameters.values()
    return {
        each.name: [place if each.kind != each.KEYWORD_ONLY else None, each.default is each.empty]
        for place, each in enumerate(parameters)
    }


def _classes_in(hint):
    if isinstance(hint, type) and hint.__module__.startswith("pmucal_gpu"):
        yield hint
    for inner in typing.get_args(hint):
        yield from _classes_in(inner)


def surface():
    """`calls` has arguments, and `names` the attributes of each class and the flags of each command."""
    public = [getattr(pmucal_gpu, name) for name in pmucal_gpu.__all__]
    calls = {each.__name__: _arguments(each) for each in public if inspect.isfunction(each)}
    calls["Recording.from_arrays"] = _arguments(pmucal_gpu.Recording.from_arrays)
    names = {"__all__": sorted(pmucal_gpu.__all__)}
    hints = [
        hint for each in public if inspect.isfunction(each) for hint in typing.get_type_hints(each).values()
    ]
    waiting = [kind for each in (*public, *hints) for kind in _classes_in(each)]
    for kind in waiting:
        if kind.__name__ in names or not dataclasses.is_dataclass(kind):
            continue
        fields = [field.name for field in dataclasses.fields(kind)]
        names[kind.__name__] = sorted({name for name in (*fields, *dir(kind)) if not name.startswith("_")})
        if kind in public and kind is not pmucal_gpu.FleetResult:
            calls[kind.__name__] = _arguments(kind)
        waiting += [inner for hint in typing.get_type_hints(kind).values() for inner in _classes_in(hint)]
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for parameter in command.params for flag in parameter.opts if flag.startswith("--"))
        names[f"pmucal {name}"] = sorted(flags)
    return {"calls": calls, "names": names}
