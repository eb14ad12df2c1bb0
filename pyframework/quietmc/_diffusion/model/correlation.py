"""Correlations that are formulas in an SDE's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_number
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.expr import ONE, ZERO, Expr, as_expr, substitute, variable
from quietmc._graph.reading.parser import Names, entries, parse


def has_formulas(correlation: object) -> bool:
    """Say whether a correlation, or any entry of a matrix of them, is text."""
    if isinstance(correlation, list | tuple):
        return any(map(has_formulas, correlation))
    return isinstance(correlation, str)


def formulas(correlation: Any, names: Names) -> Nodes:
    """Return the graph of a correlation, or of each entry of a matrix of them."""

    def graph(entry: object) -> Expr:
        if isinstance(entry, str):
            return entries(parse(entry, names, "correlation"))[0]
        return as_expr(require_number("An entry of correlation", entry))

    return np.array(np.frompyfunc(graph, 1, 1)(np.array(correlation, dtype=object)), dtype=object)


def numbers_of(graph: Nodes, nominal: Mapping[Expr, float]) -> Floats:
    """Return an array of formulas in the parameters, at the usual values of those."""
    usual = substitute(list(graph.flat), nominal)
    # A read of a table that a sweep is to find is never folded to its number.
    return evaluate(usual, [variable("unused")], [np.zeros(1)]).reshape(graph.shape)


def symbolic_root(correlation: Nodes, order: Sequence[int]) -> Nodes:
    """Return Cholesky's factor, with the motions taken in some order.

    One entry is the correlation of every pair. The factor is NaN where no motions could be so tied.
    """
    size = len(order)
    matrix, root = np.broadcast_to(correlation, (size, size)), np.full((size, size), ZERO)
    for place, j in enumerate(order):
        rest = ONE - fn.dot(root[j], root[j])
        # The minimum changes no value. It marks the edge as a kink, for a bump to stay clear of.
        pivot = fn.sqrt(fn.minimum(rest, 2 * rest))
        for i in order[place + 1 :]:
            root[i, j] = (matrix[i, j] - fn.dot(root[i], root[j])) / pivot
        root[j, j] = pivot
    return root
