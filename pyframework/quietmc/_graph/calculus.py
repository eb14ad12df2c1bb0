"""Derivatives on the graph, and a test for expressions that cancel."""

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

from quietmc._base.errors import InputError
from quietmc._graph import fn
from quietmc._graph.expr import ONE, ZERO, Expr, Operand, apply, as_expr, dependents, walk
from quietmc._graph.pieces import Pieces


class NotDifferentiableError(InputError):
    """A derivative was needed of something that the graph cannot see into."""


_Slope: TypeAlias = Callable[[Expr, Expr], Operand]
_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)

#: The slope of each function of one argument, from its argument x and its value y.
_SLOPES: dict[str, _Slope] = {
    "neg": lambda x, y: -1,
    "abs": lambda x, y: fn.sign(x),
    "sqrt": lambda x, y: 0.5 / y,
    "cbrt": lambda x, y: (1 / 3) / (y * y),
    "exp": lambda x, y: y,
    "expm1": lambda x, y: fn.exp(x),
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (1 + x),
    "log2": lambda x, y: 1 / (math.log(2) * x),
    "log10": lambda x, y: 1 / (math.log(10) * x),
    "copy": lambda x, y: 1,
    "sin": lambda x, y: fn.cos(x),
    "cos": lambda x, y: -fn.sin(x),
    "tan": lambda x, y: 1 + y * y,
    "asin": lambda x, y: 1 / fn.sqrt(1 - x * x),
    "acos": lambda x, y: -1 / fn.sqrt(1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: fn.cosh(x),
    "cosh": lambda x, y: fn.sinh(x),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: 1 / fn.sqrt(x * x + 1),
    "acosh": lambda x, y: 1 / fn.sqrt(x * x - 1),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: _TWO_OVER_ROOT_PI * fn.exp(-(x * x)),
    "ndtr": lambda x, y: fn.normal_pdf(x),
    "ndtri": lambda x, y: 1 / fn.normal_pdf(y),
    "erfc": lambda x, y: -_TWO_OVER_ROOT_PI * fn.exp(-(x * x)),
}

#: Operations that are constant between their jumps.
STEPS = frozenset(
    {"sign", "floor", "ceil", "floor_divide", "less", "less_equal", "equal", "not_equal"}
)
#: Those whose derivatives are zero.
FLAT = STEPS | {"frozen"}
#: Those that are continuous, with a slope that jumps.
KINKS = frozenset({"abs", "min", "max"})


def derivative(expr: Expr, variable: Expr, others: Mapping[Expr, Expr] | None = None) -> Expr:
    """Return the derivative with respect to a variable, taking no account of jumps.

    Parameters
    ----------
    expr, variable : Expr
    others : mapping of Expr to Expr, optional
        The derivatives of any other variables that depend on `variable`.

    Raises
    ------
    NotDifferentiableError
        If the variable enters through a Python callback.

    Examples
    --------
    >>> from quietmc.kit import substitute, variable
    >>> x = variable("x")
    >>> substitute([derivative(x**3, x)], {x: 2})
    [<constant 12.0>]
    """
    return tangents([expr], {**(others or {}), variable: ONE})[0]


def tangents(functions: Sequence[Expr], known: Mapping[Expr, Expr]) -> list[Expr]:
    """Return the functions' derivatives in one direction, from those of some of their parts."""
    slopes = dict(known)
    for part in walk(functions, stop=known):
        if part not in slopes:
            inner = [slopes[arg] for arg in operands(part)]
            varies = part.op not in FLAT and any(slope.value != 0 for slope in inner)
            slopes[part] = chain_rule(part, inner) if varies else ZERO
    return [slopes[function] for function in functions]


def frozen(expr: Expr) -> Expr:
    """Return an expression whose derivatives are taken to be zero, as a fixed decision's are."""
    return apply("frozen", expr)


def has_jumps(
    functions: Sequence[Expr],
    variables: Iterable[Expr],
    *,
    kinks: bool = False,
    callbacks: bool = True,
) -> bool:
    """Say whether any of the functions may jump as the variables move.

    Parameters
    ----------
    functions : sequence of Expr
    variables : iterable of Expr
    kinks : bool, default False
        Whether a jump in a slope counts too, as from `abs`, a minimum or a maximum.
    callbacks : bool, default True
        Whether a Python callback counts, since it may do anything.

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> x = variable("x")
    >>> has_jumps([x > 1], [x]), has_jumps([abs(x)], [x]), has_jumps([abs(x)], [x], kinks=True)
    (True, False, True)
    """
    varying = dependents(functions, variables)
    return any(
        (callbacks and part.op == "call")
        or (kinks and (part.op in KINKS or part.op == "interpolate"))
        or _may_jump(part, varying)
        for part in varying
    )


def _may_jump(part: Expr, varying: set[Expr]) -> bool:
    if part.op == "where":
        return part.args[0] in varying
    if part.op == "interpolate":
        return any(x in varying and Pieces.of(part).jumps_along(k) for k, x in enumerate(part.args))
    return part.op in STEPS or part.op in ("mod", "atan2")


def operands(expr: Expr) -> tuple[Expr, ...]:
    """Return what the chain rule goes through: the arguments, or a and g of a/(c + k exp(g)).

    Far out that exponential overflows, and a derivative through it would be zero times infinity.
    """
    exponent = _logistic_exponent(expr)
    return expr.args if exponent is None else (expr.args[0], exponent)


def _logistic_exponent(expr: Expr) -> Expr | None:
    # A constant is always the first argument of a sum or a product.
    if expr.op != "div" or expr.args[1].op != "add" or expr.args[1].args[0].value is None:
        return None
    term = expr.args[1].args[1]
    if term.op == "mul" and term.args[0].value is not None:
        term = term.args[1]
    return term.args[0] if term.op == "exp" else None


def chain_rule(expr: Expr, inner: list[Expr]) -> Expr:
    """Return an operation's derivative, from those of its `operands`."""
    args = expr.args
    match expr.op:
        case "add":
            return inner[0] + inner[1]
        case "sub":
            return inner[0] - inner[1]
        case "max":
            return fn.where(args[0] > args[1], *inner)
        case "min":
            return fn.where(args[0] < args[1], *inner)
        case "where":
            return fn.where(args[0], inner[1], inner[2])
        case "mul":
            outer: list[Operand] = [args[1], args[0]]
        case "div" if _logistic_exponent(expr) is not None:
            outer = [1 / args[1], expr * (args[1].args[0] / args[1] - 1)]
        case "div":
            outer = [1 / args[1], -expr / args[1]]
        # This saves a second power, and is infinite at zero as that would be.
        case "pow" if args[1].value is not None and args[1].value < 0:
            outer = [args[1] * expr / args[0], ZERO]
        case "pow":
            outer = [args[1] * args[0] ** (args[1] - 1), expr * fn.log(args[0])]
        case "mod":
            outer = [1, -apply("floor_divide", *args)]
        case "hypot":
            outer = [args[0] / expr, args[1] / expr]
        case "atan2":
            radius_squared = fn.dot(args, args)
            outer = [args[1] / radius_squared, -args[0] / radius_squared]
        case "interpolate":
            outer = [Pieces.of(expr).slope(axis, args) for axis in range(len(args))]
        case op if op in _SLOPES:
            outer = [_SLOPES[op](args[0], expr)]
        case "call":
            raise NotDifferentiableError(expr.detail.description)
        case op:
            raise NotDifferentiableError(f"the operation {op!r} has no derivative")
    return fn.total(map(_times, outer, inner))


def _times(outer: Operand, inner: Expr) -> Expr:
    """Multiply, keeping zero where the inner function is flat even if the outer is infinite."""
    if inner.op == "where" and inner.args[2].value == 0:
        return fn.where(inner.args[0], _times(outer, inner.args[1]), 0)
    if inner.op == "where" and inner.args[1].value == 0:
        return fn.where(inner.args[0], 0, _times(outer, inner.args[2]))
    return ZERO if inner.value == 0 else as_expr(outer) * inner


def vanishes(expr: Expr) -> bool:
    """Say whether an expression is zero by the rules of arithmetic alone.

    Every subexpression that is not arithmetic gets a random value. A polynomial that
    is not zero is then almost surely not zero, whereas sampling the variables could miss the
    one region where a branch differs.

    Parameters
    ----------
    expr : Expr

    Examples
    --------
    >>> from quietmc.kit import variable
    >>> x = variable("x")
    >>> vanishes(0.2 * x * (0.3 * fn.sin(x)) - fn.sin(x) * 0.2 * (0.3 * x))
    True
    """
    source = random.Random(0)
    # Beside each value goes the size that it would have if nothing cancelled.
    known: dict[Expr, tuple[float, float]] = {}
    arithmetic = ("add", "sub", "mul", "neg")
    for part in walk([expr]):
        if part.op in arithmetic:
            (a, size_a), (b, size_b) = known[part.args[0]], known[part.args[-1]]
            value = {"add": a + b, "sub": a - b, "mul": a * b, "neg": -a}[part.op]
            known[part] = value, size_a * size_b if part.op == "mul" else size_a + size_b
        else:
            value = source.uniform(0.5, 1.5) if part.value is None else part.value
            known[part] = value, abs(value)
    value, size = known[expr]
    return abs(value) <= 1e-14 * size < math.inf
