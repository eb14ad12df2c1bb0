"""Families of functions to regress on."""

from quietmc.kit import Basis, hookimpl
from quietmc.plugins.bases.bounded import Cosine, DampedHermite, DampedLaguerre, LocalPolynomial
from quietmc.plugins.bases.classical import (
    Chebyshev,
    Hermite,
    Jacobi,
    Laguerre,
    Legendre,
    Logarithmic,
    Natural,
)
from quietmc.plugins.bases.functions import Functions
from quietmc.plugins.bases.piecewise import PiecewisePolynomial
from quietmc.plugins.bases.polynomial import Polynomial
from quietmc.plugins.bases.splines import BSplines, Cells, Hats


@hookimpl
def quietmc_bases() -> list[type[Basis]]:
    """Register the bases."""
    return [
        *(Polynomial, PiecewisePolynomial, Hats, BSplines, Cells, Functions),
        *(Natural, Chebyshev, Legendre, Jacobi, Hermite, Laguerre, Logarithmic),
        *(Cosine, DampedHermite, DampedLaguerre, LocalPolynomial),
    ]
