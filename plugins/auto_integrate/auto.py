"""The default for integrals: learn while that pays, and otherwise use Sobol points alone."""

import contextlib
from dataclasses import dataclass

import numpy as np

from quietmc import Estimate
from quietmc.kit import (
    Algorithm,
    Experiment,
    Integral,
    NotFiniteError,
    Run,
    Surrogate,
    importance_sampled,
)
from quietmc.plugins.auto_integrate.coordinates import has_unlike_coordinates
from quietmc.plugins.auto_integrate.least_squares import AdaptiveLeastSquares
from quietmc.plugins.auto_integrate.race import BudgetRace, ToleranceRace, in_order
from quietmc.plugins.auto_integrate.rules import FEW, FIT, RACE
from quietmc.plugins.auto_integrate.sparse import Sparse


@dataclass(frozen=True)
class Auto(Algorithm):
    """Learn a surrogate while that pays, and average what it leaves on Sobol points.

    Parameters
    ----------
    smoothing : bool, default True
        Whether `integrate` first takes the mean along one line, across the kinks and jumps of f.
    importance : bool, default True
        Whether it learns an importance sampler where its pilot shows a peak or a rare outcome.
    """

    name = "auto"

    smoothing: bool = True
    importance: bool = True

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Fit few runs by the sparse fit, and many by adaptive least squares."""
        if run.resumes_first_release:
            return AdaptiveLeastSquares().approximate(problem, run)
        sparse, experiment = Sparse(), problem.experiment(run)
        allowed = min(run.limits.total, run.limits.in_time)
        most = FEW.most_for_surrogate
        if allowed <= (
            most if problem.is_black_box else min(most, FEW.an_input * len(problem.laws))
        ):
            return experiment.surrogate(
                *sparse.grown(experiment, run, int(max(allowed, FEW.least)))
            )
        if not experiment.native and experiment.extend(FEW.least) and experiment.repeat(1):
            # Least squares would fit the noise of a random simulator.
            return sparse.approximate_runs(experiment, run)
        if problem.is_black_box and run.has_tolerance:
            fit, error, held_out = sparse.grown(experiment, run, FEW.most_for_tolerance)
            if np.all(error <= problem.tolerance(run, fit)) or not run.limits.may_learn:
                return experiment.surrogate(fit, error, held_out)
            basis = fit.basis
        elif any(map(has_unlike_coordinates, dict.fromkeys(problem.laws))):
            basis = sparse.basis_for(experiment, run, FEW.pilot)
        else:
            return AdaptiveLeastSquares().approximate(problem, run)
        return AdaptiveLeastSquares(basis).approximate(problem, run)

    def approximate_runs(self, experiment: Experiment, run: Run) -> Surrogate:
        """Take the sparse fit."""
        return Sparse().approximate_runs(experiment, run)

    def integrate_runs(self, experiment: Experiment, run: Run) -> Estimate:
        """Cross-fit the sparse fit."""
        return Sparse().integrate_runs(experiment, run)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Cross-fit few runs. With many, race a growing fit against plain Sobol points."""
        if _is_cross_fitted(problem, run):
            return Sparse().integrate(problem, run)
        rare = problem if self.importance else None
        if self.smoothing and (smooth := problem.smoothed(run)):
            # A model of f may go where f itself does not.
            with contextlib.suppress(NotFiniteError):
                first, second = in_order(smooth, problem, run)
                return _raced(first, run, second, rare)
        return _raced(problem, run, None, rare)


def _is_cross_fitted(problem: Integral, run: Run) -> bool:
    budget = run.fixed_budget or 0
    if run.resumes_first_release or budget < FEW.least_for_mean:
        return False
    if problem.is_black_box:
        return budget <= FEW.most_for_mean
    return budget <= FEW.most_if_cheap and len(problem.laws) >= FEW.least_inputs


def _raced(problem: Integral, run: Run, rival: Integral | None, rare: Integral | None) -> Estimate:
    """Race on a problem, unless its pilot calls for importance sampling of the `rare` one."""
    race = ToleranceRace(problem, run, rival) if run.has_tolerance else BudgetRace(problem, run)
    race.pilot()
    if rare and (found := importance_sampled(rare, run, race.plain)):
        return found
    problem, tally, size = race.winner()
    least = FIT.least_averaged if tally.program.native else RACE.least_samples
    if size:
        return problem.estimate(tally, least=least, control="least-squares", size=size)
    problem.check_tails(tally)
    return problem.estimate(tally, least=least, control="none")
