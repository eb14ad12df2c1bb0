"""`conditional`: from a model to a conditional expectation, in one call."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Function
from quietmc._base.validate import require_integer, require_number, require_room
from quietmc._diffusion.grid.stability import stable_steps
from quietmc._diffusion.grid.timeline import fitted_to_time
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.dates import dates_passed
from quietmc._diffusion.model.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.model.sde import SDE, require_sde
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import DEFAULT_STEPS, Chain
from quietmc._diffusion.stepping.jumps import too_rare
from quietmc._diffusion.stepping.martingales import martingale_steps
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.basis import Basis, as_basis
from quietmc._engine.intake import output_shape
from quietmc._graph import fn
from quietmc._graph.expr import variable
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm, solved
from quietmc._regression.observations import Observations
from quietmc._regression.regression import Regression
from quietmc._sampling.diagnostics import naming, nothing_seen
from quietmc._sampling.options import Seed
from quietmc._sampling.run import Run

#: The pilot gives each date's linear mix of the states, for which this many paths are plenty.
_PILOT_PATHS, _PILOT_SHARE = 2048, 8
#: Fewer paths cannot fit even a line with its controls.
_LEAST_PATHS = 16
#: Fitting k controls to n rows adds about k/n to the variance, so there are four rows to each.
_ROWS_A_CONTROL = 4
#: The steps' bias is not measured, and the result says so. The default is a plain 64 steps, and
#: at least this many for each that the scheme needs to be stable.
_STEPS_A_STABLE_STEP = 16


def conditional(
    sde: SDE,
    payoff: Function | Sequence[Function],
    date: float,
    *,
    path: Mapping[str, Functional | Named] | None = None,
    budget: int = 4096,
    basis: Basis | Named | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: object = None,
) -> Regression:
    """Fit x ↦ E[payoff(X_T) | X_date = x] on simulated paths.

    The controls are sums over the simulated increments, so they are centred for these very paths.
    The fit is for the discretised process, as `details` says. If an event can stop a path, the fit
    is for those that have not stopped by the date.

    Parameters
    ----------
    sde : SDE
    payoff : str, callable or list of them
    date : float
        Between 0 and the horizon.
    path : dict of name to `functional`, optional
        As for `expect`. The fit takes their values up to the date, after the states.
    budget : int, default 4096
        The number of paths. Up to an eighth of them shape the controls.
    basis, algorithm
        As for `regress`.
    scheme : str or `scheme`, optional
    steps : int, optional
        By default 64, or more if the SDE is stiff or its coefficients vary in time.
    rng, workers, executor, checkpoint
        The run options of those names.

    Returns
    -------
    Regression

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=2.0)
    >>> round(float(qm.conditional(sde, "x^2", date=1.0, rng=1)(x=1.0)), 1)
    2.0
    """
    date = require_number("date", date, above=0)
    if date >= require_sde(sde).horizon:
        raise InputError(f"date must be before the horizon {sde.horizon:g}, got {date:g}.")
    method = as_algorithm(algorithm, "regress")
    contract = PathPayoffs(sde, payoff, path, is_observed=True)
    graph = contract.graph
    paths = require_integer("budget", budget, at_least=_LEAST_PATHS)
    require_room("The scenarios", paths * graph.size * (100 + 6 * len(sde.x0)), "Lower the budget.")
    process = contract.process(as_scheme(scheme) if scheme else best_scheme(sde))
    process = dataclasses.replace(process, dates=tuple(sorted({*process.dates, date})))
    chain = _default_chain(process) if steps is None else Chain(process, steps)
    with Run(
        method.name, rng=rng, workers=workers, executor=executor, checkpoint=checkpoint
    ) as run:
        statement = {"sde": sde, "payoff": payoff, "scheme": scheme, "steps": steps, "path": path}
        run.open("conditional", method, chain.program(chain.payoffs), date, statement=statement)
        warn_of_walls(sde, run, is_continuous=False)
        pilot = chain.paths(run, min(paths // _PILOT_SHARE, _PILOT_PATHS))
        samples, seen = (
            run.stream().take(paths - pilot.shape[2]),
            [variable(x.detail) for x in chain.state],
        )
        passed = dates_passed(np.array([date]), chain.time, sde.horizon)
        ahead = chain.after_step(process.dynamics.seen(chain.state))
        kept = {x: fn.where(passed, x, new) for x, new in zip(seen, ahead, strict=True)}
        values = chain.program([*seen, *chain.payoffs], kept).values(samples)
        points, payoffs = np.split(values, [len(seen)])
        finals = chain.final(chain.payoffs).values(run.given(list(pilot[-1])))
        # Exploding paths are reported below, where the controls are summed.
        with np.errstate(over="ignore", invalid="ignore"):
            changes = [own for one in finals for own in martingale_steps(chain, pilot, one)]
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
            name = naming(unseen, output_shape(payoff, graph))
            run.warn(name + nothing_seen(payoffs.shape[1], payoffs[unseen][0, 0]))
        y = payoffs.T if output_shape(payoff, graph) else payoffs[0]
        problem = Observations(
            {name: points[chain.state.index(x)] for name, x in contract.observed(process).items()},
            y,
            controls.T,
            basis=as_basis(basis) if basis else None,
        )
        problem.is_centred = True
        fit = solved(method, "regress", Regression, problem, run)
    return dataclasses.replace(fit, details={**fit.details, **chain.details, "seed": run.seed})


def _require_live(live: int, paths: int) -> None:
    if live < min(paths, _LEAST_PATHS):
        raise InputError(
            f"A fit needs {_LEAST_PATHS} paths that have not stopped by the date, got {live} of "
            f"{paths:,}. Raise the budget, or take an earlier date."
        )


def _default_chain(process: Process) -> Chain:
    process = fitted_to_time(process)
    # A seed of its own, so that the steps belong to the problem and not to the run.
    stable = stable_steps(process, Run(rng=0)) if math.isfinite(process.order) else 1
    return Chain(process, max(DEFAULT_STEPS, _STEPS_A_STABLE_STEP * stable))
