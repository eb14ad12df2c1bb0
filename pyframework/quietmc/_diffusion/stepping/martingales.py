"""Martingales of low order that follow a payoff, for any number of states and motions."""

import itertools

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.model.dates import dates_passed
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.increments import DatedIncrement
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.ridge import ridge
from quietmc._graph import fn
from quietmc._graph.expr import ONE, Expr
from quietmc._graph.table import Table
from quietmc._graph.vectors import product

#: The quantiles of the index between which the ramps rise: fifths, short of the outliers.
_KNOTS = [0.02, 0.2, 0.4, 0.6, 0.8, 0.98]
#: A final mix with less than this share of the payoff's spread explains under 4% of its variance.
_LEAST_SPREAD = 0.2


def shocks(process: Process) -> list[Expr]:
    """Return the part of each of the SDE's states' steps that is linear in the noise.

    Parameters
    ----------
    process : Process

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0, "y": 0.0}, drift=[0, "x"], diffusion=[1, 0], horizon=1.0)
    >>> shocks(Process.of(sde, qm.scheme("euler")))[1]
    <constant 0.0>
    """
    dynamics = process.dynamics
    dw = dynamics.correlate(process.noise, fn.sqrt(process.dt))
    return [row.dot(dw) for row in dynamics.diffusion]


def martingale_steps(chain: Chain, paths: Floats, payoffs: Floats) -> list[Expr]:
    """Return changes over a step of the chain's process that have mean zero under its scheme.

    Pilot paths give, at each time, the one mix of the states that best predicts the payoff. Each
    change is a ramp or a power of that index and of the time, times a shock or the centred
    square of the index's. So their number is linear in the states. Events add shocks of their own:
    each jump less its compensator, and the scores of what they draw.

    Parameters
    ----------
    chain : Chain
    paths : ndarray, shape (steps + 1, states, n)
        The pilot, from `Chain.paths`.
    payoffs : ndarray, shape (n,)
        One payoff at the end of each of those paths.

    Examples
    --------
    >>> from quietmc.kit import Run
    >>> sde = qm.SDE(x0={"x": 0.0}, drift=0, diffusion=1, horizon=1.0)
    >>> chain = Chain(Process.of(sde, qm.scheme("euler")), steps=4)
    >>> paths = chain.paths(Run(rng=1), 100)
    >>> len(martingale_steps(chain, paths, paths[-1, 0] ** 3))
    33
    """
    process, mixes = chain.process, np.array([_mix(states, payoffs) for states in paths])
    # No mix predicts a symmetric payoff, so each date's is noise. One fixed mix then serves better.
    if np.std(mixes[-1] @ paths[-1]) < _LEAST_SPREAD * payoffs.std():
        mixes[:] = mixes[-1]
    centres = Table(np.einsum("ts,ts->t", mixes, paths.mean(axis=2)))
    row, table = dates_passed(chain.times[1:-1], process.time, chain.process.horizon), Table(mixes)
    index = fn.total(table[row, k] * x for k, x in enumerate(process.state)) - centres[row]
    knots = np.unique(np.quantile(mixes[-1] @ paths[-1] - centres.values[-1], _KNOTS)).tolist()
    ramps = [fn.clip((index - a) * (1 / (b - a)), 0, 1) for a, b in itertools.pairwise(knots)]
    dynamics, state_shocks = process.dynamics, shocks(process)
    ahead = [table[row + 1, k] for k in range(len(state_shocks))]
    loadings = [fn.dot(ahead, column) for column in zip(*dynamics.diffusion, strict=True)]
    shock = fn.dot(ahead, state_shocks)
    independent = product(dynamics.root.T, loadings)
    square = shock * shock - process.dt * fn.dot(independent, independent)
    late = process.time / process.horizon
    # A hedge sharpens near the horizon, as the payoff's kink nears, so high powers of time serve.
    kinds = [shock, late * shock, late**6 * shock, square, late**4 * square]
    singles = [x for x in state_shocks if x.value is None] if len(state_shocks) > 1 else []
    growing = [index * shock, index * index * shock, index * square]
    rise = fn.total(ramps)
    events = _event_shocks(process, late)
    steps = [
        *(level * kind for level in [ONE, *ramps] for kind in kinds),
        *growing,
        *singles,
        *(rise * x for x in singles),
        *(level * kind for level in [ONE, *ramps, index] for kind in events),
    ]
    return [step for step in steps if step.value != 0] if events else steps


def _event_shocks(process: Process, late: Expr) -> list[Expr]:
    """Return changes of mean zero that follow the jumps and the draws of dated events."""
    scores = [
        (increment.is_used, increment.draw)
        for increment in process.increments
        if isinstance(increment, DatedIncrement)
    ]
    scores += [(jump.fires, fn.normal_quantile(u)) for jump in process.jumps for u in jump.marks]
    first = [*(jump.surprise for jump in process.jumps), *(fires * z for fires, z in scores)]
    return [
        *first,
        *(late * shock for shock in first),
        *(fires * (z * z - 1) for fires, z in scores),
    ]


def _mix(states: Floats, payoffs: Floats) -> Floats:
    """Return the linear mix of the states that best predicts the payoff."""
    centred = states - states.mean(axis=1, keepdims=True)
    # A state with no noise varies only by the round-off of its mean.
    centred[states.std(axis=1) <= 1e-12 * np.abs(states).max(axis=1)] = 0
    return ridge(centred, payoffs - payoffs.mean())
