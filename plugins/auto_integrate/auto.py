"""The default for integrals: learn while that pays, and otherwise use Sobol points alone."""

import contextlib
from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Integral, NotFiniteError, Run, Surrogate
from quietmc.plugins.auto_integrate.least_squares import AdaptiveLeastSquares
from quietmc.plugins.auto_integrate.race import BudgetRace, ToleranceRace, in_order
from quietmc.plugins.auto_integrate.rules import FIT, RACE


@dataclass(frozen=True)
class Auto(Algorithm):
    """Learn a surrogate while that pays, and average what it leaves on Sobol points.

    Parameters
    ----------
    smoothing : bool, default True
        Whether `integrate` first takes the mean along one line, across the kinks and jumps of f.
    """

    name = "auto"

    smoothing: bool = True

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Fit by adaptive least squares."""
        return AdaptiveLeastSquares().approximate(problem, run)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Race a growing fit against plain Sobol points, and finish with the better."""
        if self.smoothing and (smooth := problem.smoothed(run)):
            # A model of f may go where f itself does not.
            with contextlib.suppress(NotFiniteError):
                first, second = in_order(smooth, problem, run)
                return _raced(first, run, second)
        return _raced(problem, run, None)


def _raced(problem: Integral, run: Run, rival: Integral | None) -> Estimate:
    race = ToleranceRace(problem, run, rival) if run.has_tolerance else BudgetRace(problem, run)
    problem, tally, size = race.winner()
    least = FIT.least_averaged if tally.program.native else RACE.least_samples
    if size:
        return problem.estimate(tally, least=least, control="least-squares", size=size)
    problem.check_tails(tally)
    return problem.estimate(tally, least=least, control="none")
