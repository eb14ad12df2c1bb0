"""Means on ever finer levels, whose changes show the bias that is left.

A level is a step size, or a number of exercise dates. More samples shrink the noise, and only a
finer level shrinks the bias. `extrapolation` reads that bias from the levels' means.
"""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import TypeVar

from quietmc._estimation.assessment import Assessment
from quietmc._estimation.estimators.sum import Sum, Term
from quietmc._estimation.refine import Move

#: Three means give an order, and a fourth can show that they fit it by chance.
LEAST_LEVELS = 4
#: Noise in the estimate of the bias widens the interval too, and counts with this weight when the
#: samples are shared out. Ablation: sampling for the bias.
BIAS_NOISE_WEIGHT = 0.6

_Level = TypeVar("_Level", bound=Term)


class Refined(Sum[_Level]):
    """Takes a finer level where the bias is too large, and otherwise more samples."""

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        yield from self._checks(now, is_done=is_done)
        if is_done:
            return
        if self._needs_finer_level(now):
            yield from self._finer_level()
        yield from self._sampling(now)

    @abstractmethod
    def _checks(self, now: Assessment, *, is_done: bool) -> Iterable[Move]:
        """Return the moves without which the error cannot be believed."""

    @abstractmethod
    def _needs_finer_level(self, now: Assessment) -> bool:
        """Say whether the error that samples cannot shrink is too large."""

    @abstractmethod
    def _finer_level(self) -> Iterable[Move]:
        """Return the move that adds a level, unless there can be no more."""

    @abstractmethod
    def _sampling(self, now: Assessment) -> Iterable[Move]:
        """Return the moves that shrink the noise."""
