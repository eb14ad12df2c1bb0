"""Bounds on the values of a graph, by interval arithmetic."""

from collections.abc import Mapping, Sequence

from quietmc._graph.expr import Expr, walk
from quietmc._graph.operations import ANYTHING, OPERATIONS, UNKNOWN, Range


def ranges(functions: Sequence[Expr], known: Mapping[Expr, Range]) -> list[Range]:
    """Return an interval that holds each function, from those of some of its variables.

    Examples
    --------
    >>> from quietmc.kit import fn, variable
    >>> x = variable("x")
    >>> ranges([1 / (1 + x * x), fn.maximum(x, 0)], {})
    [(0.0, 1.0), (0.0, inf)]
    """
    range_of = _of_parts(functions, known)
    return [range_of[function] for function in functions]


def may_break(functions: Sequence[Expr], known: Mapping[Expr, Range]) -> bool:
    """Say whether some draw may lead to a pole, out of a domain or into a callback."""
    range_of = _of_parts(functions, known)
    for part in range_of:
        if part.op in ("call", "tan"):
            return True
        if part.op == "div" and range_of[part.args[1]][0] < 0 < range_of[part.args[1]][1]:
            return True
        least, most = OPERATIONS.get(part.op, UNKNOWN).domain
        if (
            part.args
            and not least <= range_of[part.args[0]][0] <= range_of[part.args[0]][1] <= most
        ):
            return True
    return False


def _of_parts(functions: Sequence[Expr], known: Mapping[Expr, Range]) -> dict[Expr, Range]:
    range_of = dict(known)
    for part in walk(functions, stop=known):
        if part not in range_of:
            bounds, inner = (
                OPERATIONS.get(part.op, UNKNOWN).bounds,
                [range_of[x] for x in part.args],
            )
            low, high = bounds(part, inner) if part.value is None else (part.value, part.value)
            range_of[part] = (low, high) if low <= high else ANYTHING
    return range_of
