"""Finds the encoding of a text file, and turns it into UTF-8."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from quietmc._base.errors import InputError
from quietmc._tables.source import blocks, copied, opened, start_of

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = ("cp1252", "latin-1")
#: Other code pages, read as Western, give runs of accents, rare signs, or signs inside a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{3}|[\x80-\x9fƒ‚†‡ˆ‹˜¤¦¨¬¯¸Ÿ]|[ÂÃ][\xa0-\xbf]|[a-z][¡-¬¯-³¶¹-¿×÷][a-z]|[£¥][à-ÿ]"
)
_ACCENTED_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f][^\s,;|\"]{0,20}")
ASK_FOR_ENCODING = "Name its encoding with --encoding or the key encoding, as in cp1250 or gbk."


@dataclass(frozen=True)
class Text:
    """A file of UTF-8, and what is known of the one that it came from."""

    file: IO[bytes]
    #: Whether that was UTF-8 with no byte order mark, as programs write it and Excel does not.
    is_plain: bool
    #: If the code page had to be guessed, a word that shows the guess.
    guessed_word: str = ""
    #: Whether that guess is likely to have given the wrong letters.
    is_garbled: bool = False


def read_text(path: Path, *, most_bytes: int) -> str:
    """Return a small file's text, with every line ended by a line feed."""
    with ExitStack() as files:
        file = opened(path, files)
        if (size := file.seek(0, os.SEEK_END)) > most_bytes:
            raise InputError(f"The file may have at most {most_bytes:,} bytes, got {size:,}.")
        text = as_utf8(file, None, files).file.read().decode()
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def as_utf8(file: IO[bytes], encoding: str | None, files: ExitStack) -> Text:
    """Return a file's text. It is copied only if it is not UTF-8 already."""
    start = start_of(file, 4)
    if encoding is not None:
        return _as_told(file, encoding, files)
    known = [name for mark, name in _MARKS if start.startswith(mark)][:1]
    if not known and b"\0" in start[:2]:
        known = ["utf-16-be" if start[0] == 0 else "utf-16-le"]
    # Digits and operators are the same in every Windows code page, so a wrong guess among
    # them can misspell a name but cannot change a number.
    for name in known or ["utf-8", *_WESTERN]:
        try:
            text = _converted(file, name, files)
        except UnicodeError:
            continue
        return _with_doubts(text) if name in _WESTERN else text
    raise _not_text()


def _as_told(file: IO[bytes], encoding: str, files: ExitStack) -> Text:
    try:
        "".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"The encoding must be a name such as utf-8, cp1251 or gbk, got {encoding!r}."
        ) from None
    try:
        return _converted(file, codecs.lookup(encoding).name, files)
    except UnicodeError as error:
        after = error.object[error.start :] if isinstance(error, UnicodeDecodeError) else b""
        line, end = 1 - after.count(b"\n"), file.tell()
        file.seek(0)
        while file.tell() < end:
            line += next(blocks(file)).count(b"\n")
        raise InputError(
            f"Line {line} is not {encoding} text. Mend it, or give another encoding."
        ) from None


def _converted(file: IO[bytes], encoding: str, files: ExitStack) -> Text:
    pieces = _decoded(file, encoding)
    if encoding != "utf-8":
        return Text(copied((piece.encode() for piece in pieces), files), is_plain=False)
    for _ in pieces:
        pass
    return Text(file, is_plain=start_of(file, 3) != codecs.BOM_UTF8)


def _decoded(file: IO[bytes], encoding: str) -> Iterator[str]:
    file.seek(0)
    for piece in codecs.iterdecode(blocks(file), encoding):
        if "\0" in piece:
            raise _not_text()
        yield piece


def _with_doubts(text: Text) -> Text:
    word, is_garbled = "", False
    for piece in _decoded(text.file, "utf-8"):
        if not piece.isascii():
            word = word or next(_ACCENTED_WORD.finditer(piece))[0]
            is_garbled = is_garbled or bool(_NOT_WESTERN.search(piece))
    text.file.seek(0)
    return Text(text.file, is_plain=False, guessed_word=word, is_garbled=is_garbled)


def _not_text() -> InputError:
    return InputError("The file is not text. Save it as UTF-8.")
