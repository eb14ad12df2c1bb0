"""The race between ways to sample an integral."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from quietmc._engine.program import Program
from quietmc._estimation.estimators.race import Contender, Race
from quietmc._integrals.first_sample import FirstSample, sample_work
from quietmc._integrals.integral import Integral
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.tally import Tally


@dataclass(frozen=True, eq=False)
class IntegralContender(Contender):
    """A tally with the integral that it is for, and the size of any fit in it."""

    problem: Integral
    size: int = 0

    @classmethod
    def of(cls, problem: Integral, tally: Tally, size: int = 0) -> Self:
        return cls(tally, sample_work(tally.program), problem.check_tails, problem, size)


class IntegralRace(Race[IntegralContender]):
    """It starts from a first sample, and gives each rival simulation one that is as large."""

    def __init__(self, first: FirstSample, rivals: Sequence[Any], run: Run) -> None:
        super().__init__([IntegralContender.of(first.problem, first.tally)], first.allowed, run)
        for number, rival in enumerate(rivals):
            problem = Integral._of(rival, first.problem.shape)
            self.enter(problem, problem.program(), first.tally.count, label=number << 32)

    def enter(
        self, problem: Integral, program: Program, samples: float, *, label: int, size: int = 0
    ) -> None:
        """Add a contender. Its label gives it the same points whatever the tolerance."""
        tally = SobolTally(self.run, program, label=label)
        problem.allow_for_jumps(tally)
        if tally.grow(samples, self.allowed - self.run.evaluations):
            self.contenders.append(IntegralContender.of(problem, tally, size))
