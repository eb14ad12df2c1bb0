"""Greedy reduced bases as control variates.

Blel, Ehrlacher and Lelièvre, "Influence of sampling on the convergence rates of greedy algorithms
for parameter-dependent random variables". Equation and section numbers in this package are theirs.
"""

from typing import TYPE_CHECKING

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.greedy.auto import Auto
from quietmc.plugins.greedy.published import Heuristic, Ideal, Scheduled, StrongHeuristic

if TYPE_CHECKING:
    import click


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Auto, Heuristic, StrongHeuristic, Ideal, Scheduled]


@hookimpl
def quietmc_commands() -> list["click.Command"]:
    """Register ``quietmc reproduce greedy``."""
    from quietmc.plugins.greedy.reproduce import command

    return [command]
