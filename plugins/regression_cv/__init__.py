"""Regression control variates for diffusions.

Belomestny, Häfner, Nagapetyan and Urusov, "Higher order variance reduction for discretised
diffusions via regression". Equation numbers in this package are theirs.
"""

from typing import TYPE_CHECKING

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.regression_cv.direct import Direct
from quietmc.plugins.regression_cv.hermite import Hermite
from quietmc.plugins.regression_cv.towering import Towering

if TYPE_CHECKING:
    import click


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Towering, Direct, Hermite]


@hookimpl
def quietmc_commands() -> list["click.Command"]:
    """Register ``quietmc reproduce regression-cv``."""
    from quietmc.plugins.regression_cv.reproduce import command

    return [command]
