"""SALT: control variates for integrals, by sequential projection.

Gobet and Surana, "A new sequential algorithm for L2-approximation and application to
Monte-Carlo integration". Equation and section numbers in this package are theirs.
"""

from typing import TYPE_CHECKING

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.salt.salt import Salt

if TYPE_CHECKING:
    import click


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithm."""
    return [Salt]


@hookimpl
def quietmc_commands() -> list["click.Command"]:
    """Register ``quietmc reproduce salt``."""
    from quietmc.plugins.salt.reproduce import command

    return [command]
