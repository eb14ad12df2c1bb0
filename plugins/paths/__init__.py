"""How the noise of paths is laid out: over Sobol dimensions, and over step sizes."""

from quietmc.kit import Technique, hookimpl
from quietmc.plugins.paths.coupling import Coupling
from quietmc.plugins.paths.ordering import NoiseOrder


@hookimpl
def quietmc_techniques() -> list[type[Technique]]:
    """Register the techniques."""
    return [NoiseOrder, Coupling]
