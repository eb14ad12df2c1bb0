"""`expect` and `simulate`."""

import functools
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from quietmc._diffusion.chain import MOST_STEPS, Chain
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.process import Process
from quietmc._diffusion.sde import SDE, require_sde
from quietmc._engine.run import Run, RunOptions, Seed
from quietmc._estimate import Estimate
from quietmc._graph.intake import output_shape
from quietmc._parts.build import AlgorithmChoice, Named, as_scheme, resolve
from quietmc._parts.kinds import Scheme
from quietmc._types import Floats, Function
from quietmc._validate import require_integer, require_room


def expect(
    sde: SDE,
    payoff: Function | Sequence[Function],
    *,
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
    algorithm : str or `algorithm`, default "auto"
    scheme : str or `scheme`, optional
        The algorithm has a default.
    steps : int, optional
        The number of equal time steps. The interval is for this discretised problem.
    **options
        The run options: `atol`, `rtol`, `budget`, `max_seconds`, `confidence`, `rng`,
        `workers` and `progress`.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> arctan = qm.SDE({"x": 0.0}, "-sin(x)*cos(x)^3", "cos(x)^2", horizon=1.0)
    >>> result = qm.expect(arctan, "cos(x) + 3*sin(2*x)", algorithm="towering", steps=32, rng=1)
    >>> round(result.value, 2), result.variance_reduction > 1000
    (0.79, True)
    """
    require_sde(sde)
    method = resolve("algorithm", algorithm, "expect")
    with Run(method.name, **options) as run:
        graph = sde._payoff(payoff)
        problem = Expectation(
            sde,
            functools.partial(Process.of, sde, payoffs=list(graph.flat)),
            output_shape(payoff, graph),
            None if scheme is None else as_scheme(scheme),
            None if steps is None else require_integer("steps", steps, at_most=MOST_STEPS),
        )
        result: Estimate = method.expect(problem, run)
    return result


def simulate(
    sde: SDE,
    steps: int,
    paths: int,
    *,
    scheme: Scheme | Named = "euler",
    rng: Seed = None,
    workers: int | None = None,
) -> Floats:
    """Simulate paths of a diffusion on equal time steps.

    Parameters
    ----------
    sde : SDE
    steps, paths : int
    scheme : str or `scheme`, default "euler"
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
    require_sde(sde)
    chain, count = Chain(Process.of(sde, as_scheme(scheme)), steps), require_integer("paths", paths)
    shape = count, chain.steps + 1, len(sde.x0)
    require_room(
        "The paths", count * shape[1] * shape[2], "For an expectation, qm.expect stores none."
    )
    out = np.empty(shape)
    chain.program().record(
        Run(rng=rng, workers=workers).stream().take(count), out.transpose(1, 2, 0)
    )
    for column, name in enumerate(sde.x0):
        if any(limit is not None for limit in sde.bounds.get(name, ())):
            np.clip(out[..., column], *sde.bounds[name], out=out[..., column])
    return out
