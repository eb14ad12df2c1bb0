"""Which samples a program runs on."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._core import LANES
from quietmc._engine.moments import Moments
from quietmc._graph.callback import Callback


class Delegate(Protocol):
    """Whatever does a job in pieces, in place of the core: an executor, a checkpoint or both."""

    def takes(self, job: Any) -> bool:
        """Say whether to hand a job over."""

    def moments(self, job: Any) -> Moments:
        """Return the summary of the job's outputs."""

    def values(self, job: Any) -> Floats:
        """Return the job's outputs."""

    def wrapped(self, callback: Callback) -> Callable[[list[Floats]], list[Floats]]:
        """Return what the core should call for a callback."""


def all_cores() -> int:
    """Return the number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@stored("samples", "count", "data", "strides", "key", "first_block", "start", "period", "net")
@dataclass(frozen=True)
class Samples:
    """A stretch of a random stream, columns of data, or both.

    Get one from `Stream` or `Run.given`. Running it again gives the same numbers.
    """

    count: int
    data: Sequence[Floats] = ()
    #: Sample i reads ``column[i // stride % len(column)]``. A missing stride is 1.
    strides: Sequence[int] = ()
    key: Sequence[int] = (0, 0, 0, 0)
    first_block: int = 0
    #: How many samples of the stretch come before these.
    start: int = 0
    #: After this many samples, the same random numbers come again.
    period: int | None = None
    #: For Sobol points, how many each scramble has here, and the number of the first.
    net: tuple[int, int] | None = None
    workers: int = field(default_factory=all_cores)
    #: The run's executor and checkpoint, if it has either.
    runner: Delegate | None = None

    def part(self, start: int, count: int) -> "Samples":
        """Return a stretch of independent samples with no data. `start` is a multiple of 128."""
        return replace(
            self,
            first_block=self.first_block + start // LANES,
            count=min(count, self.count - start),
        )

    def detached(self) -> "Samples":
        """Return the same numbers with no tie to a run, for a model to keep."""
        return replace(self, workers=all_cores(), runner=None)

    def with_data(self, data: Sequence[Floats]) -> "Samples":
        """Return the same random numbers, with a value of each column for each sample."""
        return replace(self, data=data)


class Stream:
    """An endless supply of samples, from `Run.stream`."""

    def __init__(self, blank: Samples) -> None:
        self._blank, self._block = blank, 0

    def take(self, count: int) -> Samples:
        """Return the next `count` independent samples."""
        return self._next(count, None)

    def sobol(self, points: int, scrambles: int = 1, first: int = 0) -> Samples:
        """Return Sobol points under independent scrambles, one scramble after another.

        `points` is a power of two, and `first` a multiple of it. A stream keeps its scrambles,
        so a later call can continue them. Paths are laid out by a Brownian bridge.
        """
        return self._next(points * scrambles, (points, first))

    def _next(self, count: int, net: tuple[int, int] | None) -> Samples:
        first = self._block
        self._block += -(-count // LANES)
        return replace(self._blank, count=count, first_block=first, net=net)
