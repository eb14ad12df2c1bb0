"""Polynomials of a given total degree."""

from collections.abc import Sequence
from dataclasses import dataclass

from quietmc.kit import (
    INDEX_SETS,
    Basis,
    Expr,
    Features,
    Floats,
    fn,
    require_choice,
    require_integer,
)


@dataclass(frozen=True)
class Polynomial(Basis):
    """All polynomials up to a total degree.

    They are computed as Chebyshev's on the box of the data, so shifting or scaling a variable
    costs no accuracy. Outside the data they carry on as polynomials.

    Parameters
    ----------
    degree : int, default 3
    indices : {"total-degree", "tensor", "hyperbolic-cross"}
        What the degree bounds, as for the orthonormal bases.
    """

    name = "polynomial"
    degree: int = 3
    indices: str = "total-degree"

    def __post_init__(self) -> None:
        self.keep(degree=require_integer("degree", self.degree, at_least=0, at_most=1000))
        require_choice("indices", self.indices, INDEX_SETS)

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the polynomials, scaled to the sample."""
        indices = INDEX_SETS[self.indices](self.degree, [self.degree] * len(variables))
        ends = zip(sample.min(axis=1).tolist(), sample.max(axis=1).tolist(), strict=True)
        scaled = [
            (x - (low + high) / 2) * (2 / (high - low) if high > low else 0)
            for x, (low, high) in zip(variables, ends, strict=True)
        ]
        return Features.products([fn.chebyshev(x, self.degree) for x in scaled], indices)
