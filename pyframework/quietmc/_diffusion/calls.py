"""`expect` and `simulate`."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Function
from quietmc._base.validate import require_choice, require_integer, require_room, shown
from quietmc._diffusion.bumps import bumps, pilot_ends
from quietmc._diffusion.chain import MOST_STEPS, Chain
from quietmc._diffusion.contract import Contract
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.functionals import Functional
from quietmc._diffusion.pacing import paced
from quietmc._diffusion.process import Process
from quietmc._diffusion.scheme import Scheme, as_scheme, best_scheme
from quietmc._diffusion.sde import SDE, freed, require_sde
from quietmc._diffusion.sensitivity import differentiated, needs_bumps, step_jumps
from quietmc._diffusion.stability import instability
from quietmc._diffusion.walls import warn_of_walls
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm, solved
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.options import RunOptions, Seed
from quietmc._sampling.run import Run


def expect(
    sde: SDE,
    payoff: Function | Sequence[Function],
    *,
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate E[payoff(X_T)] for a diffusion X.

    Parameters
    ----------
    sde : SDE
    payoff : str, callable or list of them
        A formula in the states, the parameters and `t`, or a callable ``payoff(*state)`` that
        may also name any of those parameters, and `t`.
    path : dict of name to `functional`, optional
        Averages, extremes and barriers that the payoff can name. A callable gets them after
        the states.
    at : list of float, optional
        Rising times at which to take the payoff, on one set of paths. The result gets a leading
        axis for them. `t` in the payoff is then that time, and a functional is its value so far.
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
    with Run(method.name, **options) as run:
        problem = _expectation(require_sde(sde), payoff, path, at, scheme, steps)
        _open(run, method, problem, sde=sde, payoff=payoff, path=path, at=at)
        warn_of_walls(sde, run, is_continuous=steps is None)
        return solved(method, "expect", Estimate, problem, run)


def sensitivities(
    sde: SDE,
    payoff: Function | Sequence[Function],
    wrt: str | Sequence[str | Sequence[str]],
    *,
    method: str = "auto",
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate derivatives of E[payoff(X_T)] by start values and parameters.

    Parameters
    ----------
    sde, payoff, path, at, algorithm, scheme, steps, **options
        As for `expect`.
    wrt : str or list
        Each entry is the name of a state, for its start value, or of a parameter. A pair of
        names is a second derivative.
    method : {"auto", "pathwise", "difference"}
        Derivatives of the graph along each path, or differences on common random numbers.
        "auto" takes the first wherever it is right.

    Returns
    -------
    Estimate
        With an entry for each of `wrt`, after any for the payoffs.

    Examples
    --------
    >>> sde = qm.model("black-scholes", spot=100, vol=0.2)
    >>> qm.sensitivities(sde, "max(s - 100, 0)", ["s", ("s", "s")], atol=1e-4, rng=1).value.round(3)
    array([0.54, 0.02])
    """
    require_choice("method", method, ["auto", "pathwise", "difference"])
    listed = [wrt] if isinstance(wrt, str) else wrt
    wanted = (
        [tuple(own) if isinstance(own, list | tuple) else (own,) for own in listed]
        if isinstance(listed, list | tuple)
        else []
    )
    if not wanted or not all(
        1 <= len(own) <= 2 and all(isinstance(name, str) for name in own) for own in wanted
    ):
        raise InputError(
            f"wrt must be a name, or a list of names and pairs of names, got {shown(wrt)}."
        )
    if len(set(wanted)) < len(wanted):
        raise InputError(
            f"wrt must not repeat an entry, got {shown(wrt)}. A second derivative is a pair "
            "inside the list, as in [('s', 's')]."
        )
    names = list(dict.fromkeys(str(name) for own in wanted for name in own))
    solver = as_algorithm(algorithm, "expect")
    with Run(solver.name, **options) as run:
        plain = _expectation(freed(require_sde(sde), names), payoff, path, at, scheme, steps)
        if scheme is None and sde.scheme is None and method != "difference":
            plain = _with_continuous_step(plain)
        _open(run, solver, plain, wanted, method, sde=sde, payoff=payoff, path=path, at=at)
        warn_of_walls(sde, run, is_continuous=steps is None)
        process, is_fixed = plain.process(), steps is not None
        ends = pilot_ends(process, run)
        sizes = bumps(process, ends, run, fixed_steps=is_fixed)
        problem = dataclasses.replace(
            plain,
            _discretise=lambda own: differentiated(
                plain._discretise(own), wanted, method, sizes, ends, fixed_steps=is_fixed
            ),
            shape=plain.shape + (() if isinstance(wrt, str) else (len(wanted),)),
        )
        if method == "difference" or (method == "auto" and needs_bumps(process, wanted, ends)):
            differenced = functools.partial(
                differentiated,
                wanted=wanted,
                method="difference",
                bumps=sizes,
                ends=ends,
                fixed_steps=is_fixed,
            )
            problem = dataclasses.replace(problem, _differenced=(process, differenced))
        return solved(solver, "expect", Estimate, problem, run)


def _with_continuous_step(problem: Expectation) -> Expectation:
    """Return the problem under a plainer scheme, if only that allows derivatives along paths.

    A scheme that uses the slope of a coefficient jumps where that has a kink, as a table does.
    """
    usual = best_scheme(problem.sde)
    if not (usual.without_derivatives and step_jumps(problem._discretise(usual))):
        return problem
    plainer = as_scheme(usual.without_derivatives)
    process = problem._discretise(plainer)
    if step_jumps(process) or process.is_discontinuous or process.equation.bounds:
        return problem
    return dataclasses.replace(problem, scheme=plainer)


def _expectation(
    sde: SDE, payoff: Any, path: Any, at: Any, scheme: Scheme | Named | None, steps: int | None
) -> Expectation:
    contract = Contract(sde, payoff, path, at=at)
    return Expectation(
        sde,
        contract.process,
        contract.shape,
        None if scheme is None else as_scheme(scheme),
        None if steps is None else require_integer("steps", steps, at_most=MOST_STEPS),
    )


def _open(run: Run, method: Any, problem: Expectation, *more: object, **statement: object) -> None:
    if run.is_resumable:
        chain = Chain(problem.process(), 2)
        settings = problem.scheme, problem.steps, *more
        run.open("expect", method, chain.program(chain.payoffs), *settings, statement=statement)


def simulate(
    sde: SDE,
    steps: int,
    paths: int,
    *,
    scheme: Scheme | Named | None = None,
    rng: Seed = None,
    workers: int | None = None,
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
    process = paced(Process.of(require_sde(sde), chosen))
    steps = require_integer("steps", steps, at_most=MOST_STEPS)
    shape = require_integer("paths", paths), steps + 1, len(sde.x0)
    require_room("The paths", math.prod(shape), "For an expectation, qm.expect stores none.")
    out, run = np.empty(shape), Run(rng=rng, workers=workers)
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
