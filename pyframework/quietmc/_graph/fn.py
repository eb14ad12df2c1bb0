"""Functions of expressions, as `quietmc.kit.fn`. Each also takes plain numbers.

Examples
--------
>>> maximum(exp(0), 0.5).value
1.0
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

from quietmc._graph.expr import ONE, ZERO, Expr, Operand, apply, as_expr


def _native(op: str) -> Callable[[Operand], Expr]:
    return functools.partial(apply, op)


sign, floor, ceil = _native("sign"), _native("floor"), _native("ceil")
sqrt, cbrt = _native("sqrt"), _native("cbrt")
exp, expm1, log, log1p = _native("exp"), _native("expm1"), _native("log"), _native("log1p")
sin, cos, tan = _native("sin"), _native("cos"), _native("tan")
asin, acos, atan = _native("asin"), _native("acos"), _native("atan")
sinh, cosh, tanh = _native("sinh"), _native("cosh"), _native("tanh")
asinh, acosh, atanh = _native("asinh"), _native("acosh"), _native("atanh")
erf, erfc = _native("erf"), _native("erfc")


def atan2(y: Operand, x: Operand) -> Expr:
    """Return the angle of the point (x, y).

    Parameters
    ----------
    y, x : Expr or float
    """
    return apply("atan2", y, x)


def normal_cdf(x: Operand) -> Expr:
    """Return the standard normal distribution function.

    Parameters
    ----------
    x : Expr or float
    """
    return apply("ndtr", x)


def normal_quantile(u: Operand) -> Expr:
    """Return the inverse of the standard normal distribution function.

    Parameters
    ----------
    u : Expr or float
        A probability.
    """
    return apply("ndtri", u)


def normal_pdf(x: Operand) -> Expr:
    """Return the standard normal density.

    Parameters
    ----------
    x : Expr or float
    """
    return exp(-0.5 * (x * x)) * (1 / math.sqrt(2 * math.pi))


def maximum(first: Operand, *others: Operand) -> Expr:
    """Return the largest argument, or NaN if any is.

    Parameters
    ----------
    first, *others : Expr or float
    """
    return functools.reduce(functools.partial(apply, "max"), others, as_expr(first))


def minimum(first: Operand, *others: Operand) -> Expr:
    """Return the smallest argument, or NaN if any is.

    Parameters
    ----------
    first, *others : Expr or float
    """
    return functools.reduce(functools.partial(apply, "min"), others, as_expr(first))


def clip(x: Operand, low: Operand | None, high: Operand | None) -> Expr:
    """Return the nearest value between the limits.

    Parameters
    ----------
    x : Expr or float
    low, high : Expr, float or None
        None is no limit.
    """
    raised = as_expr(x) if low is None else maximum(x, low)
    return raised if high is None else minimum(raised, high)


def where(condition: Operand, if_true: Operand, if_false: Operand) -> Expr:
    """Return one of two values, according to a condition.

    Parameters
    ----------
    condition : Expr or float
        It holds where it is not zero.
    if_true, if_false : Expr or float
        The one that is not chosen may be NaN.
    """
    return apply("where", condition, if_true, if_false)


def equal(a: Operand, b: Operand) -> Expr:
    """Return 1 where the two are equal, and 0 elsewhere.

    Parameters
    ----------
    a, b : Expr or float
    """
    return apply("equal", a, b)


def not_equal(a: Operand, b: Operand) -> Expr:
    """Return 0 where the two are equal, and 1 elsewhere.

    Parameters
    ----------
    a, b : Expr or float
    """
    return apply("not_equal", a, b)


def is_finite(x: Operand) -> Expr:
    """Return 0 at NaN and the infinities, and 1 elsewhere.

    Parameters
    ----------
    x : Expr or float
    """
    return abs(as_expr(x)) < math.inf


def total(terms: Iterable[Operand]) -> Expr:
    """Return the sum.

    Parameters
    ----------
    terms : iterable of Expr or float
    """
    return sum(map(as_expr, terms), ZERO)


def product(factors: Iterable[Operand]) -> Expr:
    """Return the product.

    Parameters
    ----------
    factors : iterable of Expr or float
    """
    return functools.reduce(Expr.__mul__, factors, ONE)


def dot(weights: Iterable[Operand], terms: Iterable[Operand]) -> Expr:
    """Return the sum of products.

    Parameters
    ----------
    weights, terms : iterable of Expr or float
        They must be equally long.
    """
    return total(as_expr(weight) * term for weight, term in zip(weights, terms, strict=True))


def chebyshev(x: Expr, degree: int) -> list[Operand]:
    """Return Chebyshev's polynomials of the first kind, from degree 0 up.

    Parameters
    ----------
    x : Expr
    degree : int
        The highest, which is included.
    """
    family: list[Operand] = [1.0, x]
    while len(family) <= degree:
        family.append(2 * x * family[-1] - family[-2])
    return family[: degree + 1]


def hermite(x: Any, degree: int) -> list[Any]:
    """Return the Hermite polynomials that are orthonormal under the standard normal law.

    Parameters
    ----------
    x : Expr, float or ndarray
    degree : int
        The highest. The list starts at degree 0, with the number 1.0 whatever `x` is.
    """
    family = [1.0, x]
    for k in range(1, degree):
        family.append(x * family[k] * (k + 1) ** -0.5 - math.sqrt(k / (k + 1)) * family[k - 1])
    return family[: degree + 1]
