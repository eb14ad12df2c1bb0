"""Time-stepping schemes, derived from an SDE's coefficients."""

from quietmc.kit import Scheme, hookimpl
from quietmc.plugins.schemes.bessel import Bessel
from quietmc.plugins.schemes.euler import Euler, WeakEuler
from quietmc.plugins.schemes.exact import Exact
from quietmc.plugins.schemes.logarithms import (
    LogEuler,
    LogQuadraticExponential,
    LogSquareRoot,
    LogTaylor2,
)
from quietmc.plugins.schemes.milstein import Milstein
from quietmc.plugins.schemes.square_root import QuadraticExponential, SquareRoot
from quietmc.plugins.schemes.taylor2 import Taylor2, WeakTaylor2


@hookimpl
def quietmc_schemes() -> list[type[Scheme]]:
    """Register the schemes. Of two with one rank, the first is the default."""
    return [
        *(Exact, Bessel),
        *(LogSquareRoot, LogQuadraticExponential, LogTaylor2, LogEuler),
        *(SquareRoot, QuadraticExponential, Taylor2, WeakTaylor2, Milstein, Euler, WeakEuler),
    ]
