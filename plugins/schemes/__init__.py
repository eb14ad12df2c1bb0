"""Time-stepping schemes, derived from an SDE's coefficients."""

from quietmc.kit import Scheme, hookimpl
from quietmc.plugins.schemes.bessel import Bessel
from quietmc.plugins.schemes.euler import Euler, WeakEuler
from quietmc.plugins.schemes.milstein import Milstein
from quietmc.plugins.schemes.square_root import QuadraticExponential
from quietmc.plugins.schemes.taylor2 import Taylor2, WeakTaylor2


@hookimpl
def quietmc_schemes() -> list[type[Scheme]]:
    """Register the schemes."""
    return [Euler, WeakEuler, Milstein, Taylor2, WeakTaylor2, QuadraticExponential, Bessel]
