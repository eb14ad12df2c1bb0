"""Derivatives on the graph, and a test for expressions that cancel."""

import itertools
import math
import random
from collections.abc import Collection, Iterable, Mapping, Sequence

from quietmc._base.errors import InputError
from quietmc._graph.expr import ONE, ZERO, Expr, apply, dependents, varying_parts, walk
from quietmc._graph.operations import FLAT, JUMPS, KINKS, OPERATIONS, STEPS, UNKNOWN, operands
from quietmc._graph.pieces import Pieces


class NotDifferentiableError(InputError):
    """A derivative was needed of something that the graph cannot see into."""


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


def tangents(
    functions: Sequence[Expr], known: Mapping[Expr, Expr], *, flat_at_zero: Collection[str] = ()
) -> list[Expr]:
    """Return the functions' derivatives in one direction, from those of some of their parts.

    The operations `flat_at_zero` have no slope where their value is zero.
    """
    slopes = dict(known)
    for part in walk(functions, stop=known):
        if part not in slopes:
            inner = [slopes[arg] for arg in operands(part)]
            varies = part.op not in FLAT and any(slope.value != 0 for slope in inner)
            slopes[part] = chain_rule(part, inner) if varies else ZERO
            if varies and part.op in flat_at_zero:
                slopes[part] = apply("where", part, slopes[part], ZERO)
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
    ops = {*(KINKS if kinks else ()), *(["call"] if callbacks else ())}
    return bool(jumping_parts(functions, variables, {*ops, *(["interpolate"] if kinks else ())}))


def jumping_parts(
    functions: Sequence[Expr], variables: Iterable[Expr], others: Iterable[str] = ()
) -> list[Expr]:
    """Return the nodes that may jump as the variables move, and those of some other operations."""
    variables, ops = list(variables), {*STEPS, *JUMPS, *others}
    suspects = varying_parts(functions, variables, [*ops, "where", "interpolate"])
    deciding = {part: _deciding(part) for part in suspects if part.op not in ops}
    moved = dependents(list(itertools.chain(*deciding.values())), variables) if deciding else set()
    return [part for part in suspects if part.op in ops or not moved.isdisjoint(deciding[part])]


def _deciding(part: Expr) -> list[Expr]:
    """Return the arguments of a choice or a table with which it may jump."""
    if part.op == "where":
        return [part.args[0]]
    return [x for axis, x in enumerate(part.args) if Pieces.of(part).jumps_along(axis)]


def chain_rule(expr: Expr, inner: list[Expr]) -> Expr:
    """Return an operation's derivative, from those of its `operands`."""
    if rule := OPERATIONS.get(expr.op, UNKNOWN).derivative:
        return rule(expr, inner)
    raise NotDifferentiableError(
        expr.detail.description
        if expr.op == "call"
        else f"the operation {expr.op!r} has no derivative"
    )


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
    >>> from quietmc.kit import fn, variable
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
