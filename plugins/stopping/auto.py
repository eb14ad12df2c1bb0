"""The default for early exercise."""

from dataclasses import dataclass

from quietmc import InputError
from quietmc.kit import Algorithm, Bracket, Run, Stopping
from quietmc.kit._internal import judged, range_verdict
from quietmc.plugins.stopping.continuous import AtAnyTime
from quietmc.plugins.stopping.dates import OnDates

#: Fewer paths cannot both learn a policy and value it.
_LEAST_BUDGET = 32


@dataclass(frozen=True)
class Auto(Algorithm):
    """A learned martingale, as the control of the lower bound and for a dual upper bound.

    Up to two states it comes from a grid. Beyond, it comes from regressions and inner paths.
    """

    name = "auto"

    @property
    def _takes_simplified(self) -> bool:
        return True

    def optimal_stopping(self, problem: Stopping, run: Run) -> Bracket:
        """Refine both bounds until their bracket is tight."""
        if run.limits.total < _LEAST_BUDGET:
            raise InputError(
                f"budget must be at least {_LEAST_BUDGET} to learn a policy and value it, got "
                f"{run.budget}."
            )
        result = (AtAnyTime if problem.is_continuous else OnDates)(problem, run).result()
        return judged(result, range_verdict(problem, result, run), run)
