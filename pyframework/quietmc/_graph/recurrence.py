"""Which states of a recurrence depend on which."""

from collections.abc import Iterable, Mapping

from quietmc._graph.expr import Expr, dependents, leaves, substitute, variable, walk


def moved_by(
    sources: Iterable[Expr], starts: Mapping[Expr, Expr], moves: Mapping[Expr, Expr]
) -> set[Expr]:
    """Return some parts of a recurrence, with the states that come to depend on them."""
    moved = set(sources)
    while True:
        varying = dependents([*starts.values(), *moves.values()], moved)
        if not (fresh := {x for x in moves if {starts[x], moves[x]} & varying} - moved):
            return moved
        moved |= fresh


def with_slopes_by(
    sources: Iterable[Expr], starts: Mapping[Expr, Expr], moves: Mapping[Expr, Expr]
) -> set[Expr]:
    """Return what `moved_by` does, but for the states that only a `frozen` part would move."""
    parts = walk([*starts.values(), *moves.values()])
    if fixed := {part: variable("frozen") for part in parts if part.op == "frozen"}:
        starts, moves = (
            dict(zip(formulas, substitute(list(formulas.values()), fixed), strict=True))
            for formulas in (starts, moves)
        )
    return moved_by(sources, starts, moves)


def read_by(functions: Iterable[Expr], moves: Mapping[Expr, Expr]) -> set[Expr]:
    """Return the states that some functions depend on, now or through earlier steps."""
    read, reached = set[Expr](), leaves(functions)
    while fresh := (reached & moves.keys()) - read:
        read |= fresh
        reached = leaves(moves[x] for x in fresh)
    return read
