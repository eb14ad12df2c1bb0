"""Polynomials of a given total degree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from quietmc.kit import (
    Basis,
    Expr,
    Features,
    Floats,
    Integers,
    Operand,
    require_basis_size,
    require_integer,
    total_degree,
)


@dataclass(frozen=True)
class Polynomial(Basis):
    """All polynomials up to a total degree.

    They are computed as Chebyshev's on the box of the data, so shifting or scaling a variable
    costs no accuracy. Outside the data they carry on as polynomials.

    Parameters
    ----------
    degree : int, default 3
    """

    name = "polynomial"
    degree: int = 3

    def __post_init__(self) -> None:
        self.keep(degree=require_integer("degree", self.degree, at_least=0, at_most=1000))

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the polynomials, scaled to the sample."""
        indices = polynomial_indices(self.degree, len(variables))
        ends = zip(sample.min(axis=1).tolist(), sample.max(axis=1).tolist(), strict=True)
        scaled = [
            (x - (low + high) / 2) * (2 / (high - low) if high > low else 0)
            for x, (low, high) in zip(variables, ends, strict=True)
        ]
        return Features.products([chebyshev(x, self.degree) for x in scaled], indices)


def polynomial_indices(degree: int, variables: int) -> Integers:
    """Return the multi-indices up to a total degree, unless there are too many."""
    require_basis_size(math.comb(degree + variables, variables))
    return total_degree(degree, [degree] * variables)


def chebyshev(x: Expr, degree: int) -> list[Operand]:
    """Return Chebyshev's polynomials of the first kind, up to a degree."""
    family: list[Operand] = [1.0, x]
    while len(family) <= degree:
        family.append(2 * x * family[-1] - family[-2])
    return family[: degree + 1]
