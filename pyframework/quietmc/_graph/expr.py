"""Nodes of the expression graph. Equal subexpressions are one object."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from quietmc import _core
from quietmc._base.deadline import require_time_to_build


class Expr(_core.Node):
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

    __slots__ = ()

    op: str
    args: tuple[Expr, ...]
    detail: Any
    value: float | None

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), detail: Any = None) -> Expr:
        """Return the one node of an operation, or a new variable or draw."""
        return _core.node(op, args, detail)

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.op, self.args, self.detail)

    def __repr__(self) -> str:
        return f"<{self.op}>" if self.args else f"<{self.op} {self.detail}>"

    def __bool__(self) -> bool:
        raise TypeError("an expression has no single truth value; use fn.where")

    def __add__(self, other: Operand) -> Expr:
        return _core.folded("add", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return _core.folded("add", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return _core.folded("sub", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return _core.folded("sub", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return _core.folded("mul", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return _core.folded("mul", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return _core.folded("div", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return _core.folded("div", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return _core.folded("pow", self, other)

    def __rpow__(self, other: Operand) -> Expr:
        return _core.folded("pow", other, self)

    def __neg__(self) -> Expr:
        return _core.folded("neg", self)

    def __abs__(self) -> Expr:
        return _core.folded("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return _core.folded("less", self, other)

    def __le__(self, other: Operand) -> Expr:
        return _core.folded("less_equal", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return _core.folded("less", other, self)

    def __ge__(self, other: Operand) -> Expr:
        return _core.folded("less_equal", other, self)


Operand: TypeAlias = Expr | float

_core.make_nodes_as(Expr)


def node(op: str, args: tuple[Expr, ...], detail: object = None) -> Expr:
    """Return the one node with this operation, arguments and detail."""
    return _core.node(op, args, detail)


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
    return operand if isinstance(operand, Expr) else _core.constant(float(operand))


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
    return _core.node("variable", (), name)


class Parameter(str):
    """The name of a variable that is the same for every sample, with its usual value.

    A program takes that value unless it is given another, so its builder need not know of it.
    """

    __slots__ = ("usual",)

    usual: float


def parameter(name: str, usual: float) -> Expr:
    """Return a new variable that is a `Parameter`."""
    named = Parameter(name)
    named.usual = usual
    return variable(named)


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
    return _core.node("draw", (), law)


def apply(op: str, *operands: Operand) -> Expr:
    """Return an elementwise operation, folded where that changes no finite result.

    Parameters
    ----------
    op : str
        The name of a native operation, such as "add", "exp" or "where".
    *operands : Expr or float
    """
    return _core.folded(op, *operands)


def walk(roots: Iterable[Expr], stop: Collection[Expr] = ()) -> list[Expr]:
    """Return every node once, after its arguments, without looking inside those in `stop`."""
    require_time_to_build()
    return _core.walk(roots, stop, None)


def parts_of(roots: Iterable[Expr], ops: Iterable[str]) -> list[Expr]:
    """Return the nodes of some operations, each after any that it depends on."""
    require_time_to_build()
    return _core.walk(roots, (), ops)


def calls_python(roots: Iterable[Expr]) -> bool:
    """Say whether any part is a callback."""
    return bool(parts_of(roots, ["call"]))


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
    return set(parts_of(roots, ["variable", "draw"]))


def sampled_leaves(roots: Iterable[Expr]) -> set[Expr]:
    """Return the `leaves` that can differ from sample to sample, as a `Parameter` cannot."""
    return {x for x in leaves(roots) if not isinstance(x.detail, Parameter)}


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
    require_time_to_build()
    return set(_core.dependents(roots, variables, None))


def varying_parts(
    roots: Iterable[Expr], variables: Iterable[Expr], ops: Iterable[str]
) -> list[Expr]:
    """Return the nodes of some operations among the `dependents`, in no order."""
    require_time_to_build()
    return _core.dependents(roots, variables, ops)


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
    require_time_to_build()
    return _core.substitute(roots, replacements if type(replacements) is dict else {**replacements})
