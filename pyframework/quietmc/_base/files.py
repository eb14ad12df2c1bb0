"""Writing a file whole."""

import os
import secrets
import shutil
from pathlib import Path

from quietmc._base.errors import InputError


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one move, so that a crash or a full disk cannot leave half of it.

    A link is followed, the file keeps its mode, and a pipe or a device is written to as it is.
    """
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)
        else:
            _replace(Path(os.path.realpath(path)), content)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def _replace(path: Path, content: bytes) -> None:
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}"
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()
