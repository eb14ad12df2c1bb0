"""Multilevel Monte Carlo."""

from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Expectation, Ladder, Method, Run, require_flag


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

    sobol: bool = False

    def __post_init__(self) -> None:
        self.keep(sobol=require_flag("sobol", self.sobol))

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Add levels of Euler steps as the bias needs, or halve `steps` while it is even."""
        process, steps = problem.process("euler"), problem.steps or 1
        levels = 1 if process.dates else min((steps & -steps).bit_length(), 8)
        return Ladder(problem, run, Method(process, self.sobol, coupled=True)).estimate(
            levels=levels
        )
