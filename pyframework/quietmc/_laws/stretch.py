"""Sampling more of the ends of a law, with weights that undo it."""

from collections.abc import Sequence

from quietmc._graph import fn
from quietmc._graph.expr import Expr, substitute


def stretched(functions: Sequence[Expr], ranks: Sequence[Expr]) -> tuple[list[Expr], Expr]:
    """Return the functions at ranks moved toward 0 and 1, and the weight that keeps each mean.

    What a fit leaves lies mostly in the tails. There it is rare and large, which spoils both the
    rate of Sobol points and their error bar. Each rank costs a fifth more variance elsewhere.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> u = variable("u")
    >>> (moved,), weight = stretched([u], [u])
    >>> substitute([moved, weight], {u: 0.25})
    [<constant 0.15625>, <constant 1.125>]
    """
    moves = {u: fn.clip(u * u * (3 - 2 * u), 2.0**-53, 1 - 2.0**-53) for u in ranks}
    return substitute(functions, moves), fn.product(6 * u * (1 - u) for u in ranks)
