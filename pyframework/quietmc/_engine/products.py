"""Products of tabulated factors, and regression on them with a normal prior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from quietmc import _core
from quietmc._base.types import Floats, Integers


class Posterior(NamedTuple):
    """What some rows say under one prior. K is the covariance of a target under that prior.

    Attributes
    ----------
    projections : ndarray, shape (targets, size)
        ψᵀK⁻¹y for each term ψ. Times its prior variance, it is the mean of its coefficient.
    norms : ndarray, shape (size,)
        ψᵀK⁻¹ψ. Times the prior variance, it is the share of that variance which the rows remove.
    duals : ndarray, shape (targets, rows)
        K⁻¹y, which is the residual over the noise.
    trace : float
        That of K⁻¹.
    noise : float
        The variance that was used. It is raised if round-off requires that.

    Examples
    --------
    >>> Products(np.ones((1, 3)), np.array([[0]])).regression(np.ones((1, 3)))(np.ones(1), 1).noise
    1.0
    """

    projections: Floats
    norms: Floats
    duals: Floats
    trace: float
    noise: float


class Products:
    """Functions at a few rows, each a product of factors. There may be more of them than rows.

    `Features` serves samples too many to hold. This holds a table, and compiles nothing.

    Parameters
    ----------
    factors : ndarray, shape (factors, rows)
    terms : ndarray of int, shape (size, width)
        The numbers of each function's factors, padded with -1.

    Examples
    --------
    >>> line = Products(np.array([[0.0, 1, 2]]), np.array([[-1], [0]]))  # 1 and x
    >>> fit = line.regression(np.array([[1.0, 3, 5]]))(np.ones(2), 1e-9)
    >>> line.sums(fit.projections).round(6)
    array([[1., 3., 5.]])
    """

    def __init__(self, factors: Floats, terms: Integers) -> None:
        self._arrays = np.ascontiguousarray(factors, np.float64), np.asarray(terms, np.int64)

    def sums(self, coefficients: Floats) -> Floats:
        """Return the sums of the functions times their coefficients, with shape (sums, rows).

        Parameters
        ----------
        coefficients : ndarray, shape (sums, size)
        """
        return _core.sums(*self._arrays, coefficients)

    def explained(self, residuals: Floats) -> Floats:
        """Return for each function the most of any residual's sum of squares that it explains.

        Parameters
        ----------
        residuals : ndarray, shape (residuals, rows)
        """
        return _core.explained(*self._arrays, residuals)

    def regression(self, targets: Floats) -> Callable[[Floats, float], Posterior]:
        """Return a function from the prior variances and that of the noise to a `Posterior`.

        Parameters
        ----------
        targets : ndarray, shape (targets, rows)
        """
        prepared = _core.Bayes(*self._arrays, targets)

        def posterior(variances: Floats, noise: float) -> Posterior:
            projections, norms, duals, trace, noise = prepared.posterior(variances.tolist(), noise)
            if duals is None:
                duals = (targets - self.sums(variances * projections)) / noise
            return Posterior(projections, norms, duals, trace, noise)

        return posterior
