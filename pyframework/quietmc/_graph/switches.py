"""The places where a graph changes from one smooth branch to another."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError, derivative, has_jumps
from quietmc._graph.expr import Expr, apply, dependents, leaves, substitute, walk
from quietmc._graph.operations import KINKS, STEPS
from quietmc._graph.pieces import Pieces
from quietmc._graph.recurrence import functions_of_only
from quietmc._graph.vectors import unrolled

_COMPARISONS = frozenset({"less", "less_equal", "equal", "not_equal"})
#: A least or a greatest value is taken apart if it is made of at most this many choices.
_MOST_CHOICES = 40


class Switches(NamedTuple):
    """Functions of one variable, each of which is constant except where it marks something."""

    jumps: list[Expr]
    kinks: list[Expr]
    #: Where the argument of another one turns back. Between two such places it is monotone, so two
    #: of its own changes cannot hide in one gap of a scan.
    turns: list[Expr]


def switches(functions: Sequence[Expr], x: Expr) -> Switches:
    """Return the switches of the parts that depend on x and nothing else."""
    alone = dependents(functions, [x]) - dependents(functions, leaves(functions) - {x})
    by_kind = Switches([], [], [])
    for part in walk(functions):
        for switch, inner, is_jump in _switches_of(part, alone):
            (by_kind.jumps if is_jump else by_kind.kinks).append(switch)
            with contextlib.suppress(NotDifferentiableError):
                by_kind.turns.extend([] if inner is None else [fn.sign(derivative(inner, x))])
    return by_kind


def _switches_of(part: Expr, alone: set[Expr]) -> Iterator[tuple[Expr, Expr | None, bool]]:
    """Yield a node's switches, each with the argument whose turns matter and whether it jumps."""
    if part.op == "interpolate":
        pieces = Pieces.of(part)
        for axis, inner in enumerate(part.args):
            if inner in alone:
                yield pieces.cell(axis, inner), inner, pieces.jumps_along(axis)
    elif part.op == "where" and part.args[0] in alone and part.args[0].op not in STEPS:
        yield fn.sign(part.args[0]), part.args[0], True
    elif part not in alone:
        return
    elif part.op in _COMPARISONS or part.op in ("min", "max"):
        inner = part.args[0] - part.args[1]
        yield fn.sign(inner), inner, part.op not in KINKS
    elif part.op in ("abs", "sign", "atan2"):
        yield fn.sign(part.args[0]), part.args[0], part.op not in KINKS
    elif part.op in STEPS or part.op == "mod":
        yield apply("floor_divide", *part.args) if part.op == "mod" else part, None, True


def branch_markers(functions: Sequence[Expr], *, kinks: bool) -> list[Expr]:
    """Return functions that are constant, except where one of these may jump, or have a kink."""
    parts = walk(functions)
    everything = set(parts)
    return [
        switch
        for part in parts
        for switch, _, is_jump in _switches_of(part, everything)
        if is_jump or kinks
    ]


def exact_at_ties(function: Expr, x: Expr, slack: float) -> Expr:
    """Return the function with each step in x alone taken as on it, if it is within the slack.

    So ``t >= 0.3`` holds, and ``t > 0.3`` does not, at a date that was computed as 3 × 0.1.
    """
    alone, settled = functions_of_only([function], [x]), dict[Expr, Expr]()
    # A step that is settled must stay at x while those that depend on it are tried beside x.
    held: dict[Expr, Expr] = {}

    def sides(inner: Expr) -> list[Expr]:
        return [substitute([inner], held | {x: x + shift})[0] for shift in (-slack, slack)]

    for part in walk([function]):
        if part in alone and (part.op in STEPS or part.op == "mod"):
            arguments = substitute(part.args, settled)
            step = _at_tie("floor_divide" if part.op == "mod" else part.op, arguments, sides)
            held[step] = step
            settled[part] = arguments[0] - arguments[1] * step if part.op == "mod" else step
        elif part.op == "interpolate" and Pieces.of(part).order == 1:
            # A cell holds its lower knot, so a tie goes to the greater side.
            point = [
                fn.maximum(*sides(coordinate)) if given in alone else coordinate
                for given, coordinate in zip(part.args, substitute(part.args, settled), strict=True)
            ]
            settled[part] = Pieces.of(part).at(point)
            if part in alone:
                held[settled[part]] = settled[part]
    return substitute([function], settled)[0]


def _at_tie(op: str, arguments: list[Expr], sides: Callable[[Expr], list[Expr]]) -> Expr:
    """Return a step's value on itself, which is the greater or the less of those beside it."""
    if op == "sign":
        (a,) = arguments
        return fn.minimum(*sides(a > 0)) - fn.minimum(*sides(a < 0))
    if op in ("equal", "not_equal"):
        a, b = arguments
        meet = fn.maximum(*sides(a <= b)) * fn.maximum(*sides(a >= b))
        return meet if op == "equal" else 1 - meet
    choose = fn.minimum if op in ("less", "ceil") else fn.maximum
    return choose(*sides(apply(op, *arguments)))


def rounded_before_steps(functions: Sequence[Expr], variables: Iterable[Expr]) -> list[Expr]:
    """Return the functions with each product that leads from the variables to a step rounded.

    The core fuses a product with a sum, and skips one rounding. On a discrete input that can decide
    a whole atom: 0.1 n - 1 is 0 at n = 10, but 6e-17 when fused.
    """
    varying = dependents(functions, variables)
    steps = [part for part in walk(functions) if part.op in STEPS or part.op == "mod"]
    rounded: dict[Expr, Expr] = {}
    for part in walk(steps):
        if part.op == "mul" and part in varying:
            rounded[part] = apply("copy", apply("mul", *substitute(part.args, rounded)))
    return substitute(functions, rounded)


def switch_arguments(functions: Sequence[Expr], variables: Sequence[Expr]) -> list[Expr]:
    """Return each continuous function of the variables whose sign decides a kink or a jump.

    Which of several values is least matters far less than where each of them passes a level. So a
    least or a greatest value gives way to each of its parts, unless nothing else is compared.
    """
    functions = unrolled(functions)
    varying, gaps = dependents(functions, variables), dict[Expr, Expr]()
    for part in walk(functions):
        if part in varying and part.op in ("less", "less_equal", "min", "max", "abs", "sign"):
            inner = part.args[0] - part.args[1] if part.args[1:] else part.args[0]
            if not has_jumps([inner], variables):
                gaps[part] = inner
    nested = set(walk(gaps.values()))
    branches: dict[Expr, None] = {}
    for part, gap in gaps.items():
        is_tie = part.op in ("min", "max") and part in nested and set(part.args) <= varying
        if not is_tie:
            branches |= dict.fromkeys(_branches(gap, varying))
    return [gap for gap in branches if gap in dependents([gap], variables)] or list(gaps.values())


def _branches(gap: Expr, varying: set[Expr]) -> list[Expr]:
    """Return a function with its least or greatest value replaced by each part, if it has one."""
    choices = [x for x in walk([gap]) if x.op in ("min", "max") and set(x.args) <= varying]
    if not choices or len(choices) > _MOST_CHOICES:
        return [gap]
    outer, parts, pending = choices[-1], list[Expr](), [choices[-1]]
    while pending:
        node = pending.pop()
        if node in choices:
            pending += node.args
        else:
            parts.append(node)
    return [substitute([gap], {outer: part})[0] for part in parts]
