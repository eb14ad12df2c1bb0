"""Importance sampling, by a proposal that is learned for a rare outcome or a peak."""

from quietmc.kit import Technique, hookimpl
from quietmc.plugins.importance.means import Importance


@hookimpl
def quietmc_techniques() -> list[type[Technique]]:
    """Register the techniques."""
    return [Importance]
