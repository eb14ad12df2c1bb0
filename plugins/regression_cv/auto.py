"""The default algorithm for diffusions."""

from dataclasses import dataclass

from quietmc import Estimate, InputError
from quietmc.kit import (
    MOST_ON_GRID,
    Algorithm,
    Control,
    Expectation,
    Ladder,
    Method,
    Run,
    aligned,
    require_choice,
)
from quietmc.plugins.regression_cv.learned import on_grid, on_paths


@dataclass(frozen=True)
class Auto(Algorithm):
    """Sobol points on coupled step sizes, and a learned control wherever that saves work.

    Parameters
    ----------
    control : {"auto", "grid", "regression", "none"} or a result's `control`
        Value functions on a grid serve up to three states, and a regression any number.
    """

    name = "auto"

    control: str | Control = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.control, Control):
            require_choice("control", self.control, ["auto", "grid", "regression", "none"])

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Climb a ladder of step sizes under the best scheme for the SDE."""
        process = problem.process()
        fits_grid = max(len(process.state), len(process.noise)) <= MOST_ON_GRID
        if isinstance(given := self.control, Control):
            return Ladder(
                problem, run, Method(process, sobol=True, learn=lambda _: given)
            ).estimate()
        if self.control in ("grid", "regression"):
            if (
                process.is_derived
                or not process.is_gaussian
                or not (fits_grid or self.control == "regression")
            ):
                raise InputError(
                    "A learned control is not for sensitivities. It needs Gaussian increments, "
                    f"and a grid takes at most {MOST_ON_GRID} states and motions, got "
                    f"{len(process.state)} and {len(process.noise)} under "
                    f"{process.scheme.name!r}. Use control='auto'."
                )
            learner = on_grid if self.control == "grid" else on_paths
            return Ladder(problem, run, learner(process, run)).estimate()
        learns = (
            self.control == "auto"
            and not process.is_derived
            and process.is_gaussian
            and len(process.payoffs) <= 8
        )
        rivals = [(on_grid if fits_grid else on_paths)(process, run)] if learns else []
        turned = aligned(process, run)
        apart = [Method(turned, sobol=True)] * (problem.steps is None)
        return Ladder(
            problem, run, Method(turned, sobol=True, coupled=True), [*apart, *rivals]
        ).estimate()
