"""One step's increments: their orthonormal polynomials, and sums over their outcomes.

The two-point and three-point laws are the Gauss-Hermite rules of 2 and 3 points. So one
quadrature serves all three laws, and Hermite's polynomials are orthonormal under each.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from quietmc import InputError
from quietmc.kit import Chain, Expr, Integers, fn, leaves, substitute, total_degree

#: The graph holds a copy of the step for each outcome, which sets this limit.
MOST_ATOMS = 4096

_ATOMS = {"two-point": 2, "three-point": 3}


class Chaos:
    """The increments that a chain's step depends on.

    A Gaussian increment is summed over by a rule of `nodes` points.
    """

    def __init__(self, chain: Chain, nodes: int = 0) -> None:
        used = leaves(chain.next_state)
        self.increments = [x for x in chain.increments if x in used]
        if unknown := {x.detail for x in self.increments} - {"normal", *_ATOMS}:
            raise InputError(f"Regression control variates cannot use {unknown.pop()} increments.")
        self.is_discrete = all(x.detail in _ATOMS for x in self.increments)
        self._sizes = [_ATOMS.get(x.detail, nodes) for x in self.increments]
        # A sign that stands for a Lévy area is of second order in the noise.
        self._orders = [1 if x in chain.noise else 2 for x in self.increments]
        self.atoms = math.prod(self._sizes)

    def indices(self, order: int | None = None) -> Integers:
        """Return the degrees of each product of polynomials up to an order, except the constant."""
        order = 2 * len(self.increments) if order is None else order
        limits = [_ATOMS.get(x.detail, order + 1) - 1 for x in self.increments]
        return total_degree(order, limits, self._orders)[1:]

    def polynomials(self, indices: Integers) -> list[Expr]:
        """Return those products, as functions of the increments."""
        families = [fn.hermite(x, int(indices.max(initial=0))) for x in self.increments]
        return [fn.product(map(list.__getitem__, families, row)) for row in indices.tolist()]

    def outcomes(self, function: Expr) -> list[Expr]:
        """Return a function of the increments at each of their outcomes."""
        values = [function]
        for x, size in zip(self.increments, self._sizes, strict=True):
            at_nodes = [substitute(values, {x: node}) for node in _rule(size)[0]]
            values = list(itertools.chain(*zip(*at_nodes, strict=True)))
        return values

    def mean(self, outcomes: Sequence[Expr]) -> Expr:
        """Return the mean over the outcomes."""
        return self._contract(outcomes, lambda _, size, values: fn.dot(_rule(size)[1], values))

    def realised(self, outcomes: Sequence[Expr]) -> Expr:
        """Return the outcome that the discrete increments select.

        Computing it afresh would round differently, and at a jump of the payoff that would
        leave the control variate with a mean other than zero.
        """

        def select(x: Expr, _: int, values: Sequence[Expr]) -> Expr:
            below = values[0] if len(values) == 2 else fn.where(x < 0, values[0], values[1])
            return fn.where(x > 0, values[-1], below)

        return self._contract(outcomes, select)

    def coefficients(self, outcomes: Sequence[Expr], indices: Integers) -> list[Expr]:
        """Return the mean of the outcomes times each product of polynomials, as in (3.14)."""
        # Summing out one increment at a time shares the work between the products.
        partial: dict[tuple[int, ...], Sequence[Expr]] = {(): outcomes}
        for axis, size in reversed(list(enumerate(self._sizes))):
            nodes, weights = _rule(size)
            summed = {}
            for tail in dict.fromkeys(map(tuple, indices[:, axis:].tolist())):
                tilted = [
                    w * fn.hermite(node, tail[0])[-1]
                    for node, w in zip(nodes, weights, strict=True)
                ]
                summed[tail] = [fn.dot(tilted, group) for group in _groups(partial[tail[1:]], size)]
            partial = dict(summed)
        return [partial[tuple(row)][0] for row in indices.tolist()]

    def _contract(
        self, values: Sequence[Expr], combine: Callable[[Expr, int, Sequence[Expr]], Expr]
    ) -> Expr:
        for x, size in zip(self.increments[::-1], self._sizes[::-1], strict=True):
            values = [combine(x, size, group) for group in _groups(values, size)]
        return values[0]


def _groups(values: Sequence[Expr], size: int) -> list[Sequence[Expr]]:
    return [values[start : start + size] for start in range(0, len(values), size)]


@functools.cache
def _rule(size: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    return nodes.tolist(), (weights / weights.sum()).tolist()
