"""The functions that formulas and traced callables may use, by name."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from quietmc._graph import fn
from quietmc._graph.expr import Expr, apply


def _truth(x: Expr) -> Expr:
    return x if x.op in ("less", "less_equal", "equal", "not_equal") else fn.not_equal(x, 0)


def _base_of_square(x: Expr) -> Expr | None:
    return x.args[0] if x.op == "mul" and x.args[0] is x.args[1] else None


# The root of a square has a kink, which smoothing and derivatives know only as that of `abs`.
def _sqrt(x: Expr) -> Expr:
    return fn.sqrt(x) if (base := _base_of_square(x)) is None else abs(base)


def _power(x: Expr, exponent: Expr) -> Expr:
    base, is_whole = _base_of_square(x), exponent.value is not None and exponent.value.is_integer()
    return x**exponent if base is None or is_whole else abs(base) ** (2 * exponent)


def _hypot(a: Expr, b: Expr) -> Expr:
    return abs(a + b) if 0 in (a.value, b.value) else apply("hypot", a, b)


_UNARY: dict[str, Callable[[Expr], Expr]] = {
    **{
        name: getattr(fn, name)
        for name in (
            *("sign", "floor", "ceil", "cbrt", "exp", "expm1", "log", "log1p"),
            *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
            *("asinh", "acosh", "atanh", "erf", "erfc", "normal_cdf", "normal_pdf"),
            "normal_quantile",
        )
    },
    "abs": abs,
    "sqrt": _sqrt,
    "negative": operator.neg,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "exp2": lambda x: 2**x,
    "log2": functools.partial(apply, "log2"),
    "log10": functools.partial(apply, "log10"),
    "expit": lambda x: 1 / (1 + fn.exp(-x)),
    "logit": lambda x: fn.log(x / (1 - x)),
    "isfinite": fn.is_finite,
    "logical_not": lambda x: fn.equal(x, 0),
}

_BINARY: dict[str, Callable[[Expr, Expr], Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": _power,
    "floor_divide": functools.partial(apply, "floor_divide"),
    "mod": functools.partial(apply, "mod"),
    "atan2": fn.atan2,
    "hypot": _hypot,
    "maximum": fn.maximum,
    "minimum": fn.minimum,
    "heaviside": lambda x, at_zero: fn.where(fn.equal(x, 0), at_zero, fn.maximum(fn.sign(x), 0)),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": fn.equal,
    "not_equal": fn.not_equal,
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: fn.maximum(_truth(a), _truth(b)),
    "logical_xor": lambda a, b: fn.not_equal(_truth(a), _truth(b)),
}

_SYNONYMS = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    **dict.fromkeys(("ndtr", "norm_cdf", "normcdf", "Phi"), "normal_cdf"),
    **dict.fromkeys(("absolute", "fabs"), "abs"),
    **dict.fromkeys(("pow", "float_power"), "power"),
    "ndtri": "normal_quantile",
    "norm_pdf": "normal_pdf",
    "ln": "log",
    "remainder": "mod",
    "sigmoid": "expit",
}

#: Each elementwise function, with its number of arguments. NumPy's names are among them.
ELEMENTWISE: dict[str, tuple[Callable[..., Expr], int]] = {
    **{name: (function, 1) for name, function in _UNARY.items()},
    **{name: (function, 2) for name, function in _BINARY.items()},
    "where": (functools.partial(apply, "where"), 3),
    "clip": (fn.clip, 3),
}
ELEMENTWISE |= {synonym: ELEMENTWISE[name] for synonym, name in _SYNONYMS.items()}

#: Functions from the entries of a vector to one value.
REDUCTIONS: dict[str, Callable[[Sequence[Expr]], Expr]] = {
    "sum": fn.total,
    "prod": fn.product,
    "mean": lambda entries: fn.total(entries) / len(entries),
    "max": lambda entries: fn.maximum(*entries),
    "min": lambda entries: fn.minimum(*entries),
    "norm": lambda entries: _sqrt(fn.dot(entries, entries)),
}

#: Functions from a vector to another, each with its number of arguments. The others are whole.
ALONG: dict[str, tuple[Callable[..., Sequence[Expr]], int]] = {
    "cumsum": (lambda x: list(itertools.accumulate(x)), 1),
    "cumprod": (lambda x: list(itertools.accumulate(x, operator.mul)), 1),
    "diff": (lambda x: [after - before for before, after in itertools.pairwise(x)], 1),
    "roll": (lambda x, shift: x[-shift % len(x) :] + x[: -shift % len(x)], 2),
}

CONSTANTS: dict[str, Any] = {"pi": math.pi, "π": math.pi, "e": math.e, "inf": math.inf}
