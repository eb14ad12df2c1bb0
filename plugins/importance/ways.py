"""The ways to a target that is written as a union. Each gets a search of its own."""

import operator
from collections.abc import Callable, Sequence
from typing import TypeVar

from quietmc.kit import Expr, Run
from quietmc.kit._internal import Proposal, Target

#: Each event of a union gets a proposal if events <= _MOST_WAYS. A larger union is searched as a
#: whole.
_MOST_WAYS = 8
#: A union is looked for this far into a graph, whose shared parts could double the work each time.
_MOST_DEPTH = 12

_Way = TypeVar("_Way")


def _terms(graph: Expr, sign: int = 1, depth: int = _MOST_DEPTH) -> list[Expr]:
    """Return graphs that this one is written as the least of, or with the sign -1 the greatest."""
    op, parts = graph.op if depth else "", graph.args
    if op == ("min" if sign > 0 else "max"):
        return [term for part in parts for term in _terms(part, sign, depth - 1)]
    if op == "neg":
        return [-term for term in _terms(parts[0], -sign, depth - 1)]
    if op in ("add", "sub"):
        join, turned = (operator.add, sign) if op == "add" else (operator.sub, -sign)
        if len(terms := _terms(parts[0], sign, depth - 1)) > 1:
            return [join(term, parts[1]) for term in terms]
        return [join(parts[0], term) for term in _terms(parts[1], turned, depth - 1)]
    for factor, rest in (parts, parts[::-1]) if op == "mul" else ():
        if factor.value:
            turned = sign if factor.value > 0 else -sign
            return [factor * term for term in _terms(rest, turned, depth - 1)]
    return [graph]


def ways_to(target: Target, graphs: Sequence[Expr]) -> list[Target]:
    """Return the targets that a region is written as the union of, or else itself.

    Margins in different units cannot be compared, so their least leads to only one of them.
    """

    def way(number: int) -> Target:
        def margin(outputs: Sequence[Expr]) -> Expr:
            return _terms(target.margin(outputs))[number]

        def mass(outputs: Sequence[Expr]) -> Expr:
            return target.mass(outputs) * (margin(outputs) < 0)

        return target._replace(margin=margin, mass=mass)

    terms = _terms(target.margin(graphs)) if target.is_region else []
    ways = [way(number) for number, term in enumerate(terms) if term.value is None]
    return ways if 1 < len(ways) <= _MOST_WAYS else [target]


def each_way(
    ways: Sequence[_Way], learn: Callable[[_Way, Run], Proposal | None], run: Run
) -> list[Proposal]:
    """Return a proposal for each way that is met, learned on even shares of the budget."""
    proposals = [learn(way, run.child(1 / (len(ways) - k))) for k, way in enumerate(ways)]
    return [proposal for proposal in proposals if proposal]
