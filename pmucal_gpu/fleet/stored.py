"""One line's files in a fleet's folder."""

import json
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.fleet.fingerprint import Fingerprint
from pmucal_gpu.fleet.folder import Folder
from pmucal_gpu.report.brief import Brief, brief_of
from pmucal_gpu.report.pages import line_page
from pmucal_gpu.result import Result
from pmucal_gpu.store import hdf5, result_to_dict
from pmucal_gpu.store.codec import decode, encode
from pmucal_gpu.store.files import refusing_damage, write_whole

INDEX_LINK = "../index.html"
_RECEIPT = "fleet"
_ALONE = "result_alone"


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """All that a run keeps in memory of a line. It lies in the line's own file, so the two cannot part."""

    name: str
    fingerprint: Fingerprint
    brief: Brief
    # The hash of all that went into the network step, if that revised the result.
    network: str = ""


@dataclass(frozen=True)
class Parcel:
    """A line's files as bytes. Workers only make these; the one process that holds the lock writes them."""

    receipt: Receipt
    image: bytes
    page: bytes | None


def pack(
    name: str,
    fingerprint: Fingerprint,
    alone: Result,
    *,
    revised: Result | None = None,
    network: str = "",
    draw: bool = True,
) -> Parcel:
    """`alone` is what the line's own data says. It is kept whole, for later network steps to start from."""
    result = revised or alone
    receipt = Receipt(name=name, fingerprint=fingerprint, brief=brief_of(result), network=network)
    texts = {_RECEIPT: json.dumps(encode(receipt))}
    if revised:
        texts[_ALONE] = json.dumps(result_to_dict(alone))
    return Parcel(receipt, hdf5.to_image(result, texts), _page(name, result) if draw else None)


def deliver(folder: Folder, stem: str, parcel: Parcel) -> None:
    """In this order, a crash can leave a result with no page, but never beside another result's."""
    with suppress(OSError):
        folder.page(stem).unlink()
    write_whole(folder.result(stem), parcel.image)
    if parcel.page:
        write_whole(folder.page(stem), parcel.page)


def draw_page(folder: Folder, stem: str, name: str) -> None:
    write_whole(folder.page(stem), _page(name, read_line(folder, stem)))


def read_receipt(path: Path) -> Receipt | None:
    """None where the file is missing or damaged, or is not a fleet's."""
    with suppress(InputError), refusing_damage(path), hdf5.opened(path) as file:
        if hdf5.read_json(file, hdf5.RESULT):
            return decode(Receipt, hdf5.read_json(file, _RECEIPT))
    return None


def read_line(
    folder: Folder, stem: str, details: Collection[str] | None = None, *, alone: bool = False
) -> Result:
    path = folder.result(stem)
    with refusing_damage(path), hdf5.opened(path) as file:
        return hdf5.read_result(file, details, _ALONE if alone and _ALONE.encode() in file else hdf5.RESULT)


def _page(name: str, result: Result) -> bytes:
    return line_page(result, name, INDEX_LINK)
