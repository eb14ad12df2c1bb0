"""Chances, quantiles and shortfall, each from the means of functions of the outputs."""

from quietmc.kit import hookimpl
from quietmc.kit._internal import Solver
from quietmc.plugins.quantiles.chances import Chances
from quietmc.plugins.quantiles.nested import NestedQuantile
from quietmc.plugins.quantiles.quantiles import QuantileSolver


@hookimpl
def quietmc_solvers() -> list[type[Solver]]:
    """Register the solvers."""
    return [Chances, QuantileSolver, NestedQuantile]
