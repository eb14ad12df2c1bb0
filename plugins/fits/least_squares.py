"""Surrogates by adaptive least squares, and their use as control variates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Algorithm,
    Basis,
    Floats,
    Integral,
    Named,
    Run,
    SobolTally,
    Surrogate,
    as_basis,
    require_orthonormal,
)
from quietmc.kit._internal import FIRST_BATCH, LEARNING_SHARE, Assessment, Estimator, Move, refine
from quietmc.plugins.fits.learner import Learner
from quietmc.plugins.fits.tuning import FIT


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
        fit = _CheckedFit(learner, allowed)
        refine(fit)
        return problem.surrogate(run, learner.fit, fit.checked_error())

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Fit on up to half the budget, and average the residual on Sobol points."""
        learner = self._learner(problem, run)
        refine(_ControlFit(learner, max(_allowed(problem, run) // 2, 1)))
        left = run.fixed_budget and run.fixed_budget - run.evaluations - problem.reserve(run)
        return problem.estimate(
            SobolTally(run, learner.controlled(), budget=left), size=learner.size
        )

    def _learner(self, problem: Integral, run: Run) -> Learner:
        return Learner(problem, run, require_orthonormal(as_basis(self.basis)))


class _CheckedFit(Estimator):
    """A fit whose own estimate of its error must be borne out on fresh samples."""

    def __init__(self, learner: Learner, allowed: int) -> None:
        self.run, self._learner, self._allowed = learner.run, learner, allowed
        for_check = max(min(allowed // FIT.check_one_in, FIT.most_reserved), 2)
        self._reserve = for_check + learner.problem.reserve(self.run)
        self._checked: Floats | None = None
        self._advance()

    def _advance(self) -> bool:
        has_grown = self._learner.advance(self._allowed - self._reserve - self.run.evaluations)
        self._checked = None if has_grown else self._checked
        return has_grown

    def checked_error(self) -> Floats:
        """Return the present fit's error on fresh samples and in the tails."""
        if self._checked is None:
            learner, run = self._learner, self.run
            wanted = max(learner.samples // FIT.samples_a_check, FIT.least_checked)
            in_tails = learner.problem.tail_error(run, learner.fit)
            count = int(max(min(wanted, self._allowed - run.evaluations, run.limits.in_time), 2))
            self._checked = np.maximum(learner.held_out_error(count), in_tails)
        return self._checked

    def assess(self) -> Assessment:
        learner = self._learner
        error = FIT.margin * learner.error if self._checked is None else self._checked
        return Assessment.of_error(np.sqrt(learner.fit.variance), error)

    def _tolerance(self, now: Assessment) -> Floats:
        learner = self._learner
        round_off = FIT.round_off_margin * learner.error if learner.is_exact else 0
        return np.maximum(learner.problem.tolerance(self.run, learner.fit), round_off)

    def _record(self, now: Assessment) -> None:
        return None

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        if is_done and self._checked is None:
            yield Move(lambda: self.checked_error() is not None, is_required=True)
        left = self._allowed - self.run.evaluations
        can_be_checked = self._checked is None or left >= 2 + self._allowed // FIT.check_one_in
        if can_be_checked and not _is_out_of_work(self._learner, self.run):
            yield Move(self._advance, latest_start=LEARNING_SHARE)


class _ControlFit(Estimator):
    """A fit that grows until what it leaves needs no more samples than it has had itself."""

    def __init__(self, learner: Learner, allowed: int) -> None:
        self.run, self._learner, self._allowed = learner.run, learner, allowed
        self._advance()

    def _advance(self) -> bool:
        return self._learner.advance(self._allowed - self.run.evaluations)

    def assess(self) -> Assessment:
        learner = self._learner
        stderr = learner.error / math.sqrt(max(learner.samples, FIRST_BATCH))
        return Assessment.of_error(learner.fit.mean, FIT.errors_a_half_width * stderr)

    def _record(self, now: Assessment) -> None:
        return None

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        if not (self._learner.is_exact or _is_out_of_work(self._learner, self.run)):
            yield Move(self._advance, latest_start=FIT.share_of_time)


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
