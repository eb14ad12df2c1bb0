"""The simulation of a function of random inputs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from quietmc._base.types import Floats
from quietmc._engine.program import Failure, Program, Stage
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.simulation import PILOT_STEPS, Mix, Simulation, SmoothingReport
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, leaves, substitute, walk
from quietmc._integrals.tails import TailProbe
from quietmc._laws.distribution import Coordinate
from quietmc._laws.inputs import Inputs
from quietmc._sampling.account import Applied
from quietmc._sampling.budget import NODE_WORK
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.tally import Tally


@dataclass(frozen=True, eq=False, kw_only=True)
class InputSimulation(Simulation):
    """Functions of independent uniform draws, which are the ranks of some coordinates."""

    process: ClassVar[None] = None

    inputs: Inputs
    coordinates: Sequence[Coordinate]
    outputs: Sequence[Expr]
    #: Until a technique has changed them, the outputs as functions of the inputs themselves.
    graph: Sequence[Expr] | None = None
    #: After that, the same means with no technique, if there are such on these coordinates.
    plain: Sequence[Expr] = ()
    #: In a family, the other variables that the outputs read.
    parameters: Sequence[Expr] = ()
    smoothing: SmoothingReport | None = None
    #: Round-off beyond the usual, as a share of the size of the outputs.
    rounding: float = 0.0
    applied: tuple[Applied, ...] = ()
    #: A technique's own way to average it, which takes it and its rivals.
    averaging: Callable[[InputSimulation, Sequence[Any], tuple[int, ...]], Estimate] | None = None

    @classmethod
    def of(cls, graph: Sequence[Expr], inputs: Inputs) -> InputSimulation:
        """Return that of some functions of the inputs."""
        outputs = inputs.sampled(list(graph))
        return cls(inputs=inputs, coordinates=inputs.coordinates, outputs=outputs, graph=graph)

    @property
    def ranks(self) -> list[Expr]:
        return [coordinate.rank for coordinate in self.coordinates]

    @property
    def free_noise(self) -> Mapping[Expr, float]:
        return dict.fromkeys(self.ranks, 0.5)

    @property
    def may_jump(self) -> bool:
        """Whether an output is known to jump as the draws move."""
        if self.smoothing:
            return self.smoothing.may_jump
        if self.graph is None:
            return has_jumps(self.outputs, self.ranks, callbacks=False)
        return has_jumps(self.graph, self.inputs.scope().leaves, callbacks=False)

    def _paying(self, outputs: Sequence[Expr]) -> Self:
        plain = self.plain or self.outputs
        return dataclasses.replace(self, outputs=list(outputs), plain=plain, graph=None)

    def _with_copy(self, changes: Mapping[Expr, Expr]) -> tuple[Self, Sequence[Expr]]:
        return self, substitute(self.outputs, changes)

    @property
    def _readable(self) -> set[Expr]:
        return {*self.ranks, *self.parameters}

    def program(self, steps: int = PILOT_STEPS) -> Program:
        return Program(Stage(self.parameters, self.outputs, self.ranks, explain=self.explain))

    @functools.cached_property
    def _building_work(self) -> float:
        # Besides its program, there are the ranges and the jumps to work out.
        return 2 * NODE_WORK * len(walk(self.outputs))

    def _at(self, parameters: Sequence[float]) -> Self:
        outputs = substitute(self.outputs, dict(zip(self.parameters, parameters, strict=True)))
        return dataclasses.replace(self, outputs=outputs, graph=None, parameters=())

    def _try_tails(self, tally: Tally) -> None:
        TailProbe(self.outputs, self.coordinates, tally.program).check(tally, along_slope=True)

    @property
    def explain(self) -> Callable[[Failure], str] | None:
        """What words a value that is not finite, if the coordinates are still the inputs' own."""
        return self.inputs.explain if self.coordinates is self.inputs.coordinates else None

    @property
    def _applied(self) -> tuple[Applied, ...]:
        return self.applied

    def _after(self, applied: Applied) -> Self:
        return dataclasses.replace(self, applied=(*self.applied, applied))

    def _mixed(self, mix: Mix) -> Self:
        if self.graph is None:
            return dataclasses.replace(self, outputs=mix(self.outputs), plain=())
        graph = mix(self.graph)
        return dataclasses.replace(self, graph=graph, outputs=self.inputs.sampled(graph))

    @property
    def _parameter_values(self) -> Sequence[Floats]:
        return list(self._scatter(Pilot._of_problem().run, 1)) if self._scatter else []

    @property
    def _may_have_kinks(self) -> bool:
        functions = self.graph or self.outputs
        return has_jumps(functions, leaves(functions), kinks=True)
