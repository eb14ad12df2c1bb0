"""The default algorithm for means, which takes the offers of all the techniques."""

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.auto.auto import Auto


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Auto]
