"""The default for surrogates."""

from dataclasses import dataclass

import numpy as np

from quietmc.kit import (
    Algorithm,
    Experiment,
    Integral,
    Run,
    Surrogate,
)
from quietmc.plugins.fits.coordinates import has_unlike_coordinates
from quietmc.plugins.fits.least_squares import AdaptiveLeastSquares
from quietmc.plugins.fits.sparse import Sparse
from quietmc.plugins.fits.tuning import FEW


@dataclass(frozen=True)
class AutoFit(Algorithm):
    """The sparse fit on few runs, and adaptive least squares on many.

    Parameters
    ----------
    smoothing, importance : bool, default True
        They are for means, and change nothing in a surrogate.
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
