"""Martingales of low order that follow a payoff, for any number of states and motions."""

import itertools

import numpy as np

from quietmc._diffusion.process import Process
from quietmc._graph import fn
from quietmc._graph.expr import ONE, Expr
from quietmc._types import Floats

_KNOTS = [0.02, 0.2, 0.4, 0.6, 0.8, 0.98]


def shocks(process: Process) -> list[Expr]:
    """Return the part of each of the SDE's states' steps that is linear in the noise.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0, "y": 0.0}, drift=[0, "x"], diffusion=[1, 0], horizon=1.0)
    >>> shocks(Process.of(sde, qm.scheme("euler")))[1]
    <constant 0.0>
    """
    dynamics = process.sde._dynamics
    dw = dynamics.correlate(process.noise, fn.sqrt(process.dt))
    return [fn.dot(row, dw) for row in dynamics.diffusion]


def martingale_steps(process: Process, ends: Floats, payoffs: Floats) -> list[Expr]:
    """Return changes over a step that have mean zero under the scheme itself.

    Pilot paths, by their final states and payoffs, give the one mix of the states that best
    predicts the payoff. Each change is a bounded function of that index and of the time, times
    a shock or the centred square of the index's. So their number is linear in the states.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift=0, diffusion=1, horizon=1.0)
    >>> ends = np.linspace(-2, 2, 100)[np.newaxis]
    >>> len(martingale_steps(Process.of(sde, qm.scheme("euler")), ends, ends[0] ** 3))
    30
    """
    spreads = np.where(ends.std(axis=1) > 0, ends.std(axis=1), np.inf)
    centred = (ends.T - ends.mean(axis=1)) / spreads
    mix = np.linalg.lstsq(centred, payoffs - payoffs.mean(), rcond=1e-6)[0] / spreads
    index = fn.dot(mix.tolist(), process.state)
    knots = np.unique(np.quantile(mix @ ends, _KNOTS)).tolist()
    ramps = [fn.clip((index - a) / (b - a), 0, 1) for a, b in itertools.pairwise(knots)]
    dynamics, own = process.sde._dynamics, shocks(process)
    loadings = [
        fn.dot(mix[: len(own)].tolist(), column) for column in zip(*dynamics.diffusion, strict=True)
    ]
    shock = fn.dot(mix[: len(own)].tolist(), own)
    independent = [fn.dot(column, loadings) for column in dynamics.root.T.tolist()]
    square = shock * shock - process.dt * fn.dot(independent, independent)
    late = process.time / process.sde.horizon
    kinds = [shock, late * shock, late**6 * shock, square, late**4 * square]
    singles = [x for x in own if x.value is None] if len(own) > 1 else []
    rise = fn.total(ramps)
    return [
        *(level * kind for level in [ONE, *ramps] for kind in kinds),
        *singles,
        *(rise * x for x in singles),
    ]
