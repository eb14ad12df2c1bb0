"""Early exercise: policies by regression or on a grid, and dual bounds on what they miss."""

from quietmc.kit import Algorithm, hookimpl
from quietmc.plugins.stopping.auto import Auto
from quietmc.plugins.stopping.regression import LongstaffSchwartz, WithControls


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithms."""
    return [Auto, LongstaffSchwartz, WithControls]
