"""Opens a file, a pipe or the standard input so that it can be read more than once."""

import gzip
import sys
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from quietmc._base.errors import InputError

#: Bytes that are read at a time, and that a copy keeps in memory before it goes to disk.
BLOCK = 2**22
#: A copy may be this long, so that an endless pipe cannot fill the disk.
_LONGEST_COPY = 2**33
_GZIP = b"\x1f\x8b"


def opened(path: Path, files: ExitStack) -> IO[bytes]:
    """Return what a path holds, with any gzip unpacked. "-" is the standard input."""
    try:
        if str(path) == "-":
            file = copied(blocks(sys.stdin.buffer), files)
        else:
            file = files.enter_context(path.open("rb"))
            if not path.is_file():
                file = copied(blocks(file), files)
        if start_of(file, len(_GZIP)) == _GZIP:
            file = copied(blocks(gzip.GzipFile(fileobj=file, mode="rb")), files)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"The file cannot be read: {reason}.") from None
    return file


def start_of(file: IO[bytes], count: int) -> bytes:
    """Return a file's first bytes, and leave it at its start."""
    file.seek(0)
    start = file.read(count)
    file.seek(0)
    return start


def blocks(file: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    """Yield the rest of a file."""
    while block := file.read(BLOCK):
        yield block


def scratch() -> IO[bytes]:
    """Return a temporary file, which is kept in memory while it is small."""
    return tempfile.SpooledTemporaryFile(BLOCK)


def copied(content: Iterable[bytes], files: ExitStack) -> IO[bytes]:
    """Return a temporary file with some content."""
    copy = files.enter_context(scratch())
    for block in content:
        copy.write(block)
        if copy.tell() > _LONGEST_COPY:
            raise InputError(
                f"A pipe, a gzip file or text that is not UTF-8 may give {_LONGEST_COPY:,} bytes, "
                "and this gives more. Save it as a plain UTF-8 file."
            )
    copy.seek(0)
    return copy
