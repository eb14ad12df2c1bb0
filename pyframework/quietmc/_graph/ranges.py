"""Bounds on the values of a graph, by interval arithmetic."""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from quietmc import _core
from quietmc._graph.expr import Expr, walk
from quietmc._graph.pieces import Pieces

Range: TypeAlias = tuple[float, float]
ANYTHING: Range = (-math.inf, math.inf)

#: What can be drawn.
_DRAWS = {"uniform": (2.0**-53, 1 - 2.0**-53), "two-point": (-1.0, 1.0), "three-point": (-2.0, 2.0)}
_FIXED: dict[str, Range] = {
    **dict.fromkeys(("less", "less_equal", "equal", "not_equal"), (0.0, 1.0)),
    **dict.fromkeys(("sin", "cos", "sign"), (-1.0, 1.0)),
    **dict.fromkeys(("asin", "acos", "atan2"), (-math.pi, math.pi)),
}
#: The monotone functions, each with the least and the greatest argument that it takes.
_MONOTONE: dict[str, Range] = {
    **dict.fromkeys("copy frozen neg floor ceil cbrt exp expm1 atan sinh tanh".split(), ANYTHING),
    **dict.fromkeys(("asinh", "erf", "erfc", "ndtr"), ANYTHING),
    **dict.fromkeys(("sqrt", "log", "log2", "log10"), (0.0, math.inf)),
    "log1p": (-1.0, math.inf),
    "acosh": (1.0, math.inf),
    "atanh": (-1.0, 1.0),
    "ndtri": (0.0, 1.0),
}
_DOMAINS: dict[str, Range] = {"asin": (-1.0, 1.0), "acos": (-1.0, 1.0), "pow": (0.0, math.inf)}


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
        least, most = _MONOTONE.get(part.op) or _DOMAINS.get(part.op, ANYTHING)
        if part.args and not least <= found[part.args[0]][0] <= found[part.args[0]][1] <= most:
            return True
    return False


def _of_parts(functions: Sequence[Expr], known: Mapping[Expr, Range]) -> dict[Expr, Range]:
    found = dict(known)
    for part in walk(functions, stop=known):
        if part not in found:
            low, high = _range(part, [found[arg] for arg in part.args])
            found[part] = (low, high) if low <= high else ANYTHING
    return found


def _range(part: Expr, inner: list[Range]) -> Range:
    if part.value is not None:
        return part.value, part.value
    if part.op in _FIXED:
        return _FIXED[part.op]
    if part.op in _MONOTONE:
        least, most = _MONOTONE[part.op]
        return _hull([_core.apply(part.op, [min(max(x, least), most)]) for x in inner[0]])
    first, second = [*inner, ANYTHING, ANYTHING][:2]
    (a, b), (c, d) = first, second
    match part.op:
        case "draw":
            return _DRAWS.get(part.detail, ANYTHING)
        case "add":
            return a + c, b + d
        case "sub":
            return a - d, b - c
        case "mul" if part.args[0] is part.args[1]:
            return _product(_sizes(first), _sizes(first))
        case "mul":
            return _product(first, second)
        case "div" if not c < 0 < d:
            return _product(first, (1 / d if d else -math.inf, 1 / c if c else math.inf))
        case "abs":
            return _sizes(first)
        case "cosh":
            return _hull([_core.apply("cosh", [x]) for x in _sizes(first)])
        case "hypot":
            return _hull(list(map(math.hypot, _sizes(first), _sizes(second))))
        case "pow" if a >= 0:
            return _hull([_core.apply("pow", [x, y]) for x in first for y in second])
        case "mod":
            return _hull([0.0, c, d])
        case "max":
            return max(a, c), max(b, d)
        case "min":
            return min(a, c), min(b, d)
        case "where":
            return _hull([*inner[1], *inner[2]])
        case "interpolate":
            return Pieces.of(part).span
        case "uniform_at":
            return _DRAWS["uniform"]
        # One argument is a plain look-up, and more are the factors of a sum.
        case "expand" if len(inner) == 1:
            values = part.detail[0].values
            return float(values.min()), float(values.max())
    return ANYTHING


def _hull(values: list[float]) -> Range:
    return ANYTHING if any(map(math.isnan, values)) else (min(values), max(values))


def _sizes(values: Range) -> Range:
    low, high = values
    return max(low, -high, 0.0), max(-low, high)


def _product(first: Range, second: Range) -> Range:
    return _hull([a * b if a and b else 0.0 for a in first for b in second])
