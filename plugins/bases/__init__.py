"""Families of functions to regress on."""

from quietmc.kit import Basis, hookimpl
from quietmc.plugins.bases.piecewise import PiecewisePolynomial
from quietmc.plugins.bases.polynomial import Polynomial


@hookimpl
def quietmc_bases() -> list[type[Basis]]:
    """Register the bases."""
    return [Polynomial, PiecewisePolynomial]
