"""Piecewise polynomials on the graph: the operation "interpolate".

An axis with n knots has n + 1 cells, since one lies beyond each end. A cell's polynomial is in the
distance from its lower knot, and the two outer cells are constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._graph.expr import ZERO, Expr, Operand, as_expr, node
from quietmc._graph.table import Table


class Pieces(NamedTuple):
    """A function of one to three numbers, or one of its derivatives."""

    #: Indexed by the cell along each axis, and then by the power along each.
    coefficients: Table
    knots: tuple[tuple[float, ...], ...]
    #: One more than the degree: 1, 2 or 4.
    order: int
    derivatives: tuple[int, ...]

    @classmethod
    def of(cls, part: Expr) -> Pieces:
        """Return the function that a node applies."""
        return cls(part.detail[0], *part.detail[1])

    @classmethod
    def steps(cls, knots: Sequence[Floats], values: Floats) -> Pieces:
        """Return the function that has one of the values in each cell."""
        coefficients = Table(values.reshape(values.shape + (1,) * len(knots)))
        return cls(
            coefficients,
            tuple(tuple(axis_knots.tolist()) for axis_knots in knots),
            1,
            (0,) * len(knots),
        )

    def at(self, point: Sequence[Operand]) -> Expr:
        """Return its value at a point."""
        return node("interpolate", tuple(map(as_expr, point)), (self.coefficients, self[1:]))

    def slope(self, axis: int, point: Sequence[Operand]) -> Expr:
        """Return its derivative along an axis, at a point."""
        derivatives = tuple(order + (k == axis) for k, order in enumerate(self.derivatives))
        if derivatives[axis] == self.order:
            return ZERO
        return self._replace(derivatives=derivatives).at(point)

    def jumps_along(self, axis: int) -> bool:
        """Say whether it may jump at a knot. Even a cubic's slope does so at the ends."""
        return self.order == 1 or self.derivatives[axis] > 0

    def cell(self, axis: int, x: Expr) -> Expr:
        """Return the number of the cell that holds a coordinate."""
        knots = np.array(self.knots[axis])
        return Pieces.steps([knots], np.arange(len(knots) + 1.0)).at([x])

    @property
    def span(self) -> tuple[float, float]:
        """An interval that holds all its values."""
        if self.order > 2 or any(self.derivatives):
            return -np.inf, np.inf
        at_knots = self.coefficients.values.ravel()[:: self.order ** len(self.knots)]
        return float(at_knots.min()), float(at_knots.max())
