"""Scrambled Sobol points."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Integral, Run, Scrambled


@dataclass(frozen=True)
class Sobol(Algorithm):
    """The mean over Sobol points, with an error bar from independent scrambles.

    It spends 7 to 13 times a power of two, so it may leave an eighth of a budget.
    """

    name = "sobol"

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Average f. Correlated inputs are taken in principal components."""
        tally = Scrambled(run, problem.program(), len(problem.functions), run.fixed_budget)
        return problem.estimate(tally, scrambles=tally.scrambles)
