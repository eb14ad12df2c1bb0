"""How a checkpoint's records are told apart, and what can be saved of damaged ones.

A record is its payload's length and CRC-32, and then the payload, which begins with a JSON object.
"""

import struct
import zlib
from typing import NamedTuple

FRAME = struct.Struct("<QI")
#: After damage, a record is looked for wherever these bytes are.
_PAYLOAD_START = b'{"'
#: The polynomial of CRC-32, in the order of bits that zlib uses.
_POLYNOMIAL = 0xEDB88320


class Contents(NamedTuple):
    """What some bytes hold."""

    payloads: list[bytes]
    #: How many stretches are neither records nor a torn tail.
    damaged: int
    #: Where the next record goes: at a torn tail, or else at the end.
    end: int


def framed(payload: bytes) -> bytes:
    """Return a record."""
    return FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def unframed(data: bytes) -> Contents:
    """Return the whole records, those after any damage too.

    No other record is of use without the seed in the first, so one wrong bit there is corrected.
    The others are not, since a wrong correction would put a wrong number into a result.
    """
    payloads, damaged, start = list[bytes](), 0, 0
    while start < len(data):
        if payload := _payload_at(data, start):
            payloads.append(payload)
            start += FRAME.size + len(payload)
            continue
        end = _next_record(data, start)
        stretch = data[start:end]
        if end == len(data) and _is_torn(stretch):
            break
        if start == 0 and (payload := _corrected(stretch)):
            payloads.append(payload)
        damaged, start = damaged + 1, end
    return Contents(payloads, damaged, start)


def _payload_at(data: bytes, start: int, length_error: int = 0) -> bytes | None:
    """Return a whole record's payload. The bits of `length_error` are flipped in its length."""
    if (begin := start + FRAME.size) > len(data):
        return None
    length, check = FRAME.unpack_from(data, start)
    if (end := begin + (length ^ length_error)) > len(data):
        return None
    return payload if zlib.crc32(payload := data[begin:end]) == check else None


def _next_record(data: bytes, start: int) -> int:
    """Return where the first whole record after `start` begins, or else the end."""
    begin = start + FRAME.size
    while (begin := data.find(_PAYLOAD_START, begin + 1)) > 0:
        if _payload_at(data, begin - FRAME.size):
            return begin - FRAME.size
    return len(data)


def _is_torn(tail: bytes) -> bool:
    """Say whether a crash left these bytes: the start of a record, or room never filled."""
    if len(tail) < FRAME.size or not any(tail):
        return True
    length, _ = FRAME.unpack_from(tail)
    return FRAME.size + length > len(tail) and not _despite_length(tail)


def _despite_length(stretch: bytes) -> bytes | None:
    """Return the payload of a record whose length has one wrong bit."""
    return next(filter(None, (_payload_at(stretch, 0, 1 << bit) for bit in range(64))), None)


def _corrected(stretch: bytes) -> bytes | None:
    """Return the payload of a record that has one wrong bit anywhere."""
    if len(stretch) <= FRAME.size:
        return None
    if payload := _despite_length(stretch):
        return payload
    length, check = FRAME.unpack_from(stretch)
    mended = bytearray(stretch[FRAME.size : FRAME.size + length])
    syndrome = zlib.crc32(mended) ^ check
    if syndrome.bit_count() == 1:
        return bytes(mended)
    # A CRC is linear, so what a bit changes in it depends only on how many bits follow.
    change = 1
    for bit in reversed(range(8 * len(mended))):
        change = (change >> 1) ^ (_POLYNOMIAL if change & 1 else 0)
        if change == syndrome:
            mended[bit // 8] ^= 1 << bit % 8
            return bytes(mended)
    return None
