"""A file that one run has to itself, until it lets go or its process ends."""

import contextlib
import errno
import io
import os
import sys
import weakref
from pathlib import Path

#: Windows lets nobody else read a locked byte, so the lock is on one that no file reaches.
_LOCKED_BYTE = 2**40

_held: weakref.WeakSet[io.FileIO] = weakref.WeakSet()


def open_locked(path: Path) -> io.FileIO | None:
    """Open or create a file, or return None if it is held. On a disk with no locks, none is."""
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
    file = io.FileIO(os.open(path, flags, 0o666), "r+")
    _held.add(file)
    try:
        _set_lock(file, is_locked=True)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN):
            file.close()
            return None
    return file


def release(file: io.FileIO) -> None:
    """Close a file. It is unlocked first, since a child that was just forked may still share it."""
    with file, contextlib.suppress(OSError):
        _set_lock(file, is_locked=False)


def _set_lock(file: io.FileIO, *, is_locked: bool) -> None:
    """Lock or unlock this opening of the file, which keeps this process's threads apart too."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(_LOCKED_BYTE)
        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if is_locked else msvcrt.LK_UNLCK, 1)
        finally:
            file.seek(0)
    else:
        import fcntl

        # The lock of `lockf` would end when this process closed any opening, as a copy does.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if is_locked else fcntl.LOCK_UN)


def _close_inherited() -> None:
    """Keep a forked worker from holding a lock after its parent is killed."""
    for file in list(_held):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited)
