"""Which samples a program runs on."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field

from quietmc._core import LANES
from quietmc._types import Floats


def all_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Samples:
    """A stretch of a random stream, columns of data, or both.

    Get one from `Stream.take` or `Run.given`. Running it again gives the same numbers.
    """

    count: int
    data: Sequence[Floats] = ()
    key: Sequence[int] = (0, 0, 0, 0)
    first_block: int = 0
    workers: int = field(default_factory=all_cores)


class Stream:
    """An endless supply of independent samples, from `Run.stream`."""

    def __init__(self, key: Sequence[int], workers: int) -> None:
        self._key, self._workers, self._block = key, workers, 0

    def take(self, count: int, data: Sequence[Floats] = ()) -> Samples:
        """Return the next `count` samples, with any columns of data that go with them."""
        samples = Samples(count, data, self._key, self._block, self._workers)
        self._block += -(-count // LANES)
        return samples
