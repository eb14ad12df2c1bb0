"""Derivatives of a mean, and of the value of a policy for stopping."""

from quietmc.kit import hookimpl
from quietmc.kit._internal import Solver
from quietmc.plugins.derivatives.policies import PolicyDerivatives
from quietmc.plugins.derivatives.solver import Derivatives


@hookimpl
def quietmc_solvers() -> list[type[Solver]]:
    """Register the solvers."""
    return [Derivatives, PolicyDerivatives]
