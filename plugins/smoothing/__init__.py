"""Smoothing: one direction of the noise is integrated out, across the kinks and jumps."""

from quietmc.kit import Technique, hookimpl
from quietmc.plugins.smoothing.technique import Smoothing


@hookimpl
def quietmc_techniques() -> list[type[Technique]]:
    """Register the techniques."""
    return [Smoothing]
