"""Finds the parts of a graph that can be computed once and used many times."""

from collections.abc import Iterable, Sequence

from quietmc import _core
from quietmc._graph.expr import Expr, substitute, variable, walk


def functions_of_only(roots: Sequence[Expr], variables: Iterable[Expr]) -> set[Expr]:
    """Return the variables, and the parts that depend on nothing else. No callback is one."""
    return set(_core.functions_of_only(roots, variables))


def split_off(
    roots: Sequence[Expr], variables: Iterable[Expr]
) -> tuple[dict[Expr, Expr], list[Expr]]:
    """Return a variable for each largest part in those alone, and the roots in terms of them."""
    inner = functions_of_only(roots, variables)
    parts = {
        expr: variable(expr.detail if expr.op == "variable" else "part")
        for expr in walk(roots, inner)
        if expr in inner
    }
    return parts, substitute(roots, parts)
