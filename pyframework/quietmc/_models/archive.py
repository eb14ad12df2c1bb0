"""The container of a saved model: a zip of a manifest and arrays, sealed by a hash."""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError
from quietmc._base.files import write_whole

FORMAT = 1
_MANIFEST = "quietmc.json"
#: The zip's comment, and so the end of the file, is the SHA-256 of all before it, in hex.
_SEAL = 64
_LARGEST_FILE = 2**33


def write(path: Path, manifest: dict[str, Any], arrays: Sequence[NDArray[Any]]) -> None:
    """Write the file whole, or leave what was there."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(
            zipfile.ZipInfo(_MANIFEST), json.dumps({"format": FORMAT, **manifest}, allow_nan=False)
        )
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
        archive.comment = bytes(_SEAL)
    write_whole(path, [sealed(buffer.getvalue())])


def sealed(content: bytes) -> bytes:
    """Return a file's bytes with the seal that they should end in."""
    return content[:-_SEAL] + hashlib.sha256(content[:-_SEAL]).hexdigest().encode()


def read(path: Path) -> tuple[dict[str, Any], list[NDArray[Any]]]:
    """Return the manifest and the arrays of a file that is ours, whole and not too new."""
    try:
        with path.open("rb") as file:
            start = file.read(30 + len(_MANIFEST))
            ours, size = start.endswith(_MANIFEST.encode()), path.stat().st_size
            if ours and size > _LARGEST_FILE:
                raise InputError(
                    f"{path} has {size:,} bytes, and a model may have {_LARGEST_FILE:,}. Fit a "
                    "smaller one."
                )
            content = start + file.read() if ours else start
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if not ours and (len(start) == 30 + len(_MANIFEST) or not b"PK\3\4".startswith(start[:4])):
        raise InputError(f"{path} is not a quietmc model. Give a file that a model's save wrote.")
    if content != sealed(content):
        raise InputError(
            f"{path} is truncated or damaged: its checksum does not match. Copy or save it again."
        )
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
            raise ValueError("a member is compressed")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{path} is in format {manifest['format']}, from a newer quietmc, and this one "
                f"reads up to {FORMAT}. Upgrade quietmc."
            )
        return manifest, [
            _array(archive.read(f"{number}.npy")) for number in range(len(archive.infolist()) - 1)
        ]


def _array(content: bytes) -> NDArray[Any]:
    """Read numbers only, and no more of them than the file holds."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "fib":
        raise ValueError(f"an array holds {dtype}")
    flat = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
    return flat.reshape(shape, order="F" if fortran else "C").astype(dtype.newbyteorder("="))
