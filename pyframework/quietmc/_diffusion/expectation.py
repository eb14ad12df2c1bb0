"""The problem that an algorithm for `expect` receives."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self, cast

import numpy as np

from quietmc._diffusion.grid.stability import instability, with_stiff_steps
from quietmc._diffusion.grid.timeline import with_time_breaks
from quietmc._diffusion.model.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.model.sde import SDE
from quietmc._diffusion.payoffs.outliers import outliers_of
from quietmc._diffusion.simulation import PathSimulation
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.jumps import least_paths, too_rare
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.estimators.mean import FIRST_BATCH, average, grow
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import first_offer, installed_techniques
from quietmc._estimation.simulation import Simulation, selecting
from quietmc._estimation.technique import Phase
from quietmc._graph.expr import Expr
from quietmc._parts.build import Named
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.tally import IidTally


@dataclass(frozen=True)
class Expectation:
    """The means of some payoffs of a diffusion.

    Attributes
    ----------
    sde : SDE
    shape : tuple of int
        The shape of the result: () for one payoff.
    scheme, steps : Scheme and int, or None
        The user's choices, where they made any.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> Expectation(sde, functools.partial(Process.of, sde)).chain("euler", steps=8).dt
    0.125
    """

    sde: SDE
    _discretise: Callable[[Scheme], Process]
    shape: tuple[int, ...] = ()
    scheme: Scheme | None = None
    steps: int | None = None
    _payment_times: tuple[float, ...] = field(default=(), kw_only=True)
    #: Whether states or functionals that the user wrote are left out of its process.
    _is_simplified: bool = field(default=False, kw_only=True)
    #: States anew the problem of some of its outputs, with no more dates and states than they need.
    _restricted: Callable[[Sequence[int]], "Expectation"] | None = field(default=None, kw_only=True)
    _call: ClassVar[str] = "expect"

    def process(self, scheme: Scheme | Named | None = None) -> Process:
        """Return the SDE and its payoffs under a scheme.

        Parameters
        ----------
        scheme : Scheme, str or mapping, optional
            It is used only if the user chose none in the call. By default it is the SDE's own, or
            else the installed one that suits the SDE best.
        """
        process = self._discretise(
            self.scheme or (as_scheme(scheme) if scheme else best_scheme(self.sde))
        )
        return process if self.steps else with_stiff_steps(with_time_breaks(process))

    def smoothed(self, process: Process, run: Run) -> Process | None:
        """Return a process with the same means whose payoffs are smoother, if one is found.

        Its `plain` payoffs are the originals, and its `smoothing` says how well it did. Its states
        are not the SDE's.

        Parameters
        ----------
        process : Process
            From `process`.
        run : Run
            It is charged for some pilots.
        """
        simulation = PathSimulation(process=process, steps=self.steps)
        offer = first_offer(simulation, installed_techniques(Phase.CONDITION), Pilot(run))
        return cast("PathSimulation", offer.simulation).process if offer else None

    def _simulation(self) -> PathSimulation:
        return PathSimulation(
            process=self.process(), steps=self.steps, payment_times=self._payment_times
        )

    def _mapped(self, change: Callable[[Any], Simulation], shape: tuple[int, ...]) -> Self:
        def discretise(scheme: Scheme) -> Process:
            simulation = PathSimulation(process=self._discretise(scheme), steps=self.steps)
            return cast("PathSimulation", change(simulation)).process

        times = self._payment_times if shape == self.shape else ()
        return dataclasses.replace(
            self, _discretise=discretise, shape=shape, _restricted=None, _payment_times=times
        )

    def _part(self, outputs: Sequence[int]) -> Self:
        if self._restricted and (
            not self._payment_times or any(self._payment_times[k] for k in outputs)
        ):
            return cast("Self", self._restricted(outputs))
        times = self._payment_times and tuple(self._payment_times[k] for k in outputs)
        part = self._mapped(selecting(outputs), (len(outputs),))
        return dataclasses.replace(part, _payment_times=times)

    def chain(self, scheme: Scheme | Named, steps: int) -> Chain:
        """Return the process on fixed steps.

        Parameters
        ----------
        scheme : Scheme, str or mapping
        steps : int
            Each of these two is used only if the user chose none in the call.
        """
        return Chain(self.process(scheme), self.steps or steps)

    def estimate(
        self,
        run: Run,
        chain: Chain,
        controls: Sequence[Expr] = (),
        *,
        sobol: bool = False,
        **details: Any,
    ) -> Estimate:
        """Average the payoffs less their controls, on fresh paths of the chain.

        Parameters
        ----------
        run : Run
        chain : Chain
        controls : sequence of Expr, optional
            As for `Chain.controlled`.
        sobol : bool, default False
            Whether to use scrambled Sobol points in place of independent samples.
        **details
            For `Estimate.details`, beside the scheme and the steps.
        """
        if self.steps is None and (doubt := instability(chain)):
            run.warn(doubt)
        exact = [not is_random for is_random in chain.process._are_random(chain.payoffs)]
        kind = functools.partial(SobolTally, budget=run.fixed_budget) if sobol else IidTally
        tally = kind(run, chain.controlled(controls))
        tally.allow_for(jumps=chain.process._jumping)
        tally._add_evidence(
            outliers=outliers_of(chain.process, run), applied=chain.process._applied
        )
        # Jumps that were never met leave no sign in the sample, so enough paths come first.
        if least := least_paths(chain.process.jumps):
            grow(tally, np.array(exact), self.shape, max(math.ceil(least), FIRST_BATCH))
            if doubt := too_rare(chain.process.jumps, tally.count):
                run.warn(doubt)
        result = average(tally, self.shape, exact=exact, details=chain.details | details)
        return dataclasses.replace(result, _sampled=result._sampled._replace(grid=chain._grid))
