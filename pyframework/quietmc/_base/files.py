"""Writing a file whole."""

import os
import secrets
from pathlib import Path

from quietmc._base.errors import InputError


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one move, so that a crash or a full disk cannot leave half of it."""
    draft = path.parent / f".{path.name}.{secrets.token_hex(4)}"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        if draft.exists():
            draft.unlink()
