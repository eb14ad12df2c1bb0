"""Several ways to sample the same means, of which the cheapest is to be found as they run."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from quietmc._estimation.assessment import Assessment
from quietmc._estimation.estimators.mean import assessed, samples_needed
from quietmc._estimation.refine import Estimator, Move
from quietmc._sampling.run import Run
from quietmc._sampling.student import critical_value
from quietmc._sampling.tally import Tally

#: A contender is doubled out of turn if its work * this < the leader's. A small sample understates
#: how fast the error of Sobol points will fall, so no forecast is final. Ablation: plain
#: points keep pace.
PACE = 16
#: A doubling may take this share of what is left of a budget, so that the winner can double too.
RACING_SHARE = 1 / 4
#: A way that cannot reach the tolerance within the budget counts as this many times as expensive.
_BEYOND_BUDGET = 1e3


@dataclass(frozen=True, eq=False)
class Contender:
    """One way to finish."""

    tally: Tally
    #: The work on one sample.
    price: float
    #: Looks for what the sample may have missed. It is called once the tolerance seems met.
    check: Callable[[Tally], None]

    @property
    def work(self) -> float:
        return self.tally.count * self.price


_Contender = TypeVar("_Contender", bound=Contender)


class Race(Estimator, Generic[_Contender]):
    """Samples whichever contender is nearest to the tolerance, and keeps the others in sight.

    One that was misjudged on a small sample still wins, at a few times its own cost. The race ends
    when the `leader` meets the tolerance or has no rival, and that one is then averaged as usual.
    """

    def __init__(self, contenders: Sequence[_Contender], allowed: int, run: Run) -> None:
        self.run, self.contenders, self.allowed = run, list(contenders), allowed
        self.leader, self._checked = self.contenders[0], set[Contender]()

    def assess(self) -> Assessment:
        self.leader = min(self.contenders, key=self.work_left)
        self.work = self.leader.work
        return dataclasses.replace(assessed(self.leader.tally), round_off=0.0)

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        if not is_done:
            yield from self._entries()
            if self._is_open:
                yield Move(self._sample)
        elif self.leader not in self._checked:
            yield Move(self._check, is_required=True)

    def _entries(self) -> Iterable[Move]:
        """Return the moves that bring in new contenders."""
        return ()

    @property
    def _has_rivals(self) -> bool:
        """Whether there are other contenders. A callback's evaluations are not spent on those."""
        return len(self.contenders) > 1 and self.leader.tally.program.native

    @property
    def _is_open(self) -> bool:
        return self._has_rivals

    def _record(self, now: Assessment) -> Mapping[str, Any]:
        return {}

    def _check(self) -> bool:
        self._checked.add(self.leader)
        self.leader.check(self.leader.tally)
        return True

    def _sample(self) -> bool:
        lagging = [rival for rival in self.contenders if PACE * rival.work < self.leader.work]
        tally = (lagging[0] if lagging and self._has_rivals else self.leader).tally
        room = int(RACING_SHARE * (self.allowed - self.run.evaluations))
        return tally.grow(np.inf, tally.count + room)

    def work_left(self, contender: Contender) -> float:
        """Return about the work that a contender needs to meet the tolerance."""
        tally = contender.tally
        needed = samples_needed(tally)
        floor = critical_value(self.run.confidence, tally.freedom) * tally.round_off
        if needed > tally.count and np.any(floor > self.run.tolerance(tally.value)):
            needed = max(needed, 1e100)
        return (needed - tally.count) * contender.price * self.penalty(needed)

    def penalty(self, samples: float) -> float:
        """Return the factor on the work of a way that needs so many samples."""
        return 1 if samples <= self.allowed else _BEYOND_BUDGET
