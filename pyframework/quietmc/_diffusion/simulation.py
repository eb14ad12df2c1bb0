"""The simulation of a process's payoffs."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from quietmc._base.types import Floats
from quietmc._diffusion.payoffs.outliers import all_outliers
from quietmc._diffusion.stepping.chain import Chain, pilot_chain
from quietmc._diffusion.stepping.control import Control
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import Program
from quietmc._estimation.estimators.refined import LEAST_LEVELS
from quietmc._estimation.simulation import PILOT_STEPS, Mix, Simulation
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, sampled_leaves, substitute, walk
from quietmc._sampling.account import Applied, TimeGrid
from quietmc._sampling.budget import NODE_WORK
from quietmc._sampling.tally import Tally

#: The work of laying the leading directions out over one draw of a path.
_DIRECTION_WORK = 4e3


class Learning(NamedTuple):
    """How a control is learned for each step size. The fields are those of `LevelSampler`."""

    learn: Callable[[Chain], Control]
    learning_work: Callable[[int], float] = lambda steps: 0.0
    learning_paths: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class PathSimulation(Simulation):
    """A process, and how its levels are to be sampled."""

    process: Process
    #: The user's choice, if they made one.
    steps: int | None = None
    #: When each output is paid, if not all are at the horizon.
    payment_times: tuple[float, ...] = ()
    #: Whether a level samples its change from the one below, on shared noise.
    is_coupled: bool = False
    learning: Learning | None = None

    @property
    def outputs(self) -> Sequence[Expr]:
        return self.process.payoffs

    @property
    def free_noise(self) -> Mapping[Expr, float]:
        process = self.process
        # Noise that is drawn with no part along one direction is not independent, and a learned
        # control follows the states and the draws as they are.
        if (process.layout and process.layout.drifts) or self.learning:
            return {}
        opening = {draw: 0.5 if draw.detail == "uniform" else 0.0 for draw in process.opening}
        return {increment.draw: increment.mean for increment in process.increments} | opening

    def on(self, process: Process) -> Self:
        """Return it with another process."""
        return dataclasses.replace(self, process=process)

    def _paying(self, outputs: Sequence[Expr]) -> Self:
        plain = self.process.plain or self.process.payoffs
        return self.on(dataclasses.replace(self.process, payoffs=tuple(outputs), plain=plain))

    def _with_copy(self, changes: Mapping[Expr, Expr]) -> tuple[Self, Sequence[Expr]]:
        twin = self.process.twin(changes)
        both = self.process.beside([twin], self.outputs)
        return self.on(dataclasses.replace(both, is_derived=True)), twin.payoffs

    @property
    def _readable(self) -> set[Expr]:
        return {*self.process.state, *self.process.dynamics.nominal, self.process.fineness}

    def program(self, steps: int = PILOT_STEPS) -> Program:
        chain = pilot_chain(self.process, steps)
        return chain.program(chain.payoffs)

    @functools.cached_property
    def _building_work(self) -> float:
        process = self.process
        levels = LEAST_LEVELS if self.steps is None and math.isfinite(process.order) else 1
        # A coupled level has the coarse step, and two halves in each of up to two orders.
        copies = levels + (levels - 1) * 2 * min(len(process.noise), 2) * self.is_coupled
        directions = _DIRECTION_WORK * (self.steps or 0) * len(process.noise) * bool(process.layout)
        return NODE_WORK * copies * len(walk([*process.next_state, *process.payoffs])) + directions

    def _program_on(self, grid: TimeGrid | None) -> Program:
        chain = Chain(self.process, *grid) if grid else pilot_chain(self.process)
        return chain.program(chain.payoffs)

    def _at(self, parameters: Sequence[float]) -> Self:
        process = self.process
        values = dict(zip(process.equation.free.values(), parameters, strict=True))
        pinned = dataclasses.replace(
            process._substituted(values),
            start=tuple(substitute(process.start, values)),
            payoffs=tuple(substitute(process.payoffs, values)),
            equation=process.equation.pinned(),
        )
        return self.on(pinned)

    def _try_tails(self, tally: Tally) -> None:
        tally._add_evidence(outliers=all_outliers(self.process, tally.run))

    @property
    def _applied(self) -> tuple[Applied, ...]:
        return self.process._applied

    def _after(self, applied: Applied) -> Self:
        return self.on(dataclasses.replace(self.process, _applied=(*self._applied, applied)))

    def _mixed(self, mix: Mix) -> Self:
        return self.on(
            dataclasses.replace(self.process, payoffs=tuple(mix(self.outputs)), plain=())
        )

    @property
    def _parameter_values(self) -> Sequence[Floats]:
        return self.process.usual_inputs

    @property
    def _may_have_kinks(self) -> bool:
        functions = [*self.outputs, *self.process.next_state]
        return has_jumps(functions, sampled_leaves(functions), kinks=True)
