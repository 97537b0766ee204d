"""`fleet.json`: the lines of the last finished run, and what the network step found."""

import json
from dataclasses import dataclass

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.fleet.folder import Folder
from pmucal_gpu.network.types import NetworkSummary
from pmucal_gpu.store.codec import decode, encode
from pmucal_gpu.store.document import FORMAT
from pmucal_gpu.store.files import refusing_damage, write_whole


@dataclass(frozen=True, kw_only=True)
class Listing:
    name: str
    from_bus: str
    to_bus: str


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    format: int = FORMAT
    manifest: str
    lines: tuple[Listing, ...]
    network: NetworkSummary | None = None
    # The hash of all that went into the network step.
    network_inputs: str = ""


def write_catalogue(folder: Folder, catalogue: Catalogue) -> None:
    write_whole(folder.catalogue, json.dumps(encode(catalogue)).encode())


def read_catalogue(folder: Folder) -> Catalogue:
    if not folder.catalogue.is_file():
        raise InputError(f"{folder.root}: holds no finished fleet run. `pmucal fleet --out DIR` makes one.")
    with refusing_damage(folder.catalogue):
        return decode(Catalogue, json.loads(folder.catalogue.read_bytes()))
