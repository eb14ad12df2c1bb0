"""Regression without controls, in the paper's two steps, and in one."""

from dataclasses import dataclass

import numpy as np

from quietmc.kit import (
    Algorithm,
    Design,
    Floats,
    Observations,
    Regression,
    Run,
    as_basis,
    require_number,
)
from quietmc.plugins.pcv.ball import least_squares_in_ball
from quietmc.plugins.pcv.centring import uncentred


@dataclass(frozen=True)
class Plain(Algorithm):
    """Least squares on the basis alone. Controls are left unused."""

    name = "plain"

    def regress(self, problem: Observations, run: Run) -> Regression:
        """Fit the responses as they are."""
        return problem.model(_design(problem, run))


@dataclass(frozen=True)
class TwoSteps(Algorithm):
    """Regress on the controls alone, and then what is left on the basis (Section 2.3).

    The first step takes the whole conditional mean for noise, so it gets worse as controls are
    added to a small sample. `joint` does not.

    Parameters
    ----------
    radius : float, optional
        The bound of hypothesis (H) on the sum of the sizes of the controls' coefficients.
    """

    name = "pcv"

    radius: float | None = None

    def __post_init__(self) -> None:
        if self.radius is not None:
            self.keep(radius=require_number("radius", self.radius, at_least=0))

    def regress(self, problem: Observations, run: Run) -> Regression:
        """Take the two steps."""
        uncentred(problem, run, "The fit is biased")
        multiples, leverages = on_columns(run, problem.controls, problem.responses)
        for k, coefficients in enumerate(multiples):
            if self.radius is not None and np.abs(coefficients).sum() > self.radius:
                multiples[k] = least_squares_in_ball(
                    problem.controls, problem.responses[k], self.radius
                )
        return problem.model(
            _design(problem, run),
            multiples,
            leverages,
            range(len(problem.controls)),
            two_steps=True,
        )


@dataclass(frozen=True)
class Joint(Algorithm):
    """One least squares on the basis and all the controls together."""

    name = "joint"

    def regress(self, problem: Observations, run: Run) -> Regression:
        """Fit the controls on what the basis leaves of everything, as Frisch and Waugh allow."""
        uncentred(problem, run, "The fit is biased")
        design = _design(problem, run)
        responses, controls, _ = beyond_basis(problem, design)
        return problem.model(design, *on_columns(run, controls, responses), range(len(controls)))


def _design(problem: Observations, run: Run) -> Design:
    return problem.design(run, problem.basis or as_basis("polynomial"))


def beyond_basis(problem: Observations, design: Design) -> tuple[Floats, Floats, Floats]:
    """Return what the basis leaves of the responses and of the controls, and its leverages."""
    columns = np.vstack([problem.responses, problem.controls])
    fit = design.fit(columns)
    responses, controls = np.split(design.residuals(columns, fit), [len(problem.responses)])
    # A control that the basis spans leaves only round-off, which must not be fitted as a column.
    controls[np.abs(controls).max(axis=1) <= 1e-9 * np.abs(problem.controls).max(axis=1)] = 0
    return responses, controls, design.leverages(fit)


def on_columns(run: Run, columns: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Return each target's coefficients on the columns, and the leverages."""
    if not len(columns):
        return np.zeros((len(targets), 0)), np.zeros(targets.shape[1])
    design = Design.of_columns(run, columns)
    fit = design.fit(targets)
    return fit.coefficients[:, 0], design.leverages(fit)
