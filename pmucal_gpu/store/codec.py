"""Dataclasses to JSON's plain values and back, driven by their type hints."""

import math
from base64 import b64decode, b64encode
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

T = TypeVar("T")
Decoder = Callable[[Any], Any]


class DecodeError(ValueError):
    """A stored value does not have the type that its field declares."""


def encode(value: Any) -> Any:
    """Strict JSON has no NaN or infinity, so both become null. Fields marked `compare=False` are left out."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, bytes):
        return b64encode(value).decode()
    if isinstance(value, np.generic):
        return encode(value.item())
    kind: type = type(value)
    return {name: encode(getattr(value, name)) for name in _plain_fields(kind)}


def decode(kind: type[T], value: Any) -> T:
    """Missing fields take their defaults, and unknown ones are ignored."""
    return _decoder(kind)(value)  # type: ignore[arg-type]


@cache
def field_types(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in fields(kind)}


@cache
def _plain_fields(kind: type) -> tuple[str, ...]:
    return tuple(field.name for field in fields(kind) if field.compare)


@cache
def _decoder(hint: Any) -> Decoder:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is float:
        return _float
    if hint is int:
        return _int
    if hint is bytes:
        return lambda value: b64decode(_checked(value, str))
    if isinstance(hint, type) and is_dataclass(hint):
        return _dataclass_decoder(hint)
    if origin in (Union, UnionType):
        return _union_decoder(arguments)
    if origin is Literal:
        return lambda value: value if value in arguments else _refuse(value)
    if origin is tuple:
        return _tuple_decoder(arguments)
    if origin in (dict, Mapping):
        item = _decoder(arguments[1])
        return lambda value: {key: item(each) for key, each in _checked(value, dict).items()}
    if origin is np.ndarray:
        return lambda value: _checked(value, np.ndarray)
    return lambda value: _checked(value, hint)


def _dataclass_decoder(kind: type) -> Decoder:
    decoders = {name: _decoder(hint) for name, hint in field_types(kind).items()}
    required = {f.name for f in fields(kind) if f.default is MISSING and f.default_factory is MISSING}

    def build(stored: Any) -> Any:
        if missing := required - _checked(stored, dict).keys():
            raise DecodeError(f"{min(missing)}: is missing")
        values = {}
        for name, decoder in decoders.items():
            if name in stored:
                try:
                    values[name] = decoder(stored[name])
                except DecodeError as error:
                    raise DecodeError(f"{name}: {error}") from None
        return kind(**values)

    return build


def _union_decoder(members: tuple[Any, ...]) -> Decoder:
    *others, last = (_decoder(member) for member in members if member is not NoneType)

    def first_that_fits(value: Any) -> Any:
        if value is None and NoneType in members:
            return None
        for decoder in others:
            try:
                return decoder(value)
            except DecodeError:
                continue
        return last(value)

    return first_that_fits


def _tuple_decoder(members: tuple[Any, ...]) -> Decoder:
    decoders = [_decoder(member) for member in members if member is not Ellipsis]

    def build(value: Any) -> tuple[Any, ...]:
        count = len(_checked(value, list))
        each = decoders * count if Ellipsis in members else decoders
        if len(each) != count:
            _refuse(value)
        return tuple(decoder(item) for decoder, item in zip(each, value, strict=True))

    return build


def _float(value: Any) -> float:
    if type(value) is float:
        return value
    return math.nan if value is None else float(_checked(value, int))


def _int(value: Any) -> int:
    return int(value) if type(value) is float and value.is_integer() else _checked(value, int)


def _checked(value: Any, kind: type) -> Any:
    return value if type(value) is kind else _refuse(value)


def _refuse(value: Any) -> Any:
    raise DecodeError(f"cannot be {value!r:.40}")
