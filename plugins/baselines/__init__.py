"""The methods that the others are measured against."""

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.baselines.least_squares import PlainLeastSquares
from quietmc.plugins.baselines.mlmc import Multilevel
from quietmc.plugins.baselines.plain import Plain
from quietmc.plugins.baselines.sobol import Sobol


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Plain, PlainLeastSquares, Sobol, Multilevel]
