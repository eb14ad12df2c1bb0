"""A function of one step's increments, expanded in their Hermite polynomials.

The two-point and three-point laws are the Gauss-Hermite rules of 2 and 3 points. So one quadrature
serves those laws and the normal, and Hermite's polynomials are orthonormal under each. The
coefficients are those of (3.14) in Belomestny, Häfner, Nagapetyan and Urusov.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.indices import total_degree
from quietmc._base.types import Floats, Integers
from quietmc._diffusion.stepping.increments import Increment, joint_quadrature
from quietmc._graph import fn
from quietmc._graph.expr import Expr, substitute


class HermiteExpansion:
    """The polynomials of some increments, and sums over their outcomes.

    The sums are on the graph, with a copy of the function for each outcome, or else on arrays, by
    `points` and `projection`.

    Parameters
    ----------
    increments : sequence of Increment
        Each is normal, two-point or three-point.
    nodes : int, optional
        The points of the rule for each normal one. They are needed only to sum over it.

    Attributes
    ----------
    atoms : int
        The number of outcomes.
    is_discrete : bool
        Whether no increment is normal, so that the sums are exact.

    Examples
    --------
    >>> from quietmc.kit import draw
    >>> z = draw("normal")
    >>> expansion = HermiteExpansion([Increment(z)], nodes=3)
    >>> round(expansion.mean(expansion.outcomes(z**4)).value, 12)
    3.0
    """

    def __init__(self, increments: Sequence[Increment], nodes: int = 0) -> None:
        for increment in increments:
            if increment.law != "normal" and not increment.atoms:
                raise InputError(
                    f"Regression control variates cannot use {increment.law} increments, such as "
                    "walls and continuous extremes draw. Use algorithm='auto'."
                )
        self.increments, self._nodes = list(increments), nodes
        self._draws = [increment.draw for increment in increments]
        self.is_discrete = all(increment.atoms for increment in increments)
        self.atoms = math.prod(increment.atoms or nodes for increment in increments)

    @functools.cached_property
    def _rules(self) -> list[tuple[list[float], list[float]]]:
        rules = [increment.quadrature(self._nodes) for increment in self.increments]
        return [(points.tolist(), chances.tolist()) for points, chances in rules]

    def indices(self, order: int | None = None) -> Integers:
        """Return the degrees of each product of polynomials, except the constant.

        Parameters
        ----------
        order : int, optional
            The highest order in the root of the step's length. By default it is high enough for
            every polynomial of discrete increments.
        """
        order = 2 * len(self.increments) if order is None else order
        limits = [
            increment.atoms - 1 if increment.atoms else order for increment in self.increments
        ]
        return total_degree(order, limits, [increment.order for increment in self.increments])[1:]

    def polynomials(self, indices: Integers) -> list[Expr]:
        """Return products of polynomials, as functions of the draws.

        Parameters
        ----------
        indices : ndarray of int
            The degrees of each, as from `indices`.
        """
        families = [fn.hermite(x, int(indices.max(initial=0))) for x in self._draws]
        return [fn.product(map(list.__getitem__, families, row)) for row in indices.tolist()]

    @property
    def points(self) -> Floats:
        """The outcomes, with shape (increments, atoms)."""
        return joint_quadrature(self.increments, self._nodes)[0]

    def projection(self, indices: Integers) -> Floats:
        """Return the matrix from a row of values at `points` to their mean and coefficients.

        Parameters
        ----------
        indices : ndarray of int
            The degrees of the polynomials, as from `indices`.
        """
        points, chances = joint_quadrature(self.increments, self._nodes)
        families = [fn.hermite(row, int(indices.max(initial=0))) for row in points]
        products = [math.prod(map(list.__getitem__, families, row)) for row in indices.tolist()]
        return np.transpose([chances, *(chances * product for product in products)])

    def outcomes(self, function: Expr) -> list[Expr]:
        """Return a function at each of the `atoms` outcomes of the increments.

        Parameters
        ----------
        function : Expr
            Of the increments' draws. Any other variables stay in the results.
        """
        values = [function]
        for x, (nodes, _) in zip(self._draws, self._rules, strict=True):
            at_nodes = [substitute(values, {x: node}) for node in nodes]
            values = list(itertools.chain(*zip(*at_nodes, strict=True)))
        return values

    def mean(self, outcomes: Sequence[Expr]) -> Expr:
        """Return the mean over the outcomes.

        Parameters
        ----------
        outcomes : sequence of Expr
            As from `outcomes`.
        """
        return self._contract(outcomes, lambda _, chances, values: fn.dot(chances, values))

    def realised(self, outcomes: Sequence[Expr]) -> Expr:
        """Return the outcome that the discrete increments select.

        Computing it afresh would round differently, and at a jump of the payoff that would
        leave the control variate with a mean other than zero.

        Parameters
        ----------
        outcomes : sequence of Expr
            As from `outcomes`.
        """

        def select(x: Expr, _: Sequence[float], values: Sequence[Expr]) -> Expr:
            below = values[0] if len(values) == 2 else fn.where(x < 0, values[0], values[1])
            return fn.where(x > 0, values[-1], below)

        return self._contract(outcomes, select)

    def coefficients(self, outcomes: Sequence[Expr], indices: Integers) -> list[Expr]:
        """Return the mean of the outcomes times each product of polynomials.

        Parameters
        ----------
        outcomes : sequence of Expr
            As from `outcomes`.
        indices : ndarray of int, shape (products, increments)
            The degrees of the polynomials, as from `indices`.
        """
        # Summing out one increment at a time shares the work between the products.
        partial: dict[tuple[int, ...], Sequence[Expr]] = {(): outcomes}
        for axis, (nodes, weights) in reversed(list(enumerate(self._rules))):
            summed = {}
            for tail in dict.fromkeys(map(tuple, indices[:, axis:].tolist())):
                tilted = [
                    w * fn.hermite(node, tail[0])[-1]
                    for node, w in zip(nodes, weights, strict=True)
                ]
                summed[tail] = [
                    fn.dot(tilted, group) for group in _groups(partial[tail[1:]], len(nodes))
                ]
            partial = dict(summed)
        return [partial[tuple(row)][0] for row in indices.tolist()]

    def _contract(
        self,
        values: Sequence[Expr],
        combine: Callable[[Expr, Sequence[float], Sequence[Expr]], Expr],
    ) -> Expr:
        for x, (_, chances) in zip(self._draws[::-1], self._rules[::-1], strict=True):
            values = [combine(x, chances, group) for group in _groups(values, len(chances))]
        return values[0]


def _groups(values: Sequence[Expr], size: int) -> list[Sequence[Expr]]:
    return [values[start : start + size] for start in range(0, len(values), size)]
