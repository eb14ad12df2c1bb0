"""A regression of payoffs on the state at a date, with martingales as controls."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_integer, require_number, require_room
from quietmc._diffusion.grid.stability import stable_steps
from quietmc._diffusion.grid.timeline import with_time_breaks
from quietmc._diffusion.model.dates import dates_passed
from quietmc._diffusion.model.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import DEFAULT_STEPS, Chain
from quietmc._diffusion.stepping.jumps import too_rare
from quietmc._diffusion.stepping.martingales import martingale_steps
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.basis import Basis
from quietmc._engine.samples import Samples
from quietmc._estimation.pilot import Pilot
from quietmc._graph import fn
from quietmc._graph.expr import Expr, variable
from quietmc._parts.build import Named, solved
from quietmc._parts.part import Algorithm
from quietmc._regression.observations import Observations
from quietmc._regression.regression import Regression
from quietmc._sampling.diagnostics import nothing_seen
from quietmc._sampling.run import Run

#: The pilot gives each date's linear mix of the states, for which `_PILOT_PATHS` paths are plenty.
#: It takes at most paths / _PILOT_ONE_IN.
_PILOT_PATHS, _PILOT_ONE_IN = 2048, 8
#: Fewer paths cannot fit even a line with its controls.
_LEAST_PATHS = 16
#: Fitting k controls to n rows adds about k/n to the variance, so there are four rows to each.
_ROWS_A_CONTROL = 4
#: The default steps are max(64, _STEPS_A_STABLE_STEP * the steps that the scheme needs to be
#: stable). Their bias is not measured, and the result says so.
_STEPS_A_STABLE_STEP = 16


class ConditionalValue:
    """The mean of some payoffs, given what is observed at a date."""

    def __init__(
        self, payoffs: PathPayoffs, date: float, scheme: Scheme | Named | None, steps: int | None
    ) -> None:
        self._payoffs, self.date, sde = payoffs, require_number("date", date, above=0), payoffs.sde
        if self.date >= sde.horizon:
            raise InputError(f"date must be before the horizon {sde.horizon:g}, got {date:g}.")
        process = payoffs.process(as_scheme(scheme) if scheme else best_scheme(sde))
        process = dataclasses.replace(process, dates=tuple(sorted({*process.dates, self.date})))
        self._process = process
        self.chain = _default_chain(process) if steps is None else Chain(process, steps)

    def checked_paths(self, budget: object) -> int:
        """Return a number of paths, or raise if it is too small, or too large to hold."""
        paths = require_integer("budget", budget, at_least=_LEAST_PATHS)
        numbers = paths * self._payoffs.graph.size * (100 + 6 * len(self._payoffs.sde.x0))
        require_room("The scenarios", numbers, "Lower the budget.")
        return paths

    def fitted(
        self, paths: int, method: Algorithm, run: Run, basis: Basis | None = None
    ) -> Regression:
        """Return the fit on so many paths, by an algorithm of `regress`."""
        chain, process, date = self.chain, self._process, self.date
        pilot = chain.paths(run, min(paths // _PILOT_ONE_IN, _PILOT_PATHS))
        samples = run.stream().take(paths - pilot.shape[2])
        points, payoffs = self._on_date(samples, chain.payoffs)
        passed = dates_passed(np.array([date]), chain.time, process.horizon)
        finals = chain.final(chain.payoffs).values(run.given(list(pilot[-1])))
        # Exploding paths are reported below, where the controls are summed.
        with np.errstate(over="ignore", invalid="ignore"):
            changes = [change for one in finals for change in martingale_steps(chain, pilot, one)]
        sums = {variable("control"): change for change in chain.timed(list(dict.fromkeys(changes)))}
        carry = {total: total + passed * change for total, change in sums.items()}
        controls = chain.program(list(sums), carry).values(samples)[: paths // _ROWS_A_CONTROL]
        if (stopped := process.equation.stopped) is not None:
            is_live = points[chain.state.index(stopped)] == 0
            _require_live(int(is_live.sum()), len(is_live))
            points, payoffs = points[:, is_live], payoffs[:, is_live]
            controls = controls[: is_live.sum() // _ROWS_A_CONTROL, is_live]
        if doubt := too_rare(process.jumps, payoffs.shape[1]):
            run.warn(doubt)
        unseen = (np.ptp(payoffs, axis=1) == 0) & list(map(process.is_random, chain.payoffs))
        if unseen.any():
            unvaried = nothing_seen(payoffs.shape[1], payoffs[unseen][0, 0])
            run._doubt(unvaried.about(unseen), self._payoffs.shape)
        y = payoffs.T if self._payoffs.shape else payoffs[0]
        problem = Observations(self._observed(points), y, controls.T, basis=basis)
        problem.is_centred = True
        fit = solved(method, "regress", Regression, problem, run)
        return dataclasses.replace(fit, details={**fit.details, **chain.details, "seed": run.seed})

    def states(self, samples: Samples) -> list[Floats]:
        """Return a column for each variable of a fit, on the paths that have not stopped."""
        points, stopped = self._on_date(samples, [])[0], self._process.equation.stopped
        if stopped is not None:
            points = points[:, points[self.chain.state.index(stopped)] == 0]
        return list(self._observed(points).values())

    def _on_date(self, samples: Samples, payoffs: Sequence[Expr]) -> list[Floats]:
        """Return the states on the date, and some payoffs of the same paths."""
        chain, process = self.chain, self._process
        seen = [variable(x.detail) for x in chain.state]
        passed = dates_passed(np.array([self.date]), chain.time, process.horizon)
        ahead = chain.after_step(process.dynamics.seen(chain.state))
        kept = {x: fn.where(passed, x, new) for x, new in zip(seen, ahead, strict=True)}
        return np.split(chain.program([*seen, *payoffs], kept).values(samples), [len(seen)])

    def _observed(self, points: Floats) -> dict[str, Floats]:
        names = self._payoffs.observed(self._process).items()
        return {name: points[self.chain.state.index(x)] for name, x in names}


def _require_live(live: int, paths: int) -> None:
    if live < min(paths, _LEAST_PATHS):
        raise InputError(
            f"A fit needs {_LEAST_PATHS} paths that have not stopped by the date, got {live} of "
            f"{paths:,}. Raise the budget, or take an earlier date."
        )


def _default_chain(process: Process) -> Chain:
    process = with_time_breaks(process)
    stable = stable_steps(process, Pilot._of_problem().run) if math.isfinite(process.order) else 1
    return Chain(process, max(DEFAULT_STEPS, _STEPS_A_STABLE_STEP * stable))
