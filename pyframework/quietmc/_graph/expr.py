"""Nodes of the expression graph. Equal subexpressions are one object."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from quietmc import _core


class Expr:
    """A real function of variables, which runs natively on blocks of samples.

    Build one from `variable` and `draw` with arithmetic, comparisons and `quietmc.kit.fn`.
    A comparison is 1 where it holds and 0 elsewhere. ``==`` tests identity, and since equal
    subexpressions are shared, that is also equality of structure.

    Attributes
    ----------
    op : str
        The operation, such as "add", or else "constant", "variable" or "draw".
    args : tuple of Expr, default ()
        Its operands.
    detail : object, optional
        A constant's number, a variable's name, a draw's law, or what else the operation needs.
    value : float or None
        The number, if it is a constant.

    Examples
    --------
    >>> x = variable("x")
    >>> (2 * x + 0) is (x * 2)
    True
    """

    __slots__ = ("__weakref__", "args", "detail", "op", "value")

    def __init__(self, op: str, args: tuple[Expr, ...] = (), detail: Any = None) -> None:
        self.op = op
        self.args = args
        self.detail = detail
        self.value: float | None = detail if op == "constant" else None

    def __repr__(self) -> str:
        return f"<{self.op}>" if self.args else f"<{self.op} {self.detail}>"

    def __bool__(self) -> bool:
        raise TypeError("an expression has no single truth value; use fn.where")

    def __add__(self, other: Operand) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return apply("pow", self, other)

    def __rpow__(self, other: Operand) -> Expr:
        return apply("pow", other, self)

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("less", self, other)

    def __le__(self, other: Operand) -> Expr:
        return apply("less_equal", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("less", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return apply("less_equal", other, self)


Operand: TypeAlias = Expr | float

_shared: dict[Hashable, weakref.ref[Expr]] = {}


def node(op: str, args: tuple[Expr, ...], detail: Hashable = None) -> Expr:
    """Return the one node with this operation, arguments and detail."""
    # A constant is keyed by its bits, which tell the zeros apart and make NaN equal itself.
    key = detail.hex() if isinstance(detail, float) else (op, args, detail)
    known = _shared.get(key)
    if known is None or (found := known()) is None:
        found = Expr(op, args, detail)
        # A WeakValueDictionary does the same in Python code, at three times the cost.
        _shared[key] = weakref.ref(found, functools.partial(_shared.pop, key))
    return found


def as_expr(operand: Operand) -> Expr:
    """Return an expression as it is, and a number as a constant.

    Parameters
    ----------
    operand : Expr or float

    Examples
    --------
    >>> as_expr(2).value
    2.0
    """
    return operand if isinstance(operand, Expr) else node("constant", (), float(operand))


ZERO, ONE = as_expr(0), as_expr(1)


def variable(name: str) -> Expr:
    """Return a new variable.

    Parameters
    ----------
    name : str
        For messages, and for formulas given to `functions_of`. Variables of one name are distinct.

    Examples
    --------
    >>> variable("x") is variable("x")
    False
    """
    return Expr("variable", detail=name)


def draw(law: str) -> Expr:
    """Return a new random variable, independent of every other.

    Parameters
    ----------
    law : {"normal", "uniform", "two-point", "three-point", "minor-normal"}
        Standard normal; uniform inside (0, 1); ±1; ±√3 with probability 1/6 each, else 0; or a
        standard normal that matters too little to be given a dimension of Sobol points.

    Examples
    --------
    >>> draw("normal")
    <draw normal>
    """
    return Expr("draw", detail=law)


def apply(op: str, *operands: Operand) -> Expr:
    """Return an elementwise operation, folded where that changes no finite result.

    Parameters
    ----------
    op : str
        The name of a native operation, such as "add", "exp" or "where".
    *operands : Expr or float
    """
    args = tuple(map(as_expr, operands))
    constant = args[0].value is not None and all(x.value is not None for x in args)
    # A whole power of a number is exact as a product.
    shortcut = _SHORTCUTS.get(op) if op == "pow" or not constant else None
    if shortcut and (shorter := shortcut(*args)) is not None:
        return shorter
    return as_expr(_core.apply(op, [x.detail for x in args])) if constant else node(op, args)


def _add(a: Expr, b: Expr) -> Expr | None:
    if b.value is not None:
        return b + a
    if a.value == 0:
        return b
    if b.op == "neg":
        return a - b.args[0]
    return b - a.args[0] if a.op == "neg" else None


def _sub(a: Expr, b: Expr) -> Expr | None:
    if b.value == 0:
        return a
    if a.value == 0:
        return -b
    return a + b.args[0] if b.op == "neg" else None


def _mul(a: Expr, b: Expr) -> Expr | None:
    if b.value is not None:
        return b * a
    if a.value is None:
        return None
    if b.op == "neg":
        return -a.value * b.args[0]
    return ZERO if a.value == 0 else b if a.value == 1 else -b if a.value == -1 else None


def _div(a: Expr, b: Expr) -> Expr | None:
    # Only a power of two has an exact reciprocal.
    if b.value and abs(math.frexp(b.value)[0]) == 0.5 and math.isfinite(1 / b.value):
        return a * (1 / b.value)
    return ZERO if a.value == 0 else None


def _pow(base: Expr, power: Expr) -> Expr | None:
    """Small whole and half powers are products, which are faster and more accurate."""
    if power.value is None or not (2 * power.value).is_integer() or abs(power.value) > 32:
        return None
    if power.value < 0:
        return 1 / base**-power.value
    if not power.value.is_integer():
        return base ** (power.value - 0.5) * apply("sqrt", base)
    if power.value < 2:
        return base if power.value else ONE
    half = base ** (power.value // 2)
    return half * half * base if power.value % 2 else half * half


def _where(condition: Expr, a: Expr, b: Expr) -> Expr | None:
    return b if condition.value == 0 else a if condition.value is not None or a is b else None


_SHORTCUTS: dict[str, Callable[..., Expr | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "pow": _pow,
    "where": _where,
    # ndtri(ndtr(z)) is z, but computing it would round the upper tail's chances to 1.
    "ndtri": lambda u: u.args[0] if u.op == "ndtr" else None,
    "ndtr": lambda z: z.args[0] if z.op == "ndtri" and z.args[0].op == "draw" else None,
    "neg": lambda a: a.args[0] if a.op == "neg" else None,
}


def walk(roots: Iterable[Expr], stop: Container[Expr] = ()) -> list[Expr]:
    """Return every node once, after its arguments, without looking inside those in `stop`."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    pending: list[tuple[Any, Iterator[Expr]]] = [(None, iter(roots))]
    while pending:
        for arg in pending[-1][1]:
            if arg not in seen:
                seen.add(arg)
                if arg.args and arg not in stop:
                    pending.append((arg, iter(arg.args)))
                    break
                order.append(arg)
        else:
            order.append(pending.pop()[0])
    return order[:-1]


def leaves(roots: Iterable[Expr]) -> set[Expr]:
    """Return the variables and draws on which the expressions depend.

    Parameters
    ----------
    roots : iterable of Expr

    Examples
    --------
    >>> x, y = variable("x"), variable("y")
    >>> leaves([x + 0 * y])
    {<variable x>}
    """
    return {expr for expr in walk(roots) if expr.op in ("variable", "draw")}


def dependents(roots: Iterable[Expr], variables: Iterable[Expr]) -> set[Expr]:
    """Return the variables, and the parts of the expressions that depend on any of them.

    Parameters
    ----------
    roots : iterable of Expr
        The expressions to search.
    variables : iterable of Expr

    Examples
    --------
    >>> x, y = variable("x"), variable("y")
    >>> dependents([x + abs(y)], [x]) == {x, x + abs(y)}
    True
    """
    found = set(variables)
    for expr in walk(roots):
        if not found.isdisjoint(expr.args):
            found.add(expr)
    return found


def substitute(roots: Sequence[Expr], replacements: Mapping[Expr, Operand]) -> list[Expr]:
    """Return the expressions with some nodes replaced, all at once.

    Parameters
    ----------
    roots : sequence of Expr
    replacements : mapping of Expr to Expr or float
        A key may be any subexpression. Nothing is replaced within the values.

    Examples
    --------
    >>> x = variable("x")
    >>> substitute([x * x + 1], {x: 3})
    [<constant 10.0>]
    """
    new = {old: as_expr(replacement) for old, replacement in replacements.items()}
    for expr in walk(roots, stop=new):
        if expr not in new:
            args = tuple(map(new.__getitem__, expr.args))
            if args == expr.args:
                new[expr] = expr
            elif expr.detail is None:
                new[expr] = apply(expr.op, *args)
            else:
                new[expr] = node(expr.op, args, expr.detail)
    return [new[root] for root in roots]
