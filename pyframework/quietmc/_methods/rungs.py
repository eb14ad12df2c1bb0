"""The ways to sample the payoffs at one step size."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._diffusion.chain import Chain
from quietmc._diffusion.control import Control
from quietmc._diffusion.process import Process
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import leaves
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Independent, Scrambled, Tally

#: What a Sobol point and its place in the bridge add to the cost of a normal.
_SOBOL_COST = 20


@dataclass(frozen=True, eq=False)
class Rung:
    """The mean at one step size, or if `relative`, what it adds to that at twice the size."""

    tally: Tally
    steps: int
    relative: bool
    #: The work on one sample.
    cost: float
    control: Control | None = None

    @property
    def work(self) -> float:
        """What it has cost so far, and so what doubling it would."""
        return self.cost * self.tally.count


@dataclass(frozen=True, eq=False)
class Method:
    """How a `Ladder` samples its rungs.

    Attributes
    ----------
    process : Process
    sobol : bool
        Whether paths come from Sobol points, by a Brownian bridge.
    coupled : bool
        Whether a rung samples its difference from the one below, on shared noise.
    learn : callable, optional
        Returns a control for a chain.
    learning_work : callable
        About what that costs, from the number of steps.
    learning_paths : int
        The most that it takes from a budget.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> Method(Process.of(sde, qm.scheme("euler")), coupled=True).describe()
    'independent paths, coupled step sizes'
    """

    process: Process
    sobol: bool = False
    coupled: bool = False
    learn: Callable[[Chain], Control] | None = None
    learning_work: Callable[[int], float] = lambda steps: 0.0
    learning_paths: int = 0

    def describe(self) -> str:
        """Return the method in words."""
        points = "Sobol points" if self.sobol else "independent paths"
        return (
            points + ", coupled step sizes" * self.coupled + ", learned control" * bool(self.learn)
        )

    def rung(self, run: Run, steps: int, halvings: int, *, relative: bool) -> Rung:
        """Return a rung with no samples yet."""
        relative = relative and self.coupled and self.process.is_gaussian
        chain = Chain(self._paired if relative else self.process, steps, halvings - relative)
        control = self.learn(chain) if self.learn else None
        if relative:
            program = chain.program(chain.payoffs)
        else:
            program = chain.controlled(
                chain.timed(control.changes(self.process)) if control else ()
            )
        # The same rung gets the same paths whatever the tolerance, so a checkpoint can serve.
        label = 8 * chain.steps + 4 * relative + 2 * bool(control) + self.sobol
        tally = (Scrambled if self.sobol else Independent)(
            run, program, len(self.process.payoffs), label=label
        )
        tally.allow_for(jumps=self._jumps)
        normals = chain.steps * sum(z.detail == "normal" for z in chain.increments)
        cost = program.cost + self.sobol * _SOBOL_COST * normals + 12 * tally.outputs
        return Rung(tally, chain.steps << relative, relative, cost, control)

    def blind(self, rungs: Sequence[Rung]) -> list[Rung]:
        """Return the rungs whose difference quotient has not yet straddled the payoff's jump.

        A narrower bump makes those samples larger, so their range must not collapse.
        """
        if not self._straddles:
            return []
        spans = np.array([rung.tally.plain_range for rung in rungs])
        collapsed = 2 * spans < np.maximum.accumulate(spans)
        return [rung for rung, own in zip(rungs, collapsed, strict=True) if own.any()]

    @functools.cached_property
    def _straddles(self) -> bool:
        process = self.process
        return (
            process.is_derived
            and process.fineness in leaves(process.payoffs)
            and has_jumps(process.payoffs, process.state, kinks=True, callbacks=False)
        )

    @functools.cached_property
    def _paired(self) -> Process:
        return self.process.coupled()

    @functools.cached_property
    def _jumps(self) -> bool:
        return has_jumps(self.process.payoffs, self.process.state, callbacks=False)
