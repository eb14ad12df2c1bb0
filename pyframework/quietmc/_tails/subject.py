"""What the calls on tails need of random inputs or of an SDE."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

from quietmc._graph import fn
from quietmc._graph.expr import Expr, as_expr
from quietmc._sampling.controls import Mix
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._tails.weights import Sample

#: A union of up to so many events gets a sampler for each. A larger one is searched as a whole.
_MOST_WAYS = 8
#: A union is looked for this far into a graph, whose shared parts could double the work each time.
_MOST_DEPTH = 12

_Way = TypeVar("_Way")


def _terms(graph: Expr, sign: int = 1, depth: int = _MOST_DEPTH) -> list[Expr]:
    """Return graphs that this one is written as the least of, or with the sign -1 the greatest."""
    op, parts = graph.op if depth else "", graph.args
    if op == ("min" if sign > 0 else "max"):
        return [own for part in parts for own in _terms(part, sign, depth - 1)]
    if op == "neg":
        return [-own for own in _terms(parts[0], -sign, depth - 1)]
    if op in ("add", "sub"):
        join, turned = (operator.add, sign) if op == "add" else (operator.sub, -sign)
        if len(found := _terms(parts[0], sign, depth - 1)) > 1:
            return [join(own, parts[1]) for own in found]
        return [join(parts[0], own) for own in _terms(parts[1], turned, depth - 1)]
    for factor, rest in (parts, parts[::-1]) if op == "mul" else ():
        if factor.value:
            turned = sign if factor.value > 0 else -sign
            return [factor * own for own in _terms(rest, turned, depth - 1)]
    return [graph]


class Goal(NamedTuple):
    """Where a sampler should go, as functions of the graphs of the outputs."""

    #: It falls toward the goal, and for a region it is negative there.
    margin: Callable[[Sequence[Expr]], Expr]
    #: What the best sampler's density is in proportion to, beside the true one.
    mass: Callable[[Sequence[Expr]], Expr]
    is_region: bool = True
    #: Whether the mass is bounded, so that nothing far beyond the region's boundary can matter.
    is_bounded: bool = True
    #: The output that it is about.
    output: int = 0

    def ways(self, graphs: Sequence[Expr]) -> list["Goal"]:
        """Return the goals that a region is written as the union of, or else this one.

        Margins in different units cannot be compared, so their least leads to only one of them.
        """

        def way(number: int) -> Goal:
            def margin(own: Sequence[Expr]) -> Expr:
                return _terms(self.margin(own))[number]

            return self._replace(margin=margin, mass=lambda own: self.mass(own) * (margin(own) < 0))

        terms = _terms(self.margin(graphs)) if self.is_region else []
        found = [way(number) for number, own in enumerate(terms) if own.value is None]
        return found if 1 < len(found) <= _MOST_WAYS else [self]


def passing(output: int, sign: int, level: float, *, by_excess: bool = False) -> Goal:
    """Return the goal that an output is above a level, or with the sign -1 below it."""

    def margin(graphs: Sequence[Expr]) -> Expr:
        return sign * (level - graphs[output])

    def mass(graphs: Sequence[Expr]) -> Expr:
        return fn.maximum(-margin(graphs), 0) if by_excess else as_expr(margin(graphs) < 0)

    return Goal(margin, mass, is_bounded=not by_excess, output=output)


class Learned(NamedTuple):
    """A sampler, with a last sample from it and what that showed."""

    sampler: Any
    sample: Sample
    #: The goal's mass times the ratio, on that sample.
    weights: Any
    description: str
    #: The share of each input or source of noise in the move toward the goal.
    drivers: Mapping[str, float]
    is_region: bool = True
    #: Whether the search had to end while it was still finding modes.
    is_cut_short: bool = False
    #: Roughly how much of the goal's mass is further out than any sample can be.
    out_of_reach: float = 0.0


def each_way(
    ways: Sequence[_Way], learn: Callable[[_Way], Learned | None], run: Run
) -> list[Learned]:
    """Return a sampler for each way that is met, learned on even shares of the budget."""
    found = []
    for number, way in enumerate(ways):
        with run._within(1 / (len(ways) - number)):
            found.append(learn(way))
    return [own for own in found if own]


class Subject(Protocol):
    """Some outputs of random inputs, or of an SDE."""

    shape: tuple[int, ...]
    native: bool
    #: The work on one sample.
    cost: float
    #: The size of a sample that is learned from.
    batch: int
    #: An importance sampler repays its learning if independent samples would take over this work.
    dear_work: float
    #: After a search that found nothing, a bound on the chance and what it assumes.
    assumed_bound: str
    #: If the outputs are those of a surrogate, the root mean square error of each.
    surrogate_errors: Sequence[float]

    def sample(self, count: int) -> Sample:
        """Return a plain sample, and charge the run for it."""

    def learn(self, goal: Goal) -> Learned | None:
        """Return a sampler for a goal, unless nothing of it was found."""

    def means(
        self, learned: Learned | None, mix: Mix, size: int, algorithm: Any, run: Run
    ) -> Estimate:
        """Estimate the means of so many functions of the outputs, on fresh samples."""
