"""Preliminary control variates: conditional expectations from few simulations.

Ben Zineb and Gobet, "Preliminary control variates to improve empirical regression methods".
Section numbers and the letters of the examples in this package are theirs.
"""

from typing import TYPE_CHECKING

from quietmc.kit import Algorithm, Controls, hookimpl
from quietmc.plugins.pcv.algorithms import Joint, Plain, TwoSteps
from quietmc.plugins.pcv.auto import Auto
from quietmc.plugins.pcv.diffusions import Generator, PolynomialProcess
from quietmc.plugins.pcv.families import BrownianHats, BrownianIndicators, Charlier, Hermite

if TYPE_CHECKING:
    import click


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Auto, TwoSteps, Joint, Plain]


@hookimpl
def quietmc_controls() -> list[type[Controls]]:
    """Register the control families."""
    return [BrownianIndicators, BrownianHats, Hermite, Charlier, PolynomialProcess, Generator]


@hookimpl
def quietmc_commands() -> list["click.Command"]:
    """Register ``quietmc reproduce pcv``."""
    from quietmc.plugins.pcv.reproduce import command

    return [command]
