"""Files opened as UTF-8, whatever they were compressed or encoded with."""

import codecs
import gzip
import io
import locale
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pmucal_gpu.common.errors import InputError, cause_of

HEAD_BYTES = 1 << 18
LONGEST_LINE_BYTES = 1 << 24
_LOOK_AHEAD_BYTES = 1 << 16
_GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# The code pages that Windows saves in, for the detector to choose from.
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp932", "cp949", "cp950", "gb18030"]


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the ways in which a file fails to open or unpack into one clear error."""
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip file is damaged or cut short.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {cause_of(error)}.") from None


def leading_bytes(path: Path) -> bytes:
    with reading(path), path.open("rb") as stream:
        return stream.read(16)


def text_blocks(path: Path, encoding: str | None, size: int) -> Iterator[tuple[bytes, int]]:
    """Whole lines in UTF-8, about `size` bytes at a time, with the bytes of the file used so far."""
    rest = b""
    used = 0
    line_end = None
    for piece, used in _utf8_pieces(path, encoding, size):
        if line_end is None and (b"\n" in piece or b"\r" in piece[:-1]):
            line_end = b"\n" if b"\n" in piece else b"\r"
        if line_end == b"\r":
            piece = piece.replace(b"\r", b"\n")
        cut = piece.rfind(b"\n") + 1
        if cut:
            yield b"".join((rest, memoryview(piece)[:cut])) if rest else piece[:cut], used
            rest = b""
        rest += piece[cut:]
        if len(rest) > LONGEST_LINE_BYTES:
            raise InputError(f"{path}: has a line of over {LONGEST_LINE_BYTES >> 20} MB, so it is no table.")
    # DOS programs end a file with Ctrl-Z, and loggers pad one with zeros.
    if rest := rest.rstrip(b"\x1a\0"):
        yield rest, used


def read_text(path: Path, limit: int, encoding: str | None = None) -> str:
    """All of a small file."""
    text = b""
    for block, _ in text_blocks(path, encoding, limit + 1):
        text += block
        if len(text) > limit:
            raise InputError(f"{path}: is over {limit >> 20} MB, the limit for a file of this kind.")
    return text.decode(errors="replace")


def guessed_code_page(path: Path) -> str | None:
    """The encoding that a file will be read in, where that is a guess."""
    with reading(path), path.open("rb") as raw:
        encoding = _encoding_of(path, unpacked(raw).read(HEAD_BYTES), None)
    return None if encoding.startswith("utf-") else encoding


def unpacked(raw: io.BufferedReader) -> io.BufferedIOBase:
    return gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP_MAGIC) else raw


def _utf8_pieces(path: Path, encoding: str | None, size: int) -> Iterator[tuple[bytes, int]]:
    with reading(path), path.open("rb") as raw:
        stream = unpacked(raw)
        piece = _with_line_end(stream, size)
        encoding = _encoding_of(path, piece[:HEAD_BYTES], encoding)
        decoder = None if encoding.startswith("utf-8") else codecs.getincrementaldecoder(encoding)("replace")
        piece = piece if decoder else piece.removeprefix(codecs.BOM_UTF8)
        while piece:
            try:
                yield (decoder.decode(piece).encode(errors="replace") if decoder else piece), raw.tell()
            except UnicodeError:
                raise InputError(f"{path}: is not {encoding} text; correct --encoding.") from None
            piece = _with_line_end(stream, size)


def _with_line_end(stream: io.BufferedIOBase, size: int) -> bytes:
    """About `size` bytes. Where a look ahead can make them end with a line, they need no copying later."""
    if isinstance(stream, io.BufferedReader):
        start = stream.tell()
        stream.seek(start + size)
        size += len(stream.readline(_LOOK_AHEAD_BYTES))
        stream.seek(start)
    return stream.read(size)


def _encoding_of(path: Path, head: bytes, stated: str | None) -> str:
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if stated:
        try:
            b" ".decode(stated, "replace")
        except (LookupError, ValueError):
            raise InputError(f"--encoding takes a name such as cp1252 or utf-16; got {stated!r}.") from None
        return codecs.lookup(stated).name
    start = head[:4096].rstrip(b"\0")
    # A logger that was cut off leaves a few zeros in text that is otherwise sound.
    if start.count(0) > len(start) / 5 or (b"\0" in start and re.search(rb"[\1-\10]", start)):
        even, odd = start[0::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 5 or min(even, odd) > len(start) / 20:
            raise InputError(f"{path}: is not text, Parquet, a workbook, HDF5 or COMTRADE.")
        return "utf-16-be" if even > odd else "utf-16-le"
    if head.isascii():
        return "utf-8"
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    # A stray byte does not make UTF-8 a code page.
    strays, beyond_ascii = text.count("\ufffd"), len(text) - len(text.encode("ascii", "ignore"))
    return "utf-8" if 4 * strays <= beyond_ascii else _code_page(head)


def _code_page(head: bytes) -> str:
    """Western text has a few accents among plain letters, which is too little for a detector to go on."""
    # A file that the user saved is most likely in their own system's code page.
    if (own := locale.getencoding().replace("cp936", "gb18030")) in _CODE_PAGES and own != "cp1252":
        return own
    lines = b"\n".join(line for line in head.splitlines() if not line.isascii())
    high = bytes(byte > 127 for byte in lines[:4096])
    if b"\1\1\1" not in high:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
