"""A checkpoint: a locked file to which finished work is only ever appended.

After the first line, each record is its length and CRC-32, a line of JSON, and raw doubles.
"""

import json
import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.errors import CheckpointWarning, InputError, warn
from quietmc._base.types import Floats
from quietmc._runtime.framing import FRAME, framed, unframed
from quietmc._runtime.locking import open_locked, release

_FIRST_LINE = b"quietmc checkpoint 1\n"
_ANY_FORMAT = re.compile(rb"quietmc checkpoint \d+\n")
#: The first payload begins with this, by which a file with a damaged first line is still known.
_FIRST_KEY = b'{"problem"'
_SYNC_EVERY = 1.0

Record = tuple[dict[str, Any], list[Floats]]


class Journal:
    """Opens or creates the file, and changes nothing in it until the first `append`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._unwritten, self._end, self._synced, self._warned = bytearray(), 0, 0.0, False
        try:
            file = open_locked(path)
        except OSError as error:
            raise InputError(f"The checkpoint {path} cannot be opened: {error.strerror}.") from None
        if file is None:
            raise InputError(
                f"The checkpoint {path} is in use by another run. Wait for it, or name another "
                "file."
            )
        self._file = file

    def records(self) -> list[Record]:
        """Return the whole records, and warn of damage. One that a crash cut short is no damage."""
        start = self._file.read(len(_FIRST_LINE) + FRAME.size + len(_FIRST_KEY))
        if start != _FIRST_LINE and _FIRST_LINE.startswith(start):
            self._unwritten += _FIRST_LINE
            return []
        is_line_whole = start.startswith(_FIRST_LINE)
        if not is_line_whole and _ANY_FORMAT.match(start):
            raise InputError(f"{self.path} is from a newer quietmc. Upgrade. It was left as it is.")
        if not is_line_whole and start[len(_FIRST_LINE) + FRAME.size :] != _FIRST_KEY:
            raise InputError(
                f"{self.path} is not a quietmc checkpoint. Name another file. It was left as it is."
            )
        self._file.seek(len(_FIRST_LINE))
        payloads, damaged, end = unframed(self._file.read())
        self._end = len(_FIRST_LINE) + end
        if places := damaged + (not is_line_whole):
            warn(
                f"The checkpoint {self.path} is damaged in {places:,} place(s). Its other "
                "records are kept, and any work that was lost is done again. Check its disk.",
                CheckpointWarning,
            )
        return list(map(_decode, payloads))

    def append(self, label: Mapping[str, Any], arrays: Sequence[Floats] = ()) -> None:
        """Add a record. What a full disk refuses is kept, and tried again with the next."""
        head = json.dumps({**label, "shapes": [array.shape for array in arrays]}).encode()
        payload = b"".join([head, b"\n", *(array.astype("<f8").tobytes() for array in arrays)])
        self._unwritten += framed(payload)
        self._flush()

    def close(self) -> None:
        """Write what is left, and let go of the file. In a forked child it is closed already."""
        if self._file.closed:
            return
        try:
            self._synced = -math.inf
            self._flush()
        finally:
            release(self._file)

    def _flush(self) -> None:
        if not self._end and len(self._unwritten) <= len(_FIRST_LINE):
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
