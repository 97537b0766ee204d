"""Paths that name a date, as `{date}` or `{date:%Y%m%d}`, and the dates for which they have files."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cache
from itertools import pairwise

from pmucal_gpu.options.source import Source

_PLACEHOLDER = re.compile(r"\{date(?::([^{}]*))?\}")
_DIRECTIVE = re.compile(r"%(.?)")
_DIGITS = {"Y": 4, "y": 2, "m": 2, "d": 2, "j": 3}

# Digits by directive, such as (("Y", "2026"), ("m", "03")).
Fields = tuple[tuple[str, str], ...]


def dated_path(source: Source) -> str | None:
    """The path that says which dates there are."""
    return next((path for path in (source.file, source.file_r) if path and _PLACEHOLDER.search(path)), None)


def check_placeholders(path: str) -> None:
    """Raises ValueError with the cause."""
    if _PLACEHOLDER.search(path):
        used = set(_DIRECTIVE.findall("".join(map(_format_of, _PLACEHOLDER.finditer(path)))))
        if not used <= _DIGITS.keys():
            raise ValueError(f"a date is written with %Y, %y, %m, %d and %j; got %{min(used - {*_DIGITS})}")
        if not used & {"Y", "y"} or not used & {"m", "j"}:
            raise ValueError("a date needs its year, and its month or day of the year, as in {date:%Y%m%d}")


def on_date(source: Source, date: str) -> Source:
    """`date` is in ISO form, as every date here is."""
    return replace(
        source, file=_filled(source.file, date), file_r=source.file_r and _filled(source.file_r, date)
    )


def has_file(path: str, date: str) -> bool:
    path = _filled(path, date)
    return os.path.lexists(path) or any(True for _ in _matches(path))


class DateFinder:
    """Reads each folder once, however many lines have their files in it."""

    def __init__(self) -> None:
        self._fields_in = cache(_fields_in)
        self._dates_under = cache(self._walk)

    def candidates(self, path: str) -> list[str]:
        """Oldest first: every date for which `path` has a file, and some for which only other lines do."""
        ends = [0, *(end for match in _PLACEHOLDER.finditer(path) for end in match.span()), len(path)]
        pieces = [path[start:end] for start, end in pairwise(ends)]
        formats = (
            _format_of(match) if (match := _PLACEHOLDER.fullmatch(piece)) else piece.replace("%", "%%")
            for piece in pieces
        )
        parts = "".join(formats).replace(os.sep, "/").split("/")
        # Only what leads up to the date matters, and most lines share that.
        known: set[str] = set()
        for at, part in enumerate(parts):
            for match in _directives(part):
                known.add(match[1])
                if _is_a_day(known):
                    parts[at:] = [part[: match.end()]]
                    break
        while not _directives(parts[-1]):
            parts.pop()
        parts[-1] = _date_part(parts[-1])
        return self._dates_under(tuple(parts))

    def _walk(self, parts: tuple[str, ...]) -> list[str]:
        places: list[tuple[str, Fields]] = [("", ())]
        for at, part in enumerate(parts):
            if _directives(part):
                places = [
                    (folder, (*known, *found))
                    for pattern, known in places
                    for folder in ([pattern] if os.path.isdir(pattern) else _matches(pattern))  # noqa: PTH112
                    for found in self._fields_in(folder, _date_part(part))
                ]
            if at < len(parts) - 1:
                places = [(f"{folder}{_written(part, known)}/", known) for folder, known in places]
        return sorted({date for _, known in places if (date := _date_of(known))})


def _fields_in(folder: str, date_part: str) -> set[Fields]:
    """Wherever in the folder's names the digits of a date could stand."""
    letters = [match[1] for match in _directives(date_part)]

    def translated(match: re.Match[str]) -> str:
        if match[1] in _DIGITS:
            return f"([0-9]{{{_DIGITS[match[1]]}}})"
        return {"*": ".*", "?": "."}.get(match[0], re.escape(match[0][-1]))

    pattern = re.compile(f"(?=({re.sub(r'%(.)|.', translated, date_part)}))")
    try:
        names = "\n".join(os.listdir(folder))  # noqa: PTH208
    except (OSError, ValueError):
        return set()
    return {tuple(zip(letters, digits, strict=True)) for _, *digits in set(pattern.findall(names))}


@cache
def _date_of(fields: Fields) -> str | None:
    letters, digits = zip(*dict(fields).items(), strict=True)
    try:
        return datetime.strptime(" ".join(digits), "%" + " %".join(letters)).date().isoformat()
    except ValueError:
        return None


def _is_a_day(letters: set[str]) -> bool:
    return bool(letters & {"Y", "y"}) and ("j" in letters or letters >= {"m", "d"})


def _directives(text: str) -> list[re.Match[str]]:
    return [match for match in _DIRECTIVE.finditer(text) if match[1] in _DIGITS]


def _date_part(name: str) -> str:
    matches = _directives(name)
    return name[matches[0].start() : matches[-1].end()]


def _format_of(placeholder: re.Match[str]) -> str:
    return placeholder[1] or "%Y-%m-%d"


def _written(text: str, fields: Fields) -> str:
    digits = dict(fields) | {"%": "%"}
    return _DIRECTIVE.sub(lambda match: digits[match[1]], text)


def _filled(path: str, date: str) -> str:
    return _PLACEHOLDER.sub(lambda match: _written(_format_of(match), _fields_of(date)), path)


@cache
def _fields_of(date: str) -> Fields:
    return tuple((letter, datetime.fromisoformat(date).strftime(f"%{letter}")) for letter in _DIGITS)


def _matches(pattern: str) -> Iterator[str]:
    return glob.iglob(pattern, recursive=True) if glob.has_magic(pattern) else iter(())  # noqa: PTH207
