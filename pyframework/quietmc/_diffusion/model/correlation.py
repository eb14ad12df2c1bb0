"""The correlation of an SDE's motions, which may be a formula in its parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.correlation import require_correlation, triangular_root
from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_number
from quietmc._diffusion.model.loadings import DiffusionRow
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.expr import ONE, ZERO, Expr, as_expr, substitute, variable
from quietmc._graph.reading.parser import Names, entries, parse

#: A correlation of up to this rank is written into the diffusion, over as many independent motions.
_MOST_FACTORS = 32


def correlated(
    rows: list[DiffusionRow],
    driven: Sequence[str],
    written: Any,
    constants: Names,
    nominal: Mapping[Expr, float],
    bounded: Sequence[int],
) -> tuple[list[DiffusionRow], Floats]:
    """Return the rows of the diffusion, and the correlation of the motions that they multiply.

    `driven` names the motions, and `bounded` has the places of the states that have bounds. A
    correlation that is a variable, or is of low rank, moves into the rows.
    """
    motions = len(rows[0])
    if written is None:
        return rows, np.eye(motions)
    if isinstance(written, str) and isinstance(named := constants.get(written), np.ndarray):
        written = named
    if not _has_formulas(written):
        usual = require_correlation(written, motions, driven[:motions])
    else:
        general = _formulas(written, constants)
        usual = require_correlation(_numbers_of(general, nominal), motions)
        if any(entry.value is None for entry in general.flat):
            # A bounded state keeps a motion to itself, as a step for square roots needs.
            held = {motion for place in bounded for motion in rows[place].loadings}
            root = _symbolic_root(general, sorted(range(motions), key=lambda k: k not in held))
            return _over(rows, root), np.eye(motions)
    root = triangular_root(usual)
    rank = int(np.count_nonzero(np.diag(root)))
    if motions > 2 and rank < min(motions, _MOST_FACTORS + 1) and not bounded:
        return _over(rows, root[:, np.diag(root) > 0]), np.eye(rank)
    return rows, usual


def _over(rows: Sequence[DiffusionRow], root: Any) -> list[DiffusionRow]:
    """Return rows over the independent motions that a root mixes."""
    columns = root.T.tolist()
    return [DiffusionRow.of([row.dot(shares) for shares in columns]) for row in rows]


def _has_formulas(correlation: object) -> bool:
    """Say whether a correlation, or any entry of a matrix of them, is text."""
    if isinstance(correlation, list | tuple):
        return any(map(_has_formulas, correlation))
    return isinstance(correlation, str)


def _formulas(correlation: Any, names: Names) -> Nodes:
    """Return the graph of a correlation, or of each entry of a matrix of them."""

    def graph(entry: object) -> Expr:
        if isinstance(entry, str):
            return entries(parse(entry, names, "correlation"))[0]
        return as_expr(require_number("An entry of correlation", entry))

    return np.array(np.frompyfunc(graph, 1, 1)(np.array(correlation, dtype=object)), dtype=object)


def _numbers_of(graph: Nodes, nominal: Mapping[Expr, float]) -> Floats:
    """Return an array of formulas in the parameters, at the usual values of those."""
    usual = substitute(list(graph.flat), nominal)
    # A read of a table that a sweep is to find is never folded to its number.
    return evaluate(usual, [variable("unused")], [np.zeros(1)]).reshape(graph.shape)


def _symbolic_root(correlation: Nodes, order: Sequence[int]) -> Nodes:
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
