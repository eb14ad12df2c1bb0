"""What is known of each operation: its smoothness, its derivative and its range. One row each."""

import enum
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from quietmc import _core
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, Operand, apply, as_expr
from quietmc._graph.pieces import Pieces

Range: TypeAlias = tuple[float, float]
ANYTHING: Range = (-math.inf, math.inf)
_NOT_NEGATIVE, _UNIT, _SIGNED_UNIT = (0.0, math.inf), (0.0, 1.0), (-1.0, 1.0)
_ANGLE = (-math.pi, math.pi)
_UNIFORM: Range = (2.0**-53, 1 - 2.0**-53)
_DRAWS = {"uniform": _UNIFORM, "two-point": _SIGNED_UNIT, "three-point": (-2.0, 2.0)}
_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)

#: Takes a node and the derivatives of its `operands`, and returns its own.
_Derivative: TypeAlias = Callable[[Expr, list[Expr]], Expr]
#: Takes a node and the ranges of its arguments, and returns its own.
_Bounds: TypeAlias = Callable[[Expr, list[Range]], Range]


class Smoothness(enum.Enum):
    """How an operation's value changes with its arguments, inside their domain."""

    SMOOTH = enum.auto()
    #: It is continuous, with a slope that jumps.
    KINK = enum.auto()
    #: It is constant between its jumps.
    STEP = enum.auto()
    #: It jumps, and has a slope between its jumps.
    JUMP = enum.auto()
    #: That depends on the node, as on a table's kind or on a condition.
    VARIES = enum.auto()


class Operation(NamedTuple):
    """One row."""

    smoothness: Smoothness
    #: None if the graph cannot give one.
    derivative: _Derivative | None
    bounds: _Bounds
    #: The values that its first argument may take.
    domain: Range = ANYTHING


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


def _flat(node: Expr, inner: list[Expr]) -> Expr:
    return ZERO


def _by_partials(partials: Callable[[Expr], Sequence[Operand]]) -> _Derivative:
    """Return the chain rule, from a node's slope by each of its operands."""
    return lambda node, inner: fn.total(map(_times, partials(node), inner))


def _times(outer: Operand, inner: Expr) -> Expr:
    """Multiply, keeping zero where the inner function is flat even if the outer is infinite."""
    if inner.op == "where" and inner.args[2].value == 0:
        return fn.where(inner.args[0], _times(outer, inner.args[1]), 0)
    if inner.op == "where" and inner.args[1].value == 0:
        return fn.where(inner.args[0], 0, _times(outer, inner.args[2]))
    return ZERO if inner.value == 0 else as_expr(outer) * inner


def _quotient_partials(node: Expr) -> list[Operand]:
    below = node.args[1]
    if _logistic_exponent(node) is not None:
        return [1 / below, node * (below.args[0] / below - 1)]
    return [1 / below, -node / below]


def _power_partials(node: Expr) -> list[Operand]:
    base, exponent = node.args
    if exponent.value is not None and exponent.value < 0:
        # This saves a second power, and is infinite at zero as that would be.
        return [exponent * node / base, ZERO]
    return [exponent * base ** (exponent - 1), node * fn.log(base)]


def _angle_partials(node: Expr) -> list[Operand]:
    radius_squared = fn.dot(node.args, node.args)
    return [node.args[1] / radius_squared, -node.args[0] / radius_squared]


def _table_partials(node: Expr) -> list[Operand]:
    return [Pieces.of(node).slope(axis, node.args) for axis in range(len(node.args))]


def _hull(values: list[float]) -> Range:
    return ANYTHING if any(map(math.isnan, values)) else (min(values), max(values))


def _sizes(values: Range) -> Range:
    low, high = values
    return max(low, -high, 0.0), max(-low, high)


def _product(first: Range, second: Range) -> Range:
    return _hull([a * b if a and b else 0.0 for a in first for b in second])


def _within(fixed: Range) -> _Bounds:
    return lambda node, inner: fixed


def _of_pair(bounds: Callable[[Range, Range], Range]) -> _Bounds:
    return lambda node, inner: bounds(*inner)


def _at(op: str, *arguments: Sequence[float]) -> Range:
    """Return the hull of an operation's values at all the mixes of some arguments."""
    return _hull([_core.apply(op, point) for point in itertools.product(*arguments)])


def _product_bounds(node: Expr, inner: list[Range]) -> Range:
    return _product(*(map(_sizes, inner) if node.args[0] is node.args[1] else inner))


def _quotient_bounds(above: Range, below: Range) -> Range:
    low, high = below
    if low < 0 < high:
        return ANYTHING
    return _product(above, (1 / high if high else -math.inf, 1 / low if low else math.inf))


def _look_up_bounds(node: Expr, inner: list[Range]) -> Range:
    # One argument is a plain look-up, and more are the factors of a sum.
    if len(inner) > 1:
        return ANYTHING
    return float(node.detail[0].values.min()), float(node.detail[0].values.max())


def _linear_bounds(node: Expr, inner: list[Range]) -> Range:
    """Return a range for all the entries of a product."""
    if not np.isfinite(ends := np.array(inner)).all():
        return ANYTHING
    middles, radii = node.detail @ ends.mean(axis=1), np.abs(node.detail) @ np.ptp(ends, axis=1) / 2
    return float(np.min(middles - radii)), float(np.max(middles + radii))


def _smooth(
    slope: Callable[[Expr, Expr], Operand], bounds: _Bounds, domain: Range = ANYTHING
) -> Operation:
    """Return the row of a function of one argument, from its slope at x where its value is y."""
    derivative = _by_partials(lambda node: [slope(node.args[0], node)])
    return Operation(Smoothness.SMOOTH, derivative, bounds, domain)


def _at_ends(node: Expr, inner: list[Range]) -> Range:
    least, most = OPERATIONS[node.op].domain
    return _at(node.op, [min(max(end, least), most) for end in inner[0]])


def _monotone(slope: Callable[[Expr, Expr], Operand], domain: Range = ANYTHING) -> Operation:
    return _smooth(slope, _at_ends, domain)


def _step(bounds: _Bounds) -> Operation:
    return Operation(Smoothness.STEP, _flat, bounds)


_SMOOTH, _KINK, _JUMP = Smoothness.SMOOTH, Smoothness.KINK, Smoothness.JUMP
_VARIES = Smoothness.VARIES

OPERATIONS: Mapping[str, Operation] = {
    "add": Operation(
        _SMOOTH, lambda _, d: d[0] + d[1], _of_pair(lambda a, b: (a[0] + b[0], a[1] + b[1]))
    ),
    "sub": Operation(
        _SMOOTH, lambda _, d: d[0] - d[1], _of_pair(lambda a, b: (a[0] - b[1], a[1] - b[0]))
    ),
    "mul": Operation(_SMOOTH, _by_partials(lambda node: node.args[::-1]), _product_bounds),
    "div": Operation(_SMOOTH, _by_partials(_quotient_partials), _of_pair(_quotient_bounds)),
    "pow": Operation(
        _SMOOTH,
        _by_partials(_power_partials),
        _of_pair(lambda base, power: _at("pow", base, power) if base[0] >= 0 else ANYTHING),
        _NOT_NEGATIVE,
    ),
    "hypot": Operation(
        _SMOOTH,
        _by_partials(lambda node: [side / node for side in node.args]),
        _of_pair(lambda a, b: _hull(list(map(math.hypot, _sizes(a), _sizes(b))))),
    ),
    "copy": _monotone(lambda x, y: 1),
    # A time within a step, for which a chain may put any other time within it.
    "in_step": _monotone(lambda x, y: 1),
    "neg": _monotone(lambda x, y: -1),
    "sqrt": _monotone(lambda x, y: 0.5 / y, _NOT_NEGATIVE),
    "cbrt": _monotone(lambda x, y: (1 / 3) / (y * y)),
    "exp": _monotone(lambda x, y: y),
    "expm1": _monotone(lambda x, y: fn.exp(x)),
    "log": _monotone(lambda x, y: 1 / x, _NOT_NEGATIVE),
    "log1p": _monotone(lambda x, y: 1 / (1 + x), (-1.0, math.inf)),
    "log2": _monotone(lambda x, y: 1 / (math.log(2) * x), _NOT_NEGATIVE),
    "log10": _monotone(lambda x, y: 1 / (math.log(10) * x), _NOT_NEGATIVE),
    "sin": _smooth(lambda x, y: fn.cos(x), _within(_SIGNED_UNIT)),
    "cos": _smooth(lambda x, y: -fn.sin(x), _within(_SIGNED_UNIT)),
    "tan": _smooth(lambda x, y: 1 + y * y, _within(ANYTHING)),
    "asin": _smooth(lambda x, y: 1 / fn.sqrt(1 - x * x), _within(_ANGLE), _SIGNED_UNIT),
    "acos": _smooth(lambda x, y: -1 / fn.sqrt(1 - x * x), _within(_ANGLE), _SIGNED_UNIT),
    "atan": _monotone(lambda x, y: 1 / (1 + x * x)),
    "sinh": _monotone(lambda x, y: fn.cosh(x)),
    "cosh": _smooth(lambda x, y: fn.sinh(x), lambda _, inner: _at("cosh", _sizes(inner[0]))),
    "tanh": _monotone(lambda x, y: 1 - y * y),
    "asinh": _monotone(lambda x, y: 1 / fn.sqrt(x * x + 1)),
    "acosh": _monotone(lambda x, y: 1 / fn.sqrt(x * x - 1), (1.0, math.inf)),
    "atanh": _monotone(lambda x, y: 1 / (1 - x * x), _SIGNED_UNIT),
    "erf": _monotone(lambda x, y: _TWO_OVER_ROOT_PI * fn.exp(-(x * x))),
    "erfc": _monotone(lambda x, y: -_TWO_OVER_ROOT_PI * fn.exp(-(x * x))),
    "ndtr": _monotone(lambda x, y: fn.normal_pdf(x)),
    "ndtri": _monotone(lambda x, y: 1 / fn.normal_pdf(y), _UNIT),
    "abs": Operation(
        _KINK, _by_partials(lambda node: [fn.sign(node.args[0])]), lambda _, inner: _sizes(inner[0])
    ),
    "max": Operation(
        _KINK,
        lambda node, d: fn.where(node.args[0] > node.args[1], *d),
        _of_pair(lambda a, b: (max(a[0], b[0]), max(a[1], b[1]))),
    ),
    "min": Operation(
        _KINK,
        lambda node, d: fn.where(node.args[0] < node.args[1], *d),
        _of_pair(lambda a, b: (min(a[0], b[0]), min(a[1], b[1]))),
    ),
    "sign": _step(_within(_SIGNED_UNIT)),
    "floor": _step(_at_ends),
    "ceil": _step(_at_ends),
    "floor_divide": _step(_within(ANYTHING)),
    "less": _step(_within(_UNIT)),
    "less_equal": _step(_within(_UNIT)),
    "equal": _step(_within(_UNIT)),
    "not_equal": _step(_within(_UNIT)),
    "mod": Operation(
        _JUMP,
        _by_partials(lambda node: [1, -apply("floor_divide", *node.args)]),
        lambda _, inner: _hull([0.0, *inner[1]]),
    ),
    "atan2": Operation(_JUMP, _by_partials(_angle_partials), _within(_ANGLE)),
    "where": Operation(
        _VARIES,
        lambda node, d: fn.where(node.args[0], d[1], d[2]),
        lambda _, inner: _hull([*inner[1], *inner[2]]),
    ),
    # Its value is its argument's, but it stands for a decision that does not move.
    "frozen": Operation(_SMOOTH, _flat, _at_ends),
    "interpolate": Operation(
        _VARIES, _by_partials(_table_partials), lambda node, _: Pieces.of(node).span
    ),
    "column": Operation(_SMOOTH, _flat, lambda node, _: _hull(node.detail.tolist())),
    "join": Operation(_SMOOTH, Expr._on, lambda _, inner: _hull([*itertools.chain(*inner)])),
    "product": Operation(_SMOOTH, Expr._on, _linear_bounds),
    "entry": Operation(_SMOOTH, Expr._on, lambda _, inner: inner[0]),
    "expand": Operation(_VARIES, None, _look_up_bounds),
    "call": Operation(_VARIES, None, _within(ANYTHING)),
    "draw": Operation(_VARIES, None, lambda node, _: _DRAWS.get(node.detail, ANYTHING)),
    "uniform_at": Operation(_VARIES, _flat, _within(_UNIFORM)),
}
#: The row of a variable, or of a mark that a later pass replaces.
UNKNOWN = Operation(_VARIES, None, _within(ANYTHING))


def _having(smoothness: Smoothness) -> frozenset[str]:
    return frozenset(op for op, row in OPERATIONS.items() if row.smoothness is smoothness)


STEPS, KINKS, JUMPS = map(_having, (Smoothness.STEP, _KINK, _JUMP))
#: The operations whose derivatives are zero.
FLAT = frozenset(op for op, row in OPERATIONS.items() if row.derivative is _flat)
