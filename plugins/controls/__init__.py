"""Control variates: those that users give, and those that are learned for paths."""

from quietmc.kit import Technique, hookimpl
from quietmc.kit._internal import Solver
from quietmc.plugins.controls.given import GivenControls
from quietmc.plugins.controls.learned import LearnedControl


@hookimpl
def quietmc_techniques() -> list[type[Technique]]:
    """Register the techniques."""
    return [LearnedControl]


@hookimpl
def quietmc_solvers() -> list[type[Solver]]:
    """Register the solvers."""
    return [GivenControls]
