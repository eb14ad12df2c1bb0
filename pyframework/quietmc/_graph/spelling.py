"""Brings equal spellings of a function to one form, so that no decision rests on the spelling."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from quietmc._graph import fn
from quietmc._graph.expr import Expr, apply, as_expr, substitute, walk

#: A product of more factors is left whole. Repeated squaring could hide billions in one.
_MOST_FACTORS = 16
#: Rising functions, each with its inverse on the numbers that it can take.
_INVERSES: dict[str, Callable[[Expr], Expr]] = {
    "exp": fn.log,
    "expm1": fn.log1p,
    "sinh": fn.asinh,
    "tanh": fn.atanh,
}


def respelled(functions: Sequence[Expr], never_negative: Collection[Expr]) -> list[Expr]:
    """Return functions with squares taken out of roots, and no needless `max` or `abs`.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> s, v = variable("s"), variable("v")
    >>> respelled([fn.sqrt(fn.maximum(v, 0) * s**2)], [s, v])[0] is fn.sqrt(v) * s
    True
    """

    def simpler(part: Expr) -> Expr:
        if part.op in ("max", "abs"):
            inner = [x for x in part.args if x.value != 0]
            return inner[0] if len(inner) == 1 and inner[0] in never_negative else part
        if part.op == "sqrt":
            powers = Counter(_factors(part.args[0]))
            inside = fn.product(x for x, n in powers.items() if n % 2)
            squared = [x for x, n in powers.items() if n > 1]
            # A square such as max(x, 0)^2 may be zero just where the rest is negative.
            if squared and (inside.value == 1 or all(x.op == "variable" for x in squared)):
                return fn.sqrt(inside) * fn.product(abs(x) ** (powers[x] // 2) for x in squared)
        return part

    functions = list(functions)
    while changes := {part: new for part in walk(functions) if (new := simpler(part)) is not part}:
        functions = substitute(functions, changes)
    return functions


def plainest_comparison(holds: Expr) -> Expr:
    """Return a comparison with a number, with any rising function taken off its other side.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> s = variable("s")
    >>> plainest_comparison((s - 85) ** 3 <= 0) is (s <= 85)
    True
    """
    if holds.op not in ("less", "less_equal"):
        return holds
    for side in (0, 1):
        function, level = holds.args[side], holds.args[1 - side]
        if level.value is None:
            continue
        (inner, power), *others = Counter(_factors(function)).items()
        if not others and power > 1 and power % 2:
            level = as_expr(
                float(f"{math.copysign(abs(level.value) ** (1 / power), level.value):.15g}")
            )
        elif level.value == 0 and function.op == "sub":
            return plainest_comparison(apply(holds.op, *function.args[:: -1 if side else 1]))
        elif function.op in _INVERSES:
            inner, level = function.args[0], _INVERSES[function.op](level)
        else:
            continue
        if level.value is not None and math.isfinite(level.value):
            return plainest_comparison(
                apply(holds.op, *([level, inner] if side else [inner, level]))
            )
    return holds


def _factors(product: Expr) -> list[Expr]:
    factors, pending = list[Expr](), [product]
    while pending and len(factors) < _MOST_FACTORS:
        part = pending.pop()
        if part.op == "mul":
            pending += part.args
        else:
            factors.append(part)
    return [product] if pending else factors
