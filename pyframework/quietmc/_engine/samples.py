"""Which samples a program runs on."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._core import LANES, cores
from quietmc._engine.moments import Moments
from quietmc._graph.reading.callback import Callback


class Delegate(Protocol):
    """Whatever does a job in pieces, in place of the core: an executor, a checkpoint or both."""

    def takes(self, job: Any) -> bool:
        """Say whether to hand a job over."""

    def moments(self, job: Any) -> Moments:
        """Return the summary of the job's outputs."""

    def values(self, job: Any) -> Floats:
        """Return the job's outputs."""

    def record(self, job: Any, out: Floats) -> None:
        """Write the outputs of every repeat to an array."""

    def wrapped(self, callback: Callback) -> Callable[[list[Floats]], list[Floats]]:
        """Return what the core should call for a callback."""


@functools.cache
def all_cores() -> int:
    """Return the number of cores that this process may use, within any container's quota."""
    return cores()


@stored("samples", "count", "data", "strides", "key", "first_block", "start", "period", "net")
@dataclass(frozen=True)
class Samples:
    """A stretch of a random stream, columns of data, or both.

    Get one from `Stream` or `Run.given`. Running it again gives the same numbers.

    Attributes
    ----------
    count : int
    data : sequence of ndarray, optional
        A column for each input of a program's first stage.
    strides : sequence of int, optional
        Sample i reads ``column[i // stride % len(column)]``. A missing stride is 1.
    key : sequence of 4 int, default zeros
        The key of the random stream.
    first_block : int, default 0
        Where the stretch begins in the stream, in blocks of 128 samples.
    start : int, default 0
        How many samples of the stretch come before these. It is a multiple of 128.
    period : int, optional
        After this many samples, the same random numbers come again. It is a multiple of 128.
    net : tuple of (int, int), optional
        For Sobol points, how many each scramble has here, and the number of the first.
    workers : int, optional
        The number of threads. By default there is one for each core.
    runner : object, optional
        The run's executor and checkpoint, if it has either. `Run.adopt` sets it.
    """

    count: int
    data: Sequence[Floats] = ()
    strides: Sequence[int] = ()
    key: Sequence[int] = (0, 0, 0, 0)
    first_block: int = 0
    start: int = 0
    period: int | None = None
    net: tuple[int, int] | None = None
    workers: int = field(default_factory=all_cores)
    runner: Delegate | None = None

    def part(self, start: int, count: int) -> "Samples":
        """Return a slice of these samples, which must be independent and have no data.

        Parameters
        ----------
        start : int
            The number of the first, which must be a multiple of 128.
        count : int
            Fewer are returned if these samples end sooner.
        """
        return replace(
            self,
            first_block=self.first_block + start // LANES,
            count=min(count, self.count - start),
        )

    def detached(self) -> "Samples":
        """Return the same numbers with no tie to a run, for a model to keep."""
        return replace(self, workers=all_cores(), runner=None)

    def with_data(self, data: Sequence[Floats]) -> "Samples":
        """Return the same random numbers with other data.

        Parameters
        ----------
        data : sequence of ndarray
            A column for each input of a program, with a value for each sample. A shorter column is
            repeated.
        """
        return replace(self, data=data)


class Stream:
    """An endless supply of samples, from `Run.stream`.

    Parameters
    ----------
    blank : Samples
        The template whose key, workers and runner every batch gets.
    """

    def __init__(self, blank: Samples) -> None:
        self._blank, self._block = blank, 0

    def take(self, count: int) -> Samples:
        """Return the next independent samples.

        Parameters
        ----------
        count : int
        """
        return self._next(count, None)

    def sobol(self, points: int, scrambles: int = 1, first: int = 0) -> Samples:
        """Return Sobol points under independent scrambles, one scramble after another.

        A stream keeps its scrambles, so a later call can continue them. Paths are laid out by a
        Brownian bridge.

        Parameters
        ----------
        points : int
            How many each scramble gets, which must be a power of two.
        scrambles : int, default 1
        first : int, default 0
            The number of the first point in the sequence, which must be a multiple of `points`.
        """
        return self._next(points * scrambles, (points, first))

    def _next(self, count: int, net: tuple[int, int] | None) -> Samples:
        first = self._block
        self._block += -(-count // LANES)
        return replace(self._blank, count=count, first_block=first, net=net)
