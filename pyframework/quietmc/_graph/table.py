"""Numbers that expressions look up."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from quietmc import _core
from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, Operand, node

#: Up to this many edges, comparing with each is quicker than bisecting a table.
MOST_COMPARED = 8


class Table:
    """An array that expressions read when they run. Indexing it gives an expression.

    Parameters
    ----------
    values : array_like
        It is copied to the attribute `values`, which may be filled in until a program runs.

    Examples
    --------
    >>> from quietmc.kit import evaluate, variable
    >>> row = variable("row")
    >>> evaluate([Table([[1, 2], [3, 4]])[row, 1]], [row], [np.array([0.0, 1.0])])
    array([[2., 4.]])
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values: Floats = np.array(values, dtype=np.float64, order="C")

    # Any index gives an expression, so Python's fallback for iterating would never end.
    __iter__ = None

    def __getitem__(self, index: Operand | tuple[Operand, ...]) -> Expr:
        return node(
            "expand",
            (self.offset(index if isinstance(index, tuple) else [index]),),
            (self, _ONE_TERM),
        )

    def offset(self, index: Sequence[Operand]) -> Expr:
        """Return the position, in the flattened values, of the first with a leading index.

        Parameters
        ----------
        index : sequence of Expr or int
            An entry for each of the first few axes.
        """
        shape = self.values.shape
        return fn.dot([math.prod(shape[axis + 1 :]) for axis in range(len(index))], index)


_ONE_TERM = _core.Terms(0, np.empty((1, 0), dtype=np.int64))


def search(edges: Floats, x: Expr) -> Expr:
    """Return how many of the sorted edges are at most x, by bisection.

    Parameters
    ----------
    edges : ndarray, shape (n,)
        In rising order.
    x : Expr

    Examples
    --------
    >>> from quietmc.kit import evaluate, variable
    >>> x = variable("x")
    >>> evaluate([search(np.array([1.0, 2.0]), x)], [x], [np.array([0.5, 1.0, 9.0])])
    array([[0., 1., 2.]])
    """
    if len(edges) <= MOST_COMPARED:
        return fn.total(x >= edge for edge in edges.tolist())
    depth = len(edges).bit_length()
    table, count = Table(np.pad(edges, (0, 2**depth - len(edges)), constant_values=np.nan)), ZERO
    for step in 2.0 ** np.arange(depth)[::-1]:
        count = count + float(step) * (x >= table[count + float(step - 1)])
    return count
