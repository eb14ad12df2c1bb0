"""Polynomials on each cube of a partition."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc.kit import (
    Basis,
    Expr,
    Features,
    Floats,
    as_expr,
    fn,
    require_integer,
    require_number,
    require_room,
    total_degree,
)


@dataclass(frozen=True)
class PiecewisePolynomial(Basis):
    """Separate polynomials on each of the equal cubes of a box.

    Section 4.2 of Belomestny, Häfner, Nagapetyan and Urusov. Each cube is a small regression
    of its own, so a fit costs little more than one polynomial's.

    Parameters
    ----------
    degree : int, default 1
        The total degree on each cube.
    cells : int, optional
        The number of cubes along each variable: 4, unless an algorithm chooses.
    radius : float, optional
        The box is [-radius, radius] in each variable, and the functions are zero outside it,
        as in the paper. By default it is the box of the data, and a point outside gets the
        value at the nearest point inside.
    """

    name = "piecewise-polynomial"
    degree: int = 1
    cells: int | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        self.keep(degree=require_integer("degree", self.degree, at_least=0, at_most=100))
        if self.cells is not None:
            self.keep(cells=require_integer("cells", self.cells))
        if self.radius is not None:
            self.keep(radius=require_number("radius", self.radius, above=0))

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        """Return the polynomials in coordinates local to each cube."""
        count, indices = self.cells or 4, total_degree(self.degree, [self.degree] * len(variables))
        require_room("The cubes", count ** len(variables), "Use fewer cells.")
        families, cell = [], as_expr(0)
        for x, values in zip(variables, sample, strict=True):
            low, high = (-self.radius, self.radius) if self.radius else (values.min(), values.max())
            position = fn.clip((x - low) * (count / (high - low) if high > low else 0), 0, count)
            number = fn.minimum(fn.floor(position), count - 1)
            families.append(fn.chebyshev(2 * (position - number) - 1, self.degree))
            cell = cell * count + number
        if self.radius:
            families.append([fn.maximum(*map(abs, variables)) <= self.radius])
            indices = np.pad(indices, ((0, 0), (0, 1)))
        return Features.products(families, indices, cell=cell, cells=count ** len(variables))
