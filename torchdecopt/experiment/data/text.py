"""The one place that turns a user's file into text."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from pathlib import Path
from typing import Any

from torchdecopt.experiment.limits import memory

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_PARSING_OVERHEAD = 20  # bytes of memory per byte of text


def existing(path: str | Path) -> Path:
    """``path``, if it is a file."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"{file} is not a file; check the path")
    return file


def read_text(path: str | Path, encoding: str | None, notes: list[str], key: str = "dataset.encoding") -> str:
    """:func:`decode` a file of numbers, with plain minus signs and spaces in place of the typographer's."""
    return decode(path, encoding, notes, key).replace("\u2212", "-").replace("\xa0", " ").replace("\u202f", " ")


def decode(
    path: str | Path, encoding: str | None, notes: list[str] | None = None, key: str = "dataset.encoding"
) -> str:
    """Unpack (gzip, bzip2, xz), decode (by the byte-order mark, or as UTF-8), and end lines with ``\\n``.

    Args:
        notes: if given, a file that is not UTF-8 may be read as Windows' Western code page, which is noted here.
        key: the option that names the encoding.
    """
    file, limit, data = existing(path), memory() // _PARSING_OVERHEAD, bytearray()
    with file.open("rb") as raw:
        head = raw.read(6)
    if head.startswith(b"PK\x03\x04"):
        raise ValueError(f"{file} is a zip archive or a spreadsheet; unpack it, or save it as text")
    opener = next((unpack for magic, unpack in _UNPACKERS.items() if head.startswith(magic)), open)
    try:
        with opener(file, "rb") as stream:
            while file.stat().st_size <= limit >= len(data) and (chunk := stream.read(1 << 24)):
                data += chunk
    except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
        raise OSError(f"{file} cannot be read ({error}); copy or compress it again") from error
    if max(len(data), file.stat().st_size) > limit:
        raise ValueError(
            f"{file} holds over {limit / 1e9:.2g} GB of text, the limit for this memory; split it by worker, or use npz"
        )
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    if encoding is None and notes is not None and _is_code_page(data):
        encoding = "cp1252"
        notes.append(f"not UTF-8, so read as cp1252; if its letters look wrong, set {key}")
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding; try utf-8, utf-16 or cp1252") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{file}, line {line}: not valid {encoding or 'UTF-8'} text; save the file as UTF-8, "
            f"or name its code page, as in {key}=cp1252"
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _is_code_page(data: bytearray) -> bool:
    """Whether this is text of one byte a letter, in which another code page would change names and nothing else.

    That rules out UTF-8 with a damaged part, the East Asian encodings, where a letter's second byte may be a
    delimiter, and a byte beside a digit that is a space or a dash in some code pages only.
    """
    if data.isascii():
        return False
    spelling = data.decode("utf-8", errors="replace")
    if "\ufffd" not in spelling or re.search(r"[\xc0-\xff€]", spelling):
        return False
    return not re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x81-\x9f]\||\d\xa0\d", data)
