"""Means that another algorithm estimates in a child run, to a tolerance that rests on their size.

Under `rtol` that size is known only roughly at first. An algorithm cannot be asked to go on, so a
try that falls short is made again from the start.
"""

from collections.abc import Callable, Iterator

from quietmc._base.types import Floats
from quietmc._estimation.assessment import Assessment
from quietmc._estimation.refine import Estimator, Move
from quietmc._sampling.budget import LEARNING_SHARE
from quietmc._sampling.doubts import Cause
from quietmc._sampling.run import Run

#: A later try aims at this share of the tolerance, since the size is still an estimate.
_AIM = 0.9
#: The second try knows the size to within its own tolerance, so a third is seldom needed.
_MOST_TRIES = 3


class Repeated(Estimator):
    """`solve` takes the tolerance of each output. `size` is a first guess at their values."""

    def __init__(
        self, solve: Callable[[Floats], Assessment], size: Floats, shape: tuple[int, ...], run: Run
    ) -> None:
        self.run, self.shape, self._solve, self._tries = run, shape, solve, 0
        self._try(size)

    def _try(self, size: Floats) -> bool:
        before = self.run.evaluations
        self._last = self._solve(self.run.tolerance(size))
        self._tries, self._cost = self._tries + 1, self.run.evaluations - before
        return True

    def assess(self) -> Assessment:
        return self._last.without(Cause.TOLERANCE)

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        # A child that missed its own tolerance would miss a tighter one too.
        is_hopeless = self._last.has(Cause.TOLERANCE) or self._cost > self.run.limits.left
        if self.run.has_tolerance and self._tries < _MOST_TRIES and not is_hopeless:
            yield Move(lambda: self._try(_AIM * now.value), latest_start=LEARNING_SHARE)
