"""`regress`."""

from typing import Any

from quietmc._engine.basis import Basis, as_basis
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm, solved
from quietmc._regression.observations import Observations
from quietmc._regression.regression import Regression
from quietmc._sampling.run import Run


def regress(
    x: Any,
    y: Any,
    *,
    basis: Basis | Named | None = None,
    controls: Any = None,
    weights: Any = None,
    algorithm: AlgorithmChoice = "auto",
    workers: int | None = None,
    max_seconds: float | None = None,
    progress: Any = None,
) -> Regression:
    """Fit E[y | x] by least squares, with controls that take the noise out of y.

    Parameters
    ----------
    x, y : array_like of shape (n,) or (n, k), data frame or dict of columns
    basis : str or `basis`, optional
        By default "auto" chooses one, and the other algorithms take cubic polynomials.
    controls : array_like of shape (n, K), or data frame, optional
        Values whose mean given x is zero, such as those from `controls`.
    weights : array_like of shape (n,), optional
    algorithm : str or `algorithm`, default "auto"
    workers : int, optional
        Threads. The fit does not depend on it.
    max_seconds, progress : optional
        The run options of those names. The others have no meaning for rows that exist already.

    Returns
    -------
    Regression

    Examples
    --------
    >>> w1, w2 = np.random.default_rng(1).standard_normal((2, 2000)).cumsum(axis=0)
    >>> hats = qm.controls("brownian-hats", count=11, start=1, end=2)
    >>> m = qm.regress(w1, np.exp(-w2**2 / 2), controls=hats(w1, w2))
    >>> round(float(m(0.0)), 2), m.variance_reduction > 100
    (0.71, True)
    """
    method = as_algorithm(algorithm, "regress")
    problem = Observations(x, y, controls, weights, None if basis is None else as_basis(basis))
    with Run(
        method.name, workers=workers, max_seconds=max_seconds, progress=progress, rng=0
    ) as run:
        return solved(method, "regress", Regression, problem, run)
