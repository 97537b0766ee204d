"""The syntax of a PSS/E RAW file: its header, its sections, and the fields of a record."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pmucal_gpu.common.errors import InputError

REVISIONS = range(32, 36)
# From this revision on there are system-wide data, switching devices, and names and 12 ratings for branches.
LONG_RECORDS = 34
_LONGEST_RECORD = 4000
# The sections in their order, each with the words that writers use for it in the comment after a 0.
_SECTIONS = {
    "system-wide": "SYSTEM.WIDE",
    "bus": "BUS(ES)?( DATA|$)",
    "load": "LOAD",
    "fixed shunt": "FIXED|(BUS )?SHUNT",
    "generator": "GENERATOR",
    "branch": "(NON.?TRANSFORMER )?BRANCH",
    "switching device": "(SYSTEM )?SWITCHING DEVICE",
    "transformer": "TRANSFORMERS?( BRANCH)?( DATA|$)",
    "area": "AREA",
    "two-terminal DC": "TWO.TERMINAL",
    "VSC": "VSC|VOLTAGE SOURCE",
    "impedance correction": "(TRANSFORMER )?IMPEDANCE",
    "multi-terminal DC": "MULTI.?TERMINAL",
    "multi-section line": "MULTI.?SECTION",
    "zone": "ZONE",
    "inter-area transfer": "INTER.?AREA",
    "owner": "OWNER",
    "FACTS": "FACTS",
    "switched shunt": "SWITCHED SHUNT",
    "GNE": "GNE",
    "induction machine": "INDUCTION",
    "substation": "SUBSTATION",
}
_LINE = re.compile(r"([^\r\n]*)(?:\r{0,2}\n|\r|\Z)")
# Not the line of a transformer whose R is 0, nor the last of an impedance table.
_SECTION_END = re.compile(r"\s*0(?:[\s,]*$|[\s,]*/|[\s,]+[A-Za-z])")
_CASE_END = re.compile(r"\s*[Qq]\s*(?:/|$)")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# A name may hold its own quote, as in 'O'HARE'. The second form also reads 'ST JOHNS' 2', given commas.
_FIELDS = [
    re.compile(rf"""\s*(?:((['"]).*?\2(?={after})|[^\s,/'"]+(?![^\s,/]))\s*,?|(),)""")
    for after in (r"[\s,/]|$", r"\s*(?:[,/]|$)")
]


@dataclass(frozen=True)
class Record:
    """One line of the file, which starts at `offset` in its text."""

    path: Path
    line: int
    offset: int
    content: str

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {cause}.")

    @cached_property
    def spans(self) -> list[tuple[int, int]]:
        """Fields part at a comma or at blanks, and a slash starts a comment."""
        if len(self.content) > _LONGEST_RECORD:
            raise self.error(f"has over {_LONGEST_RECORD:,} characters, so it is no RAW record")
        for pattern in _FIELDS:
            spans, at = [], 0
            while match := pattern.match(self.content, at):
                spans.append(match.span(1 if match[1] else 3))
                at = match.end()
            if self.content[at:].lstrip()[:1] in ("", "/"):
                return spans
        raise self.error("has a quote that is not closed, or no comma beside one")

    def written(self, position: int) -> str:
        """Empty where the field is omitted."""
        return self.content[slice(*self.spans[position])] if position < len(self.spans) else ""

    def is_quoted(self, position: int) -> bool:
        return self.written(position).startswith(("'", '"'))

    def text(self, position: int) -> str:
        return (self.written(position)[1:-1] if self.is_quoted(position) else self.written(position)).strip()

    def number(self, position: int, name: str, default: float | None = None) -> float:
        written = self.written(position)
        if not written and default is not None:
            return default
        value = float(written.lower().replace("d", "e")) if _NUMBER.fullmatch(written) else math.nan
        if not math.isfinite(value):
            raise self.error(f"{name} must be a number; got {written[:40] or 'nothing'}")
        return value

    def integer(self, position: int, name: str, allowed: range, default: int | None = None) -> int:
        value = self.number(position, name, default)
        if value != int(value) or int(value) not in allowed:
            raise self.error(
                f"{name} must be a whole number from {allowed[0]} to {allowed[-1]}; got {value:.10g}"
            )
        return int(value)


@dataclass
class RawFile:
    revision: int
    base_mva: float
    sections: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    # Why the sections after the branches may not be whole.
    doubt: str = ""


def split_raw(path: Path, text: str) -> RawFile:
    records = _records(path, text)
    file = _header(path, next((record for record in records if record.content.strip()), None))
    # The two lines of the title may hold anything.
    next(records, None), next(records, None)
    order = [
        name
        for name in _SECTIONS
        if file.revision >= LONG_RECORDS or name not in ("system-wide", "switching device")
    ]
    section, in_turn, block = order[0], order[0], list[Record]()
    for record in records:
        if not record.content.strip() or record.content.lstrip().startswith("/"):
            continue
        if section == "system-wide" and re.match(r"\s*[1-9]", record.content):
            section = in_turn = "bus"
        is_last = bool(_CASE_END.match(record.content))
        if not is_last and not _SECTION_END.match(record.content):
            block.append(record)
            continue
        # Writers skip sections, so the comments count for more than the position does.
        ended = _named("END", record) or section
        if block and ended not in (section, in_turn):
            cause = (
                f"ends the {ended} data, but follows {section} data: a line with 0 is missing or misplaced"
            )
            if "branch" not in file.sections:
                raise record.error(cause)
            file.doubt = f"line {record.line} {cause}"
            return file
        file.sections[ended] += block
        following = (name for name in order if list(_SECTIONS).index(name) > list(_SECTIONS).index(ended))
        in_turn = next(following, "substation")
        section, block = _named("BEGIN", record) or in_turn, []
        if is_last or section == "substation":
            return file
    if "branch" not in file.sections:
        raise InputError(f"{path}: is cut short. It ends in the {section} data, with no 0 or Q after them.")
    if block or "switched shunt" not in file.sections:
        file.doubt = f"the file ends in the {section} data, with no Q, so it may be cut short"
    return file


def _records(path: Path, text: str) -> Iterator[Record]:
    for line, match in enumerate(_LINE.finditer(text), 1):
        if not match[1].lstrip().startswith("@!"):
            yield Record(path, line, match.start(), match[1])


def _header(path: Path, record: Record | None) -> RawFile:
    if record is None or not re.match(r"\s*(?:[01](?:\s*[,/]|\s+\d|\s*$)|,)", record.content):
        raise InputError(
            f"{path}: is not a PSS/E RAW file, a MATPOWER case or CGMES. "
            "A RAW file starts with a line such as 0, 100.00, 33."
        )
    if record.number(0, "IC", 0):
        raise record.error("IC is 1, so the file only changes another case. Save the whole case as RAW")
    revision = record.number(2, "the revision", 0)
    if revision not in REVISIONS:
        stated = f"is revision {revision:g}" if revision else "states no revision in its third field"
        raise record.error(f"{stated}. Save the case as RAW {REVISIONS[0]} to {REVISIONS[-1]}")
    base_mva = record.number(1, "the MVA base", 100.0)
    if base_mva <= 0:
        raise record.error(f"the MVA base must be above 0; got {base_mva:g}")
    return RawFile(int(revision), base_mva)


def _named(word: str, record: Record) -> str | None:
    """The section that a comment says ends or begins here."""
    comment = " ".join(record.content[:_LONGEST_RECORD].upper().split())
    if match := re.search(rf"\b{word}(?: OF)? ([A-Z -]*[A-Z])", comment):
        return next((name for name, words in _SECTIONS.items() if re.match(words, match[1])), None)
    return None
