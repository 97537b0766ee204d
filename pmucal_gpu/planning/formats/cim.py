"""The objects in a set of CGMES files, with the few properties that lines and buses need."""

import io
import lzma
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.decoding import reading

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
_SUFFIXES = (".xml", ".rdf", ".zip")
_DEEPEST_ZIP = 3
_MOST_UNPACKED_BYTES = 4 << 30
_LARGEST_INNER_ZIP_BYTES = 512 << 20
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, OSError, ValueError)
# By the part of the name after the class, which is the same in CGMES 2.4 and 3 where the class may not be.
_KEPT = {
    *("name", "r", "x", "bch", "gch", "nominalVoltage", "sequenceNumber", "boundaryPoint"),
    *("connected", "inService", "normallyInService", "open", "normalOpen"),
    *("BaseVoltage", "ConductingEquipment", "ConnectivityNode", "TopologicalNode"),
    *("ConnectivityNodeContainer", "VoltageLevel", "Substation"),
}
_NEEDED_BARE = ("Line", "VoltageLevel", "Bay", "TopologicalNode", "ConnectivityNode")


@dataclass(slots=True)
class CimObject:
    """`kind` is its class, and `file` the one that defines it. A reference's value is an mRID."""

    mrid: str
    kind: str = ""
    file: str = ""
    properties: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> str:
        return self.properties.get(name, "")

    def number(self, name: str) -> float:
        """0 where it is absent."""
        value = _as_number(self[name] or "0")
        if not math.isfinite(value):
            place = f"{self.file}: {name} of the {self.kind} {self.mrid}"
            raise InputError(f"{place} must be a number; got {self[name][:40]!r}.")
        return value

    def flag(self, *names: str, default: bool) -> bool:
        """By the first of these properties that it has."""
        return next((self[name].lower() in ("true", "1") for name in names if self[name]), default)


def model_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.rglob("*") if _is_part(file.name) and file.is_file())


def read_objects(path: Path) -> dict[str, CimObject]:
    """By mRID, with what the several profiles say of each merged."""
    reader = _Reader()
    for file in model_files(path):
        with reading(file), file.open("rb") as stream:
            reader.read(str(file), stream, depth=0)
    return reader.objects


def _is_part(name: str) -> bool:
    """macOS adds a file that starts with ._ for each one in a zip."""
    return name.lower().endswith(_SUFFIXES) and not name.rpartition("/")[2].startswith("._")


def _as_number(text: str) -> float:
    try:
        return float(text.replace("_", "?"))
    except ValueError:
        return math.nan


def _mrid(reference: str) -> str:
    return re.sub(r"^(?:urn:uuid:)?_?", "", reference.rpartition("#")[2])


class _Reader:
    def __init__(self) -> None:
        self.objects: dict[str, CimObject] = {}
        self._unpacked = 0

    def read(self, name: str, stream: IO[bytes], depth: int) -> None:
        is_zip = stream.read(2) == b"PK"
        stream.seek(0)
        if is_zip:
            self._read_zip(name, stream, depth)
        else:
            for element in _elements(name, stream):
                self._merge(name, element)

    def _read_zip(self, name: str, stream: IO[bytes], depth: int) -> None:
        if depth == _DEEPEST_ZIP:
            raise InputError(f"{name}: zips lie over {_DEEPEST_ZIP} deep in one another. Unpack the model.")
        try:
            # Seeking in a compressed member would unpack it again and again.
            with zipfile.ZipFile(
                io.BytesIO(stream.read(_LARGEST_INNER_ZIP_BYTES)) if depth else stream
            ) as archive:
                members = [member for member in archive.infolist() if _is_part(member.filename)]
                self._unpacked += sum(member.file_size for member in members)
                if self._unpacked > _MOST_UNPACKED_BYTES:
                    raise InputError(f"{name}: unpacks to over {_MOST_UNPACKED_BYTES >> 30} GB, the limit.")
                for member in sorted(members, key=lambda member: member.filename):
                    with archive.open(member) as inner:
                        self.read(f"{name}/{member.filename}", inner, depth + 1)
        except _ZIP_ERRORS:
            raise InputError(f"{name}: the zip is damaged, cut short or locked with a password.") from None

    def _merge(self, file: str, element: ElementTree.Element) -> None:
        kind = element.tag.rpartition("}")[2]
        if kind == "DifferenceModel":
            raise InputError(f"{file}: is a difference model. Export the full model with it applied.")
        kept = {}
        for child in element:
            if (name := child.tag.rpartition(".")[2]) in _KEPT:
                resource = child.get(f"{_RDF}resource")
                kept[name] = _mrid(resource) if resource else (child.text or "").strip()
        defined = element.get(f"{_RDF}ID")
        mrid = _mrid(defined or element.get(f"{_RDF}about") or "")
        if not mrid or not (kept or kind in _NEEDED_BARE):
            return
        found = self.objects.setdefault(mrid, CimObject(mrid))
        # Other profiles may speak of an object by a more general class.
        if defined or found.kind in ("", "Equipment", "ConductingEquipment", "Description"):
            found.kind, found.file = kind, file
        for name, value in kept.items():
            old = found.properties.setdefault(name, value)
            if name != "name" and old != value and _as_number(old) != _as_number(value):
                raise InputError(
                    f"{file}: gives the {kind} {mrid} a second {name}, {value[:40]!r} after {old[:40]!r}. "
                    "Give one version of each profile."
                )


def _elements(name: str, stream: IO[bytes]) -> Iterator[ElementTree.Element]:
    """The children of rdf:RDF, one at a time. Other XML has none."""
    depth = 0
    try:
        events = ElementTree.iterparse(stream, ("start", "end"))
        _, root = next(events)
        if root.tag != f"{_RDF}RDF":
            return
        for event, element in events:
            depth += 1 if event == "start" else -1
            if not depth:
                yield element
                root.clear()
    except ElementTree.ParseError as error:
        raise InputError(f"{name}, line {error.position[0]}: the XML is damaged or cut short here.") from None
    except (LookupError, ValueError):
        raise InputError(f"{name}: declares an encoding that cannot be read. Save it as UTF-8.") from None
