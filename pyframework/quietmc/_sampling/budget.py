"""What a run may spend, in evaluations, work and time, and what it has spent."""

import copy
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Self

from quietmc._base.deadline import Deadline, OutOfTimeError, under

#: Work is counted in native additions, of which a core does about 10^10 a second. With neither a
#: tolerance nor a budget a run spends this much, which feels immediate.
DEFAULT_WORK = 3e9
#: The most work for a tolerance without a budget, which is a minute or two.
MOST_WORK = 1e12
#: Building and compiling a program takes about 4 ms of Python, which is this much work.
PROGRAM_WORK = 4e7
#: Each node of a graph adds this much to the building of a program, which takes several passes.
NODE_WORK = 5e4
#: However expensive a sample is, a run with no budget takes enough of them for an error bar.
_LEAST_SAMPLES = 256
#: However short the time is, a run tries for the fewest samples that a fit and a check of it take.
_FEWEST = 4
#: For a fixed time, a fit whose error falls as 1/n and an average of what it leaves are best
#: balanced at equal shares.
LEARNING_SHARE = 0.5
#: A plan under `max_seconds` counts on this much work a second, which a slow core also does.
_WORK_A_SECOND = 5e9
#: Work that has no earlier result to fall back on is stopped at (1 + _OVERRUN) * max_seconds, and
#: never before `_LEAST_SECONDS`, in which any cheap problem has a first result.
_OVERRUN, _LEAST_SECONDS = 0.05, 0.5


@dataclass
class _Spent:
    evaluations: float = 0
    #: Whose spending this is part of, and what one evaluation here counts for there.
    parent: "_Spent | None" = None
    price: float = 1.0
    paces: dict[object, float] = field(default_factory=dict)
    started: float = field(default_factory=time.perf_counter)

    def add(self, evaluations: float) -> None:
        self.evaluations += evaluations
        if self.parent:
            self.parent.add(self.price * evaluations)


class Budget:
    """A run's caps on evaluations, work and time. It is `Run.limits`.

    Only the questions about time read the clock, and they matter only under `max_seconds`.

    Parameters
    ----------
    evaluations : int, optional
        The user's `budget`. Without one, `most_work` is the cap.
    seconds : float, default infinity
        The user's `max_seconds`.
    has_tolerance : bool, default False
        Whether the run may stop sooner, at an accuracy that the user named.

    Examples
    --------
    >>> limits = Budget(evaluations=1000)
    >>> limits.spend(300)
    >>> limits.left, limits.share(16, most=128), limits.affords(800)
    (700, 62, False)
    """

    def __init__(
        self,
        evaluations: int | None = None,
        seconds: float = math.inf,
        *,
        has_tolerance: bool = False,
    ) -> None:
        self.evaluations, self.seconds, self._has_tolerance = evaluations, seconds, has_tolerance
        self._spent = _Spent()

    @property
    def spent(self) -> int:
        """The evaluations so far."""
        return math.ceil(self._spent.evaluations - 1e-9)

    @property
    def elapsed(self) -> float:
        """The seconds since the run began."""
        return time.perf_counter() - self._spent.started

    @property
    def total(self) -> float:
        """The cap on the evaluations, or infinity."""
        return math.inf if self.evaluations is None else self.evaluations

    @property
    def left(self) -> float:
        """The evaluations that remain, or infinity."""
        return self.total - self.spent

    @property
    def _exactly_left(self) -> float:
        """`left`, where cheaper samples have counted for parts of an evaluation."""
        return self.total - self._spent.evaluations

    @property
    def in_time(self) -> float:
        """The evaluations that the time left allows, at the pace of the callbacks, or infinity."""
        pace = sum(self._spent.paces.values())
        return max(self.seconds - self.elapsed, 0) / pace if pace else math.inf

    @property
    def most_work(self) -> float:
        """The cap on the work, in native additions, where there is none on the evaluations."""
        return MOST_WORK if self._has_tolerance or self.seconds < math.inf else DEFAULT_WORK

    @property
    def _is_timed(self) -> bool:
        """Whether there is a cap on the time."""
        return self.seconds < math.inf

    @property
    def may_learn(self) -> bool:
        """Whether learning may go on, and still leave time to estimate."""
        return not self.is_past(LEARNING_SHARE)

    def spend(self, evaluations: int) -> None:
        """Count evaluations of the user's function, or paths.

        Parameters
        ----------
        evaluations : int
        """
        self._spent.add(evaluations)

    def share(self, one_in: int, *, most: int, least: int = 0) -> int:
        """Return the size of a pilot or a training sample, which a small budget cuts down.

        Parameters
        ----------
        one_in : int
            It may take one in this many of all the evaluations that the budget and the time allow.
        most, least : int
            Its usual size, and the size that it needs whatever the budget.
        """
        total = min(self.total, self.spent + self.in_time)
        return most if total == math.inf else min(most, max(int(total) // one_in, least))

    def affordable(self, cost: float) -> int:
        """Return how many more samples may be taken.

        Parameters
        ----------
        cost : float
            The work on each, as in `Program.cost`.
        """
        if self.evaluations is None:
            return max(int(self.most_work / cost), _LEAST_SAMPLES)
        return self.evaluations - self.spent

    def planned(self, cost: float) -> int:
        """Return how many more samples to plan on: those that are `affordable`, if there is time.

        Parameters
        ----------
        cost : float
            The work on each, as in `Program.cost`.
        """
        by_work = max(self.seconds - self.elapsed, 0) * _WORK_A_SECOND / cost
        return int(min(self.affordable(cost), max(min(self.in_time, by_work), _FEWEST)))

    @contextmanager
    def attempt(self, share: float = 1.0) -> Iterator[None]:
        """Return a context for work that can be done without. It is left when its time is up.

        Parameters
        ----------
        share : float, default 1
            Of `seconds`, at which that is.

        Examples
        --------
        >>> result = "the one in hand"
        >>> with Budget(seconds=60).attempt():
        ...     result = "a better one"
        >>> result
        'a better one'
        """
        with suppress(OutOfTimeError), under(self._deadline(share * self.seconds)):
            yield

    def _deadline(self, seconds: float | None = None) -> Deadline:
        """Return the moment after so many seconds, or else the last for work that is needed."""
        if seconds is None:
            seconds = max((1 + _OVERRUN) * self.seconds, _LEAST_SECONDS)
        return Deadline(self._spent.started + seconds, self._spent.paces)

    def affords(self, evaluations: float, work: float = 0.0, work_done: float = 0.0) -> bool:
        """Say whether one more step fits within every cap.

        Parameters
        ----------
        evaluations, work : float
            What the step would take.
        work_done : float
            The caller's work so far. The step's time is forecast at the same pace.
        """
        forecast = self.elapsed * (1 + work / max(work_done, PROGRAM_WORK))
        return forecast < self.seconds and self._has_room(evaluations, work, work_done)

    def _has_room(self, evaluations: float, work: float, work_done: float) -> bool:
        """Say whether one more step fits within the budget, or else within the cap on work."""
        if self.evaluations is None:
            return work_done + work <= self.most_work
        return evaluations <= self.left

    def is_past(self, share: float) -> bool:
        """Say whether some of the time has gone.

        Parameters
        ----------
        share : float
            Of `seconds`.
        """
        return self.elapsed > share * self.seconds

    def within(self, evaluations: int | None, share_of_time: float = 1.0) -> Self:
        """Return other caps on the same spending, for one phase of a run.

        Parameters
        ----------
        evaluations : int or None
            In all, with those already spent.
        share_of_time : float, default 1
        """
        phase = copy.copy(self)
        phase.evaluations, phase.seconds = evaluations, self.seconds * share_of_time
        return phase

    def _part(
        self, evaluations: int | None, share_of_time: float, price: float, *, has_tolerance: bool
    ) -> Self:
        """Return caps on new spending, which also counts here at some price."""
        seconds = max(self.seconds - self.elapsed, 1e-3) * share_of_time
        part = type(self)(evaluations, seconds, has_tolerance=has_tolerance)
        # Samples at another price call other functions, whose pace is their own.
        paces = self._spent.paces if price == 1 else {}
        part._spent = _Spent(parent=self._spent, price=price, paces=paces)
        return part

    def default_to(self, evaluations: int) -> None:
        """Set the amount to spend, if the user named neither a budget nor a tolerance.

        Parameters
        ----------
        evaluations : int
            In all, with those already spent.
        """
        if self.evaluations is None and not self._has_tolerance:
            self.evaluations = evaluations
