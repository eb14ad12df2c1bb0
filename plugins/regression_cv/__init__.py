"""Regression control variates for diffusions.

Belomestny, Häfner, Nagapetyan and Urusov, "Higher order variance reduction for discretised
diffusions via regression". Equation numbers in this package are theirs.
"""

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.regression_cv.auto import Auto
from quietmc.plugins.regression_cv.direct import Direct
from quietmc.plugins.regression_cv.hermite import Hermite
from quietmc.plugins.regression_cv.towering import Towering


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Auto, Towering, Direct, Hermite]
