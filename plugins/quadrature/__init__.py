"""The short way with small smooth integrals."""

from quietmc.kit import Technique, hookimpl
from quietmc.plugins.quadrature.gauss import Quadrature


@hookimpl
def quietmc_techniques() -> list[type[Technique]]:
    """Register the technique."""
    return [Quadrature]
