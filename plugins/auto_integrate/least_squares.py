"""Surrogates by adaptive least squares, and their use as control variates."""

from dataclasses import dataclass

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Algorithm,
    Basis,
    Integral,
    Named,
    Run,
    SobolTally,
    Surrogate,
    as_basis,
    require_orthonormal,
)
from quietmc.plugins.auto_integrate.learner import Learner
from quietmc.plugins.auto_integrate.rules import FIT


@dataclass(frozen=True)
class AdaptiveLeastSquares(Algorithm):
    """Weighted least squares on samples from the Christoffel density, on a basis that grows.

    Parameters
    ----------
    basis : str or basis, default "orthonormal"
        With a `degree` the index set is fixed, and otherwise it follows the function.
    """

    name = "least-squares"

    basis: Basis | Named = "orthonormal"

    def __post_init__(self) -> None:
        self.keep(basis=require_orthonormal(as_basis(self.basis)))

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Grow the fit until its error on fresh samples is small enough, or the means run out."""
        learner, allowed = self._learner(problem, run), _allowed(problem, run)
        if allowed < 4:
            raise InputError(
                f"budget must be at least 4 for a fit and a check of it, got {allowed}."
            )
        reserve = max(min(allowed // FIT.check_share, FIT.most_reserved), 2) + problem.reserve(run)
        while True:
            has_grown = learner.advance(allowed - reserve - run.evaluations)
            tolerance = problem.tolerance(run, learner.fit)
            must_stop = not has_grown or _is_out_of_work(learner, run) or not run.limits.may_learn
            if not (
                must_stop or learner.is_exact or np.all(FIT.margin * learner.error <= tolerance)
            ):
                continue
            wanted = max(learner.samples // FIT.samples_a_check, FIT.least_checked)
            in_tails = problem.tail_error(run, learner.fit)
            count = int(max(min(wanted, allowed - run.evaluations, run.limits.in_time), 2))
            error = np.maximum(learner.held_out_error(count), in_tails)
            if learner.is_exact:
                tolerance = np.maximum(tolerance, FIT.round_off_margin * learner.error)
            can_check_again = allowed - run.evaluations >= 2 + allowed // FIT.check_share
            if must_stop or np.all(error <= tolerance) or not can_check_again:
                return problem.surrogate(run, learner.fit, error)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Fit on up to half the budget, and average the residual on Sobol points."""
        learner, allowed = self._learner(problem, run), _allowed(problem, run)
        while learner.advance(max(allowed // 2, 1) - run.evaluations):
            # Stop when the residual needs no more samples than the fit has had.
            samples = max(learner.samples, FIT.least_averaged)
            tolerance = run.tolerance(learner.fit.mean)
            is_enough = np.all(
                FIT.errors_a_half_width * learner.error <= tolerance * np.sqrt(samples)
            )
            is_late = run.limits.is_past(FIT.share_of_time)
            if learner.is_exact or is_enough or is_late or _is_out_of_work(learner, run):
                break
        left = run.fixed_budget and run.fixed_budget - run.evaluations - problem.reserve(run)
        return problem.estimate(
            SobolTally(run, learner.controlled(), budget=left), size=learner.size
        )

    def _learner(self, problem: Integral, run: Run) -> Learner:
        return Learner(problem, run, require_orthonormal(as_basis(self.basis)))


def _allowed(problem: Integral, run: Run) -> int:
    most = FIT.most_samples if run.has_tolerance else FIT.default_samples
    return min(run.evaluations + run.limits.planned(problem.program().cost), run.budget or most)


def _is_out_of_work(learner: Learner, run: Run) -> bool:
    """Say whether the next stage would take longer than the run's options warrant."""
    if run.has_tolerance:
        fitting = FIT.work_for_tolerance
    else:
        fitting = FIT.work_for_budget if run.budget else FIT.work_by_default
    evaluating = (run.budget or 0) * learner.problem.program().cost
    return learner.work + learner.next_stage()[1] > fitting + evaluating
