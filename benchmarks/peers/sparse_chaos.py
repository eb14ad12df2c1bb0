"""OpenTURNS' sparse polynomial chaos: least angle regression, with corrected leave-one-out."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_CANDIDATES, _MOST_DEGREE = 600, 20


def _marginal(law: Any) -> tuple[Any, Callable[[np.ndarray], np.ndarray]]:
    """Return a law that OpenTURNS has polynomials for, and the map to it."""
    import openturns as ot
    from scipy.special import ndtri

    name = getattr(getattr(law, "dist", None), "name", "")
    if name in ("norm", "lognorm", "gumbel_r"):
        return ot.Normal(), lambda x: ndtri(law.cdf(x))
    return ot.Uniform(0, 1), law.cdf


def fit(
    x: np.ndarray, y: np.ndarray, laws: list[Any], *, hyperbolic: bool = True
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the best by leave-one-out of the fits on each total degree, and on hyperbolic sets."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    marginals, maps = zip(*map(_marginal, laws), strict=True)

    def standard(points: np.ndarray) -> Any:
        return ot.Sample(np.column_stack([own(a) for own, a in zip(maps, points.T, strict=True)]))

    families = [ot.StandardDistributionPolynomialFactory(own) for own in marginals]
    joint, results = ot.JointDistribution(list(marginals)), []
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    whole = ot.OrthogonalProductPolynomialFactory(families)
    sizes = [math.comb(len(laws) + degree, degree) for degree in range(1, _MOST_DEGREE + 1)]
    candidates = [(whole, size) for size in sizes if size <= _MOST_CANDIDATES]
    if hyperbolic:
        order = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 0.5)
        thin = ot.OrthogonalProductPolynomialFactory(families, order)
        candidates += [(thin, _MOST_CANDIDATES // share) for share in (6, 2, 1)]
    for basis, size in candidates:
        algorithm = ot.FunctionalChaosAlgorithm(
            standard(x),
            ot.Sample(y[:, np.newaxis]),
            joint,
            ot.FixedStrategy(basis, size),
            ot.LeastSquaresStrategy(selection),
        )
        algorithm.run()
        results.append(algorithm.getResult())
    best = min(results, key=lambda own: min(own.getErrorHistory())).getMetaModel()
    return lambda points: np.asarray(best(standard(points)))[:, 0]
