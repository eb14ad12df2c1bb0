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
    found = _of_parts(functions, known)
    return [found[function] for function in functions]


def may_break(functions: Sequence[Expr], known: Mapping[Expr, Range]) -> bool:
    """Say whether some draw may lead to a pole, out of a domain or into a callback."""
    found = _of_parts(functions, known)
    for part in found:
        if part.op in ("call", "tan"):
            return True
        if part.op == "div" and found[part.args[1]][0] < 0 < found[part.args[1]][1]:
            return True
        least, most = OPERATIONS.get(part.op, UNKNOWN).domain
        if part.args and not least <= found[part.args[0]][0] <= found[part.args[0]][1] <= most:
            return True
    return False


def _of_parts(functions: Sequence[Expr], known: Mapping[Expr, Range]) -> dict[Expr, Range]:
    found = dict(known)
    for part in walk(functions, stop=known):
        if part not in found:
            bounds, inner = OPERATIONS.get(part.op, UNKNOWN).bounds, [found[x] for x in part.args]
            low, high = bounds(part, inner) if part.value is None else (part.value, part.value)
            found[part] = (low, high) if low <= high else ANYTHING
    return found
