"""Surrogates of a function of inputs, for their own sake and as control variates."""

from quietmc.kit import Algorithm, Technique, hookimpl
from quietmc.plugins.fits.auto import AutoFit
from quietmc.plugins.fits.least_squares import AdaptiveLeastSquares
from quietmc.plugins.fits.sparse import Sparse
from quietmc.plugins.fits.technique import FittedControl


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [AutoFit, AdaptiveLeastSquares, Sparse]


@hookimpl
def quietmc_techniques() -> list[type[Technique]]:
    """Register the techniques."""
    return [FittedControl]
