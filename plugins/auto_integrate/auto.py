"""The default for integrals: learn while that pays, and otherwise use Sobol points alone."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Integral, Run, Surrogate
from quietmc.plugins.auto_integrate.least_squares import AdaptiveLeastSquares
from quietmc.plugins.auto_integrate.race import BudgetRace, ToleranceRace
from quietmc.plugins.auto_integrate.rules import FIT, RACE


@dataclass(frozen=True)
class Auto(Algorithm):
    """Learn a surrogate while that pays, and average what it leaves on Sobol points."""

    name = "auto"

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Fit by adaptive least squares."""
        return AdaptiveLeastSquares().approximate(problem, run)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Race a growing fit against plain Sobol points, and finish with the better."""
        race = ToleranceRace(problem, run) if run.has_tolerance else BudgetRace(problem, run)
        winner = race.winner()
        least = FIT.least_averaged if winner.program.native else RACE.least_samples
        if winner is race.plain:
            problem.check_tails(winner)
            return problem.estimate(winner, least=least, control="none")
        return problem.estimate(
            winner, least=least, control="least-squares", size=race.learner.size
        )
