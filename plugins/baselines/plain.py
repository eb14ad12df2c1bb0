"""Plain Monte Carlo."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Expectation, Independent, Integral, Run


@dataclass(frozen=True)
class Plain(Algorithm):
    """The mean of independent samples."""

    name = "plain"

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Average the payoff, by default over 64 Euler steps."""
        return problem.estimate(run, problem.chain("euler", steps=64))

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Average f."""
        return problem.estimate(Independent(run, problem.program(), len(problem.functions)))
