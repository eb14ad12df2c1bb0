"""A checkpoint: a locked file to which finished work is only ever appended.

After the first line, each record is its length and CRC-32, a line of JSON, and raw doubles.
"""

import errno
import json
import math
import os
import struct
import sys
import threading
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import CheckpointWarning, InputError, warn
from quietmc._base.types import Floats

_MAGIC, _FORMAT = b"quietmc checkpoint ", 1
_FRAME = struct.Struct("<QI")
_SYNC_EVERY = 1.0

Record = tuple[dict[str, Any], list[Floats]]

#: The system's locks are per process, so they cannot keep this one's threads apart.
_open_here: set[tuple[int, Path]] = set()
_guard = threading.Lock()


class Journal:
    """Opens or creates the file, and changes nothing in it until the first `append`."""

    def __init__(self, path: Path) -> None:
        self.path, self._claim = path, (os.getpid(), path.resolve())
        self._unwritten, self._end, self._synced, self._warned = bytearray(), 0, 0.0, False
        busy = InputError(
            f"The checkpoint {path} is in use by another run. Wait for it, or name another file."
        )
        with _guard:
            if self._claim in _open_here:
                raise busy
            try:
                descriptor = os.open(
                    path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666
                )
                self._file = os.fdopen(descriptor, "r+b", buffering=0)
            except OSError as error:
                raise InputError(
                    f"The checkpoint {path} cannot be opened: {error.strerror}."
                ) from None
            if not _lock(self._file.fileno()):
                self._file.close()
                raise busy
            _open_here.add(self._claim)

    def records(self) -> Iterator[Record]:
        """Yield the records, up to any that a crash cut short."""
        first = _MAGIC + b"%d\n" % _FORMAT
        start = self._file.read(len(first))
        if start != first:
            if not first.startswith(start):
                kind = (
                    "is from a newer quietmc. Upgrade"
                    if start.startswith(_MAGIC)
                    else "is not a quietmc checkpoint. Name another file"
                )
                raise InputError(f"{self.path} {kind}. It was left as it is.")
            self._unwritten += first
            return
        self._end, size = len(first), os.fstat(self._file.fileno()).st_size
        while len(frame := self._file.read(_FRAME.size)) == _FRAME.size:
            length, check = _FRAME.unpack(frame)
            if (
                not 0 < length <= size - self._end
                or zlib.crc32(payload := self._file.read(length)) != check
            ):
                return
            self._end += _FRAME.size + length
            yield _decode(payload)

    def append(self, label: Mapping[str, Any], arrays: Sequence[Floats] = ()) -> None:
        """Add a record. What a full disk refuses is kept, and tried again with the next."""
        head = json.dumps({**label, "shapes": [array.shape for array in arrays]}).encode()
        payload = b"".join([head, b"\n", *(array.astype("<f8").tobytes() for array in arrays)])
        self._unwritten += _FRAME.pack(len(payload), zlib.crc32(payload)) + payload
        self._flush()

    def close(self) -> None:
        """Write what is left, and let go of the file."""
        try:
            self._synced = -math.inf
            self._flush()
        finally:
            self._file.close()
            _open_here.discard(self._claim)

    def _flush(self) -> None:
        if not self._end and len(self._unwritten) <= len(_MAGIC) + 2:
            return
        try:
            while self._unwritten:
                self._file.truncate(self._end)
                self._file.seek(self._end)
                written = self._file.write(self._unwritten)
                self._end += written
                del self._unwritten[:written]
            if time.monotonic() > self._synced + _SYNC_EVERY:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            if not self._warned:
                self._warned = True
                warn(
                    f"The checkpoint {self.path} cannot be written: {error.strerror}. The run "
                    "goes on, and will catch up if room is made.",
                    CheckpointWarning,
                )


def _decode(payload: bytes) -> Record:
    head, _, raw = payload.partition(b"\n")
    label, numbers = json.loads(head), np.frombuffer(raw, "<f8")
    ends = np.cumsum([math.prod(shape) for shape in label["shapes"]], dtype=int)
    return label, [
        part.reshape(shape)
        for part, shape in zip(np.split(numbers, ends), label["shapes"], strict=False)
    ]


def _lock(descriptor: int) -> bool:
    """Take a lock that ends with the process, and that a forked child does not inherit."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True
