"""The default algorithm for diffusions."""

from dataclasses import dataclass

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    MOST_ON_GRID,
    Algorithm,
    Chain,
    Control,
    Expectation,
    Ladder,
    Method,
    NotFiniteError,
    Process,
    Run,
    require_choice,
    variable,
)
from quietmc.plugins.regression_cv.learned import on_grid, on_paths

_PILOT_PATHS, _PILOT_STEPS = 1024, 8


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
            if not process.is_gaussian or not (fits_grid or self.control == "regression"):
                raise InputError(
                    "A learned control needs Gaussian increments, and a grid takes at most "
                    f"{MOST_ON_GRID} states and motions, got {len(process.state)} and "
                    f"{len(process.noise)} under {process.scheme.name!r}. Use control='auto'."
                )
            learner = on_grid if self.control == "grid" else on_paths
            return Ladder(problem, run, learner(process, run)).estimate()
        learns = self.control == "auto" and process.is_gaussian and len(process.payoffs) <= 8
        rivals = [(on_grid if fits_grid else on_paths)(process, run)] if learns else []
        method = Method(_aligned(process, run), sobol=True, coupled=True)
        return Ladder(problem, run, method, rivals).estimate()


def _aligned(process: Process, run: Run) -> Process:
    """Turn the noise so that the first Sobol dimension moves the payoffs most."""
    if (
        len(process.noise) < 2
        or not process.is_gaussian
        or (run.budget or np.inf) < 16 * _PILOT_PATHS
    ):
        return process
    chain, totals = Chain(process, _PILOT_STEPS), [variable("noise") for _ in process.noise]
    carry = {total: total + z for total, z in zip(totals, chain.noise, strict=True)}
    run.spend(_PILOT_PATHS)
    try:
        values = chain.program([*totals, *chain.payoffs], carry).values(
            run.stream().sobol(_PILOT_PATHS)
        )
    except NotFiniteError:
        return process
    noises, payoffs = np.split(values - values.mean(axis=1, keepdims=True), [len(totals)])
    payoffs /= np.maximum(np.abs(payoffs).max(axis=1, keepdims=True), 1e-300)
    slopes = np.linalg.lstsq(noises.T, payoffs.T)[0]
    return process.aligned(np.linalg.svd(slopes, full_matrices=False)[0][:, 0])
