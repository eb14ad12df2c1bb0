"""Multilevel Monte Carlo."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Expectation, LevelSampler, MultilevelEstimator, Run, require_flag

#: At the user's steps, a path of the coarsest of this many levels costs under 1% of a whole one.
_MOST_LEVELS = 8


@dataclass(frozen=True)
class Multilevel(Algorithm):
    """Many paths on long steps, corrected by a few coupled pairs on shorter ones.

    Giles, "Multilevel Monte Carlo path simulation", with Richardson's extrapolation.

    Parameters
    ----------
    sobol : bool, default False
        Take each level's paths from Sobol points.
    """

    name = "mlmc"
    _can_be_prepared = True

    sobol: bool = False

    def __post_init__(self) -> None:
        self.keep(sobol=require_flag("sobol", self.sobol))

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Add levels of Euler steps as the bias needs, or halve `steps` while it is even."""
        process, steps = problem.process("euler"), problem.steps or 1
        # Dates make the steps uneven, and halving fewer of them would not give the user's own.
        halvings = 0 if process.dates else (steps & -steps).bit_length() - 1
        levels = min(1 + halvings, _MOST_LEVELS)
        return MultilevelEstimator(
            problem, run, LevelSampler(process, self.sobol, coupled=True)
        ).estimate(levels=levels)
