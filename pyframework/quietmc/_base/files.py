"""Writing a file whole."""

import contextlib
import errno
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from quietmc._base.errors import InputError


def is_descriptor(path: Path) -> bool:
    """Say whether a path names a file that the shell has opened already, perhaps to add to it."""
    return bool(re.fullmatch(r"/dev/std(out|err)|/(dev|proc/\w+)/fd/\d+", path.as_posix()))


def write_whole(path: Path, content: Iterable[bytes]) -> None:
    """Replace a file in one move, so that a crash or a full disk cannot leave half of it.

    A symbolic link is followed, and the file keeps its mode and owner. A pipe, a device and a file
    with several hard links are written where they are, since a new file would not be them.
    """
    try:
        old = path.stat() if path.exists() else None
        is_open = is_descriptor(path)
        if is_open or (old and (not stat.S_ISREG(old.st_mode) or old.st_nlink > 1)):
            with path.open("ab" if is_open else "wb") as file:
                file.writelines(content)
        elif old and not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        else:
            _replace(Path(os.path.realpath(path)), content, old)
    except BrokenPipeError:
        raise
    except OSError as error:
        is_locked = sys.platform == "win32" and isinstance(error, PermissionError)
        cure = " If another program such as Excel has it open, close it there." if is_locked else ""
        raise InputError(f"{path} cannot be written: {error.strerror}.{cure}") from None


def _replace(path: Path, content: Iterable[bytes], old: os.stat_result | None) -> None:
    draft = path.with_name(f".quietmc-{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            if old:
                # Only root may give a file away, and Windows has no such call.
                with contextlib.suppress(OSError, AttributeError):
                    os.chown(draft, old.st_uid, old.st_gid)
                draft.chmod(stat.S_IMODE(old.st_mode))
            file.writelines(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        if draft.exists():
            draft.unlink()
