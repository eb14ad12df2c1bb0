"""Scrambled Sobol points."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import (
    DEFAULT_STEPS,
    Algorithm,
    Expectation,
    Integral,
    LevelSampler,
    MultilevelEstimator,
    Run,
    SobolTally,
    aligned,
)


@dataclass(frozen=True)
class Sobol(Algorithm):
    """The mean over Sobol points, with an error bar from independent scrambles.

    It spends 7 to 13 times a power of two, so it may leave an eighth of a budget.
    """

    name = "sobol"
    _can_be_prepared = True

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Average over paths laid out by a Brownian bridge. The steps are chosen as for `plain`."""
        if run.has_tolerance and problem.steps is None:
            return MultilevelEstimator(
                problem, run, LevelSampler(aligned(problem.process("euler"), run), sobol=True)
            ).estimate()
        return problem.estimate(run, problem.chain("euler", steps=DEFAULT_STEPS), sobol=True)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Average f. Correlated inputs are taken in principal components."""
        tally = SobolTally(run, problem.program(), budget=run.fixed_budget)
        return problem.estimate(tally, scrambles=tally.scrambles)
