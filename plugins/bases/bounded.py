"""Orthonormal families that are bounded whatever the law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Coordinate,
    Distribution,
    Expr,
    Floats,
    Integers,
    Operand,
    Orthonormal,
    as_distribution,
    fn,
    require_basis_size,
    require_integer,
    require_number,
    tensor,
)

_RANKS = np.array([0.001, 0.1, 0.3, 0.6, 0.8, 0.999])


def standardised(x: Coordinate, reference: Distribution) -> Expr:
    """Return the variable of the reference law that has the same rank.

    Between laws of one shape that is a straight line, which also holds outside their support.
    """
    if x.law == reference:
        return x.value
    quantiles, other = x.law.quantiles(_RANKS), reference.quantiles(_RANKS)
    slope = float(np.ptp(other) / (np.ptp(quantiles) or 1))
    if np.abs(slope * (quantiles - quantiles[2]) - (other - other[2])).max() < 1e-13 * np.ptp(
        other
    ):
        return (x.value - float(quantiles[2])) * slope + float(other[2])
    return reference.quantile(x.rank)


@dataclass(frozen=True)
class Cosine(Orthonormal):
    """√2 cos(kπF(y)), where F is the distribution function. It converges slowly."""

    name = "cosine"

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return the cosines, by Chebyshev's recurrence."""
        waves = fn.chebyshev(fn.cos(math.pi * x.rank), degree)
        return [1.0, *(math.sqrt(2) * wave for wave in waves[1:])]

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return 1, and then √2."""
        return np.append(1.0, np.full(degree, math.sqrt(2)))


@dataclass(frozen=True)
class DampedHermite(Orthonormal):
    """√s h_k(sy) exp(-(s² - 1) y² / 4), for the normal law.

    The first is not constant, and the bounds grow exponentially.

    Parameters
    ----------
    scale : float, default 2
        The s above, greater than 1.
    """

    name = "damped-hermite"
    scale: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(scale=require_number("scale", self.scale, above=1))

    @property
    def reference(self) -> Distribution:
        """The law that the family is orthonormal under."""
        return as_distribution("normal(0, 1)")

    def exponent(self, y: Expr) -> Expr:
        """Return the logarithm of the damping."""
        return -(self.scale**2 - 1) / 4 * (y * y)

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return the damped polynomials."""
        y = standardised(x, self.reference)
        damping = math.sqrt(self.scale) * fn.exp(self.exponent(y))
        return [damping * p for p in self.reference.polynomials(self.scale * y, degree)]

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return the largest sizes over all the values that can be drawn."""
        sizes: Floats = 1.001 * np.abs(self.tabulate(self.reference, degree)[0]).max(axis=1)
        return sizes

    def means(self, law: Distribution, degree: int) -> Floats:
        """Return the means, by quadrature."""
        values, weights = self.tabulate(self.reference, degree)
        return values @ weights

    def most_degree(self, law: Distribution) -> int:
        """Return the last degree that the quadrature resolves."""
        return 60


@dataclass(frozen=True)
class DampedLaguerre(DampedHermite):
    """√s L_k(sy) exp(-(s - 1) y / 2), for the exponential law."""

    name = "damped-laguerre"

    @property
    def reference(self) -> Distribution:
        """The law that the family is orthonormal under."""
        return as_distribution("exponential(1)")

    def exponent(self, y: Expr) -> Expr:
        """Return the logarithm of the damping."""
        return -(self.scale - 1) / 2 * y


@dataclass(frozen=True)
class LocalPolynomial(Orthonormal):
    """Legendre's polynomials in the rank, on each of some equally likely cells.

    Parameters
    ----------
    degree : int, default 1
        The total degree on each cell.
    cells : int, default 4
        Along each input. Function k of an input has degree k // cells, on cell k % cells.
    """

    name = "local-polynomial"
    degree: int | None = 1
    cells: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(cells=require_integer("cells", self.cells, at_most=1000))
        if self.degree is None or self.indices == "adaptive":
            raise InputError("'local-polynomial' is not adaptive. Give it a degree.")

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return each polynomial times the indicator of each cell."""
        position = self.cells * x.rank
        cell = fn.minimum(fn.floor(position), self.cells - 1)
        local = as_distribution("uniform(0, 1)").polynomials(position - cell, degree // self.cells)
        return [
            fn.where(
                fn.equal(cell, k % self.cells), math.sqrt(self.cells) * local[k // self.cells], 0
            )
            for k in range(degree + 1)
        ]

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return Legendre's bounds, raised for the size of a cell."""
        return np.sqrt(self.cells * (2 * (np.arange(degree + 1) // self.cells) + 1.0))

    def means(self, law: Distribution, degree: int) -> Floats:
        """Return the means, which only the indicators have."""
        return (np.arange(degree + 1) < self.cells) / math.sqrt(self.cells)

    def index_set(
        self, laws: Sequence[Distribution], degree: int, default: str = "total-degree"
    ) -> Integers:
        """Return every cell with each multi-index up to the degree."""
        degrees = super().index_set(laws, degree, default)
        require_basis_size(len(degrees) * self.cells ** len(laws))
        cells = tensor(self.cells - 1, [self.cells] * len(laws))
        return (self.cells * degrees[:, np.newaxis] + cells).reshape(-1, len(laws))
