"""A surrogate by ordinary least squares."""

from dataclasses import dataclass

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Algorithm,
    Basis,
    Integral,
    LeastSquares,
    Named,
    Run,
    Surrogate,
    as_basis,
    require_orthonormal,
    variable,
)

#: With no budget it takes this many samples, which is dozens for each of its functions.
_DEFAULT_BUDGET = 2**16
#: The default degree is lowered until there are this many samples for each function, and until
#: there are so few functions that the fit takes seconds.
_SAMPLES_A_FUNCTION, _MOST_FUNCTIONS = 4, 2000
#: About the work of storing a sample and fitting a hundred functions to it.
_FIT_WORK = 2000


@dataclass(frozen=True)
class PlainLeastSquares(Algorithm):
    """Ordinary least squares on independent samples of the inputs.

    Parameters
    ----------
    basis : str or basis, default "orthonormal"
        Its `degree` defaults to 3, or less if the budget is short.
    """

    name = "plain"

    basis: Basis | Named = "orthonormal"

    def __post_init__(self) -> None:
        self.keep(basis=require_orthonormal(as_basis(self.basis)))

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Fit on nine tenths of the budget, and measure the error on the rest."""
        basis = require_orthonormal(as_basis(self.basis))
        planned = run.limits.planned(problem.program().cost + _FIT_WORK)
        total = min(planned, run.budget or _DEFAULT_BUDGET)
        held_out = max(total // 10, 2)
        for degree in (3, 2, 1, 0) if basis.degree is None else (basis.degree,):
            indices = basis.index_set(problem.laws, degree)
            if len(indices) <= min(total // _SAMPLES_A_FUNCTION, _MOST_FUNCTIONS):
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
