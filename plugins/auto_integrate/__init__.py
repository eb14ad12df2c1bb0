"""The default algorithm for `integrate` and `approximate`, and the least squares that it uses."""

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.auto_integrate.auto import Auto
from quietmc.plugins.auto_integrate.least_squares import AdaptiveLeastSquares
from quietmc.plugins.auto_integrate.sparse import Sparse


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Auto, AdaptiveLeastSquares, Sparse]
