"""`expect` and `simulate`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from quietmc._base.types import Floats
from quietmc._base.validate import require_integer, require_room
from quietmc._calls.controls import UserControl, require_controls
from quietmc._calls.outputs import hold_to_tolerances, run_for, with_parts
from quietmc._calls.statement import open_paths, paths_problem
from quietmc._diffusion.grid.pacing import with_event_steps
from quietmc._diffusion.grid.stability import instability
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.scheme import Scheme, as_scheme
from quietmc._diffusion.model.sde import SDE, require_sde
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import MOST_STEPS, Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.simulation import estimated
from quietmc._estimation.solver import solver_for
from quietmc._graph.reading.books import StatedOutputs, as_outputs
from quietmc._models.doubts import inheriting_doubts
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.options import RunOptions, Seed
from quietmc._sampling.run import Run


def expect(
    sde: SDE,
    payoff: StatedOutputs,
    *,
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    controls: Sequence[UserControl] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate E[payoff(X_T)] for a diffusion X.

    Parameters
    ----------
    sde : SDE
    payoff : str, callable, `payoff`, or a list or a dict of them
        A formula in the states, the parameters and `t`, or a callable ``payoff(*state)`` that
        may also name any of those parameters, and `t`.
    path : dict of name to `functional`, optional
        Averages, extremes and barriers that the payoff can name. A callable gets them after
        the states.
    at : list of float, optional
        Rising times at which to take the payoff, on one set of paths. The result gets a leading
        axis for them. `t` in the payoff is then that time, and a functional is its value so far.
    controls : list of `control`, optional
        Other payoffs on the same paths, with known means or cheaper to evaluate.
    algorithm : str or `algorithm`, default "auto"
    scheme : str or `scheme`, optional
        The algorithm has a default.
    steps : int, optional
        A fixed number of time steps, which the interval is then for. By default "auto" refines
        them, and its interval covers the continuous problem.
    **options
        The run options: `atol`, `rtol`, `budget`, `max_seconds`, `confidence`, `rng`,
        `workers`, `executor`, `progress` and `checkpoint`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> arctan = qm.SDE({"x": 0.0}, "-sin(x)*cos(x)^3", "cos(x)^2", horizon=1.0)
    >>> result = qm.expect(arctan, "cos(x) + 3*sin(2*x)", atol=1e-5, rng=1)
    >>> round(result.value, 4), result.variance_reduction > 10_000
    (0.7896, True)
    """
    method = as_algorithm(algorithm, "expect")
    offered = require_controls(controls, at=at)
    payoff = as_outputs(payoff)
    with run_for(payoff, method.name, options) as run:
        with inheriting_doubts(run):
            payoffs = PathPayoffs(require_sde(sde), payoff, path, at=at)
        if offered:
            payoffs = PathPayoffs(sde, payoff, path, others=[given.f for given in offered])
        hold_to_tolerances(payoff, run, dates=1 if at is None else len(at))
        problem = paths_problem(payoffs, scheme, steps, method)
        warn_of_walls(sde, run, is_continuous=steps is None)
        open_paths(run, method, problem, sde=sde, payoff=payoff, path=path, at=at, controls=offered)
        if not offered:
            return with_parts(estimated(problem, method, run), payoff, first={"date": at})
        sizes = [graph.size for graph in payoffs.others]
        result: Estimate = solver_for("controls").solve(problem, offered, sizes, method, run)
        return with_parts(result, payoff)


def simulate(
    sde: SDE,
    steps: int,
    paths: int,
    *,
    scheme: Scheme | Named | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Any = None,
) -> Floats:
    """Simulate paths of a diffusion on equal time steps.

    Parameters
    ----------
    sde : SDE
    steps, paths : int
        Events between the steps still happen at their own times, on extra steps if need be.
    scheme : str or `scheme`, optional
        By default the SDE's own, as a ready model has, and otherwise "euler".
    rng : int or numpy.random.Generator, optional
    workers : int, optional
        Threads. The paths do not depend on it.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run. It pays when a step is expensive, since every path has to be sent back.

    Returns
    -------
    ndarray, shape (paths, steps + 1, states)
        The states as a payoff would see them, clipped to their bounds.

    Examples
    --------
    >>> sde = qm.SDE(x0={"s": 100.0}, drift="0.05*s", diffusion="0.2*s", horizon=1.0)
    >>> qm.simulate(sde, steps=64, paths=1000, rng=1).shape
    (1000, 65, 1)
    """
    chosen = as_scheme(scheme or require_sde(sde).scheme or "euler")
    process = with_event_steps(Process.of(require_sde(sde), chosen))
    steps = require_integer("steps", steps, at_most=MOST_STEPS)
    shape = require_integer("paths", paths), steps + 1, len(sde.x0)
    require_room("The paths", math.prod(shape), "For an expectation, qm.expect stores none.")
    out, run = np.empty(shape), Run(rng=rng, workers=workers, executor=executor)
    chain, samples = Chain(process, steps), run.stream().take(len(out))
    least = process.least_steps if sde.events and math.isfinite(process.order) else 1
    if process.dates or least > steps:
        times = np.linspace(0, sde.horizon, steps + 1)
        chain = Chain(dataclasses.replace(process, dates=(*process.dates, *times.tolist())), least)
        chain.record_at(times, samples, out.transpose(1, 2, 0))
    else:
        chain.program().record(samples, out.transpose(1, 2, 0))
    warn_of_walls(sde, run, is_continuous=False)
    if doubt := instability(chain):
        run.warn(doubt)
    for column, name in enumerate(sde.x0):
        if any(limit is not None for limit in sde.bounds.get(name, ())):
            np.clip(out[..., column], *sde.bounds[name], out=out[..., column])
    return out
