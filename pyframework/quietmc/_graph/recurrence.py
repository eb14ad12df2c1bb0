"""Which states of a recurrence depend on which, and which of its parts never change."""

from collections.abc import Iterable, Mapping, Sequence

from quietmc import _core
from quietmc._graph.expr import Expr, parts_of, substitute, variable, walk


def moved_by(
    sources: Iterable[Expr], starts: Mapping[Expr, Expr], moves: Mapping[Expr, Expr]
) -> set[Expr]:
    """Return some parts of a recurrence, with the states that come to depend on them."""
    sources, formulas = set(sources), [*starts.values(), *moves.values()]
    return sources.union(_core.linked(sources, [*starts, *moves], formulas, False))


def with_slopes_by(
    sources: Iterable[Expr], starts: Mapping[Expr, Expr], moves: Mapping[Expr, Expr]
) -> set[Expr]:
    """Return what `moved_by` does, but for the states that only a `frozen` part would move."""
    decisions = parts_of([*starts.values(), *moves.values()], ["frozen"])
    if fixed := {part: variable("frozen") for part in decisions}:
        starts, moves = (
            dict(zip(formulas, substitute(list(formulas.values()), fixed), strict=True))
            for formulas in (starts, moves)
        )
    return moved_by(sources, starts, moves)


def read_by(functions: Iterable[Expr], moves: Mapping[Expr, Expr]) -> set[Expr]:
    """Return the states that some functions depend on, now or through earlier steps."""
    return set(_core.linked(functions, moves, moves.values(), True))


def among_dependents(functions: Sequence[Expr], sources: Iterable[Expr]) -> set[Expr]:
    """Return those of some functions that depend on any of the sources."""
    return set(_core.linked(sources, functions, functions, False))


def functions_of_only(roots: Sequence[Expr], variables: Iterable[Expr]) -> set[Expr]:
    """Return the variables, and the parts that depend on nothing else. No callback is one."""
    return set(_core.functions_of_only(roots, variables))


def split_off(
    roots: Sequence[Expr], variables: Iterable[Expr]
) -> tuple[dict[Expr, Expr], list[Expr]]:
    """Return a variable for each largest part in those alone, and the roots in terms of them."""
    inner = functions_of_only(roots, variables)
    parts = {
        expr: variable(expr.detail if expr.op == "variable" else "part")
        for expr in walk(roots, inner)
        if expr in inner
    }
    return parts, substitute(roots, parts)
