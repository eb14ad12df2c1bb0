"""What an algorithm for `parametric` gets and returns."""

from quietmc._families.family import Family
from quietmc._families.model import ReducedBasis
from quietmc._families.reduction import Reduction, orthonormal_rows, spread_beyond
from quietmc._families.weights import QuadratureWeights, SnapshotFactorisation

__all__ = [
    "Family",
    "QuadratureWeights",
    "ReducedBasis",
    "Reduction",
    "SnapshotFactorisation",
    "orthonormal_rows",
    "spread_beyond",
]
