"""The laws of inputs, and the bases that are orthonormal under them."""

from quietmc._laws.distribution import Coordinate, Distribution
from quietmc._laws.intake import as_distribution
from quietmc._laws.orthonormal import Expansion, Orthonormal, require_orthonormal
from quietmc._laws.tabulated import Discrete, Tabulated, lattice_atoms
from quietmc._laws.tail_weights import tail_weighted, weighting_centre

__all__ = [
    "Coordinate",
    "Discrete",
    "Distribution",
    "Expansion",
    "Orthonormal",
    "Tabulated",
    "as_distribution",
    "lattice_atoms",
    "require_orthonormal",
    "tail_weighted",
    "weighting_centre",
]
