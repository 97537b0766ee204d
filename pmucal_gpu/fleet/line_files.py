"""One line's files in a fleet's folder: its result, with a label for the run to go by, and its page."""

import io
import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.fleet.fingerprint import Fingerprint
from pmucal_gpu.fleet.following import first_night
from pmucal_gpu.report.overview import LineOverview, overview_of
from pmucal_gpu.report.pages import line_page
from pmucal_gpu.result import Result
from pmucal_gpu.store import hdf5, result_to_dict
from pmucal_gpu.store.codec import DecodeError, decode, encode
from pmucal_gpu.store.files import refusing_damage
from pmucal_gpu.store.nights import History, Mark, Night, with_biases_of

INDEX_LINK = "../index.html"
_LABEL = "fleet"
_ALONE = "result_alone"


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What a line's result was made from."""

    name: str
    fingerprint: Fingerprint
    # The date that the manifest's path stood for.
    date: str = ""
    # The hash of all that went into the network step, if that revised the result.
    network: str = ""

    @property
    def key(self) -> str:
        return "/".join((self.fingerprint.recipe, self.fingerprint.content, self.network))


@dataclass(frozen=True, kw_only=True)
class LineLabel(Origin):
    """All that a run keeps in memory of a line, and all that the archive takes from it.

    It lies in the line's own file, so the two cannot part, and a killed run's nights can be archived later.
    """

    overview: LineOverview
    # None for a line that failed.
    night: Night | None = None
    # The steps and drifts that showed with this night.
    marks: tuple[Mark, ...] = ()


@dataclass(frozen=True)
class LineFiles:
    """As bytes. Workers only make these; the one process that holds the lock writes them."""

    label: LineLabel
    image: bytes
    page: bytes | None

    def result(self) -> Result:
        with hdf5.opened(io.BytesIO(self.image)) as file:
            return hdf5.read_result(file, ())


def label_of(origin: Origin, result: Result, night: Night | None, marks: tuple[Mark, ...] = ()) -> LineLabel:
    overview = overview_of(result)
    if night:
        night = replace(night, status=result.status, values=with_biases_of(result, night.values))
        # A drift stays on the line's row while it lasts, and a step on the row of its own night.
        moving = (mark.description for mark in marks if mark.until_s >= night.start_s)
        overview = replace(overview, changes=tuple(dict.fromkeys((*overview.changes, *moving))))
        if night.dated and overview.span:
            span = replace(overview.span, start_s=night.start_s, end_s=night.end_s, dated=True)
            overview = replace(overview, span=span)
    source = {field.name: getattr(origin, field.name) for field in fields(Origin)}
    return LineLabel(**source, overview=overview, night=night, marks=marks)


def pack(label: LineLabel, result: Result, history: History | None, alone: Result | None = None) -> LineFiles:
    """With no `history`, no page is drawn.

    `alone` is the result before the network revised it. It is kept whole, for later steps to start from.
    """
    texts = {_LABEL: json.dumps(encode(label))}
    if alone:
        texts[_ALONE] = json.dumps(result_to_dict(alone))
    page = page_of(label.name, result, history) if history else None
    return LineFiles(label, hdf5.to_image(result, texts), page)


def page_of(name: str, result: Result, history: History, index: str | None = INDEX_LINK) -> bytes:
    return line_page(result, name, index, history)


def read_label(path: Path) -> LineLabel | None:
    """None where the file is missing or damaged, or is not a fleet's."""
    with suppress(InputError), refusing_damage(path), hdf5.opened(path) as file:
        if hdf5.read_json(file, hdf5.RESULT):
            document = hdf5.read_json(file, _LABEL)
            with suppress(DecodeError):
                return decode(LineLabel, document)
            # Another release wrote it. The rest of a label follows from the result.
            origin = decode(Origin, document)
            night, marks = first_night(read_line(path, alone=True), origin.fingerprint, path.stat().st_mtime)
            return label_of(origin, read_line(path, ()), night, marks)
    return None


def read_line(path: Path, details: Collection[str] | None = None, *, alone: bool = False) -> Result:
    with refusing_damage(path), hdf5.opened(path) as file:
        return hdf5.read_result(file, details, _ALONE if alone and _ALONE.encode() in file else hdf5.RESULT)
