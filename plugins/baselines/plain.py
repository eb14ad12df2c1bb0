"""Plain Monte Carlo."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Expectation, Run


@dataclass(frozen=True)
class Plain(Algorithm):
    """The mean of independent samples."""

    name = "plain"

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Average the payoff, by default over 64 Euler steps."""
        return problem.estimate(run, problem.chain("euler", steps=64))
