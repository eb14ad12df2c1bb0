"""Reads a text file in whichever encoding it was saved."""

import codecs
import gzip
import io
import re
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

from quietmc._base.errors import InputError

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 2**24
#: Western text has its accents in ones and twos, and seldom these signs. Other code pages do not.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[\x80-\x9fƒ‚†‡ˆ‹˜¤¦¨¬¯¸]|[ÂÃ][\xa0-\xbf]")


def read_bytes(path: Path, *, most_bytes: int) -> bytes:
    """Return what is in a file, a pipe, or for "-" the standard input. Gzip is unpacked."""
    try:
        if str(path) == "-":
            data = _read_up_to(sys.stdin.buffer, most_bytes)
        else:
            _require_size(path.stat().st_size, most_bytes)
            with path.open("rb") as file:
                data = _read_up_to(file, most_bytes)
        if data.startswith(b"\x1f\x8b"):
            data = _read_up_to(gzip.GzipFile(fileobj=io.BytesIO(data)), most_bytes)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read: {reason}.") from None
    return data


def _require_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise InputError(f"The file may have at most {most_bytes:,} bytes.")


def _read_up_to(file: BinaryIO | io.BufferedIOBase, most_bytes: int) -> bytes:
    # One read of the limit would set that much memory aside, however small the file.
    found = io.BytesIO()
    while chunk := file.read(_CHUNK):
        _require_size(found.tell() + len(chunk), most_bytes)
        found.write(chunk)
    return found.getvalue()


def read_text(path: Path, *, most_bytes: int) -> str:
    """Return a file's text, with every line ended by a line feed."""
    return decoded(read_bytes(path, most_bytes=most_bytes))[0]


def decoded(data: bytes, encoding: str | None = None) -> tuple[str, bool]:
    """Return the text with line feeds, and whether its letters are likely to be the wrong ones."""
    text, used = (_as_told(data, encoding), "") if encoding else _guessed(data)
    is_doubtful = used in ("cp1252", "latin-1") and bool(_NOT_WESTERN.search(text))
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), is_doubtful


def _as_told(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(
            f"The encoding must be a name such as utf-8, cp1251 or gbk, got {encoding!r}."
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not {encoding} text. Mend it, or give another encoding."
        ) from None


def _guessed(data: bytes) -> tuple[str, str]:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    # Digits and operators are the same in every Windows code page, so a wrong guess among
    # them can misspell a name but cannot change a number.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text, encoding
    raise InputError("The file is not text. Save it as UTF-8.")
