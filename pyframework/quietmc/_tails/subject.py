"""What the calls on tails need of random inputs or of an SDE."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from quietmc._graph import fn
from quietmc._graph.expr import Expr, as_expr
from quietmc._sampling.controls import Mix
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._tails.weights import Sample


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

    def sample(self, count: int) -> Sample:
        """Return a plain sample, and charge the run for it."""

    def learn(self, goal: Goal) -> Learned | None:
        """Return a sampler for a goal, unless nothing of it was found."""

    def means(
        self, learned: Learned | None, mix: Mix, size: int, algorithm: Any, run: Run
    ) -> Estimate:
        """Estimate the means of so many functions of the outputs, on fresh samples."""
