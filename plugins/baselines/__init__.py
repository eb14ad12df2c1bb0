"""The methods that the others are measured against."""

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.baselines.plain import Plain


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Plain]
