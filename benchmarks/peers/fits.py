"""Polynomial least squares in blocked NumPy, and in OpenTURNS."""

import itertools
from typing import Any

import numpy as np
from scipy.linalg import blas, cho_factor, cho_solve

_BLOCK = 2048


def _design(x: np.ndarray, degree: int) -> np.ndarray:
    """Return a row for each product of Legendre polynomials, at one multiplication each."""
    families = np.polynomial.legendre.legvander(x.T, degree).transpose(0, 2, 1).copy()
    rows, levels = families[0], np.arange(degree + 1)
    for family in families[1:]:
        counts = [int(np.sum(levels <= degree - k)) for k in range(degree + 1)]
        rows, grown = rows[np.argsort(levels, kind="stable")], np.empty((sum(counts), len(x)))
        for k, (start, end) in enumerate(itertools.pairwise(np.cumsum([0, *counts]))):
            np.multiply(rows[: end - start], family[k], out=grown[start:end])
        rows, levels = (
            grown,
            np.concatenate([np.sort(levels)[:count] + k for k, count in enumerate(counts)]),
        )
    return rows


def numpy_fit(x: np.ndarray, y: np.ndarray, degree: int) -> np.ndarray:
    """Return the first hundred fitted values, from normal equations summed by dsyrk."""
    size = len(_design(x[:1], degree))
    gram, moments = np.zeros((size, size), order="F"), np.zeros(size)
    for start in range(0, len(x), _BLOCK):
        rows = _design(x[start : start + _BLOCK], degree)
        blas.dsyrk(1.0, rows.T, 1.0, gram, trans=1, overwrite_c=True)
        moments += blas.dgemv(1.0, rows.T, y[start : start + _BLOCK], trans=1)
    return cho_solve(cho_factor(gram), moments) @ _design(x[:100], degree)


def openturns_fit(x: np.ndarray, y: np.ndarray, degree: int) -> Any:
    """Return the polynomial chaos metamodel, by Cholesky's method, which is its fastest."""
    import openturns as ot

    law = ot.JointDistribution([ot.Uniform(-1, 1)] * x.shape[1])
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * x.shape[1])
    size = basis.getEnumerateFunction().getBasisSizeFromTotalDegree(degree)
    algorithm = ot.LeastSquaresExpansion(
        ot.Sample(x), ot.Sample(y[:, np.newaxis]), law, basis, size, "Cholesky"
    )
    algorithm.run()
    return algorithm.getResult().getMetaModel()
