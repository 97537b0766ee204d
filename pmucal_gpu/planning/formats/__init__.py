"""Opening a model: its format is told from its content."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from pmucal_gpu.common.errors import InputError
from pmucal_gpu.io.decoding import guessed_code_page, reading
from pmucal_gpu.planning.case import Case
from pmucal_gpu.planning.formats.cgmes import read_cgmes
from pmucal_gpu.planning.formats.matpower import read_matpower
from pmucal_gpu.planning.formats.raw import read_raw

_LARGEST_BYTES = 256 << 20
_WIDE_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_MATLAB = re.compile(r"(?:^|[\r\n;\ufeff])[ \t]*(?:function\b.{0,200}=|\w+\.(?:baseMVA|bus|branch) *=)")


@dataclass(frozen=True)
class CaseText:
    """A RAW or MATPOWER file, decoded so that encoding it again gives the very same bytes."""

    path: Path
    text: str
    encoding: str

    def case(self) -> Case:
        # Blanks in place of a byte-order mark and of DOS's end mark keep every position as it is.
        text = self.text.replace("\ufeff", " ").replace("\x1a", " ")
        return (read_matpower if _MATLAB.search(text) else read_raw)(self.path, text)

    def to_bytes(self) -> bytes:
        return self.text.encode(self.encoding, "surrogateescape")


def read_case(path: Path) -> Case:
    text = read_case_text(path)
    return text.case() if text else read_cgmes(path)


def read_case_text(path: Path) -> CaseText | None:
    """None for what can only be CGMES: a folder, a zip or XML."""
    if path.is_dir():
        return None
    with reading(path):
        size = path.stat().st_size
        if not path.is_file():
            raise InputError(f"{path}: is a pipe or a device; name an ordinary file.")
        with path.open("rb") as stream:
            head = stream.read(4096)
        if re.match(rb"PK|[\xef\xbb\xbf\xff\xfe\0\s]*<", head):
            return None
        if size > _LARGEST_BYTES:
            raise InputError(f"{path}: is over {_LARGEST_BYTES >> 20} MB, the limit for a case.")
        wide = _WIDE_MARKS.get(head[:2])
        if not wide and b"\0" in head.rstrip(b"\0"):
            raise InputError(f"{path}: is not text. Save the case as PSS/E RAW, a MATPOWER .m file or CGMES.")
        content = path.read_bytes()
    try:
        encoding = wide or guessed_code_page(path) or "utf-8"
        text = CaseText(path, content.decode(encoding, "surrogateescape"), encoding)
        # Some Asian code pages have two spellings of a letter.
        return text if text.to_bytes() == content else CaseText(path, content.decode("latin-1"), "latin-1")
    except UnicodeError:
        raise InputError(f"{path}: starts as UTF-16 text, but is damaged or cut short.") from None
