"""The default algorithm for `expect` and `sensitivities`."""

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.auto_expect.auto import Auto


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithm."""
    return [Auto]
