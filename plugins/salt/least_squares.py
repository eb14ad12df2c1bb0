"""Surrogates by least squares, and their use as control variates."""

from dataclasses import dataclass

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    DEFAULT_WORK,
    Algorithm,
    Basis,
    Integral,
    LeastSquares,
    Named,
    Orthonormal,
    Run,
    Scrambled,
    Surrogate,
    as_basis,
    require_orthonormal,
    variable,
)
from quietmc.plugins.salt.learner import Learner


@dataclass(frozen=True)
class _OnBasis(Algorithm):
    basis: Basis | Named = "orthonormal"

    def __post_init__(self) -> None:
        self.keep(basis=self._basis)

    @property
    def _basis(self) -> Orthonormal:
        return require_orthonormal(as_basis(self.basis))


@dataclass(frozen=True)
class AdaptiveLeastSquares(_OnBasis):
    """Weighted least squares on samples from the Christoffel density, on a basis that grows.

    Parameters
    ----------
    basis : str or basis, default "orthonormal"
        With a `degree` the index set is fixed, and otherwise it follows the function.
    """

    name = "least-squares"

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Grow the fit until its error on fresh samples is small enough, or the means run out."""
        learner, cost = Learner(problem, run, self._basis), problem.program().cost
        allowed = run.budget or min(run.affordable(cost), 2**22 if run.has_tolerance else 2**16)
        if allowed < 4:
            raise InputError(
                f"budget must be at least 4 for a fit and a check of it, got {allowed}."
            )
        while True:
            moved = learner.advance(allowed - max(min(allowed // 10, 2000), 2) - run.evaluations)
            tolerance = problem.tolerance(run, learner.fit)
            spent = not moved or _is_out_of_work(learner, run) or run.seconds > run.max_seconds / 2
            if spent or np.all(2 * learner.error <= tolerance) or learner.is_exact:
                error = learner.held_out_error(
                    min(max(learner.samples // 8, 64), allowed - run.evaluations)
                )
                good = np.all(error <= np.maximum(tolerance, 10 * learner.error * learner.is_exact))
                if spent or good or allowed - run.evaluations < 2 + allowed // 10:
                    return problem.surrogate(run, learner.fit, error)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Fit on up to half the budget, and average the residual on Sobol points."""
        learner = Learner(problem, run, self._basis)
        allowed = run.budget or min(
            run.affordable(problem.program().cost), 2**22 if run.has_tolerance else 2**16
        )
        while learner.advance(max(allowed // 2, 1) - run.evaluations):
            # The residual then needs no more samples than the fit has had.
            enough = 2.5 * learner.error <= run.tolerance(learner.fit.mean) * np.sqrt(
                max(learner.samples, 1024)
            )
            if (
                learner.is_exact
                or enough.all()
                or _is_out_of_work(learner, run)
                or run.seconds > run.max_seconds / 3
            ):
                break
        left = None if run.fixed_budget is None else run.fixed_budget - run.evaluations
        return problem.estimate(
            Scrambled(run, learner.controlled(), len(problem.functions), left),
            size=learner.size,
        )


def _is_out_of_work(learner: Learner, run: Run) -> bool:
    """Say whether the next stage would take longer than the run's options warrant."""
    patience = 30 if run.has_tolerance else 1 if run.budget else 0.2
    evaluating = (run.budget or 0) * learner.problem.program().cost
    return learner.work + learner.next_stage()[1] > patience * DEFAULT_WORK + evaluating


@dataclass(frozen=True)
class PlainLeastSquares(_OnBasis):
    """Ordinary least squares on independent samples of the inputs.

    Parameters
    ----------
    basis : str or basis, default "orthonormal"
        Its `degree` defaults to 3, or less if the budget is short.
    """

    name = "plain"

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Fit on nine tenths of the budget, and measure the error on the rest."""
        basis, total = self._basis, run.budget or min(run.affordable(problem.program().cost), 2**16)
        held_out = max(total // 10, 2)
        for degree in (3, 2, 1, 0) if basis.degree is None else (basis.degree,):
            indices = basis.index_set(problem.laws, degree)
            if len(indices) <= min(total // 4, 2000):
                break
        if total - held_out <= len(indices):
            raise InputError(
                f"budget must leave more points than the {len(indices):,} basis functions, got "
                f"{total:,}."
            )
        samples, values = (
            run.stream().take(total - held_out),
            [variable("f") for _ in problem.functions],
        )
        regression = LeastSquares(
            basis.products(problem.coordinates, indices), values, inputs=values, draws=problem.ranks
        )
        solution = regression.fit(samples.with_data(list(problem.program().values(samples))))
        fit = problem.zero(basis).extended(indices).plus(solution.coefficients[:, 0])
        residuals = problem.sampling(problem.residuals(fit)).moments(run.stream().take(held_out))
        run.spend(total)
        return problem.surrogate(run, fit, np.hypot(residuals.mean, residuals.sd))
