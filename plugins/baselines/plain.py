"""Plain Monte Carlo."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import (
    DEFAULT_STEPS,
    Algorithm,
    Expectation,
    IidTally,
    Integral,
    LevelSampler,
    MultilevelEstimator,
    Run,
)


@dataclass(frozen=True)
class Plain(Algorithm):
    """The mean of independent samples."""

    name = "plain"
    _can_be_prepared = True

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Average over 64 Euler steps, or with a tolerance over as many as the bias needs."""
        if run.has_tolerance and problem.steps is None:
            return MultilevelEstimator(
                problem, run, LevelSampler(problem.process("euler"))
            ).estimate()
        return problem.estimate(run, problem.chain("euler", steps=DEFAULT_STEPS))

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Average f."""
        return problem.estimate(IidTally(run, problem.program()))
