"""One nonlinear state, by the exponential of its generator on a grid.

The grid is even in a coordinate u whose noise is constant. Its rates are those of Scharfetter and
Gummel, which stay positive under any drift. Three spacings give an extrapolated mean and its error.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special

from . import terms
from .phrasing import Phrasing
from .problem import Problem
from .processes import any_dates
from .questions import Solvable, Truth, any_payoff
from .source import Source, qm
from .statement import Statement, rephrased
from .terms import named

_CELLS = 64, 128, 256
#: The grid ends where the chance of getting there is under the exponential of minus this.
_RARITY = 24
#: The points within a cell at which a function is averaged.
_INSIDE = (np.arange(64) + 0.5) / 64 - 0.5

x, a, b, vol = map(named, ["x", "a", "b", "vol"])


class Noise(NamedTuple):
    """A diffusion over `vol`, and the state as a function of u, whose slope that is."""

    shape: terms.Term
    state: Callable
    coordinate: Callable
    curvature: Callable


_ADDITIVE = Noise(terms.term(1), np.positive, np.positive, np.zeros_like)
_HEAVY = Noise(terms.sqrt(1 + x**2), np.sinh, np.arcsinh, np.sinh)
_PROPORTIONAL = Noise(x, np.exp, np.log, np.exp)


def _drift(statement, noise, u):
    """Return the drift of u over half of its variance, by Itô's formula."""
    state, half = noise.state(u), statement.parameters["vol"] ** 2 / 2
    drift = statement.value(statement.drift["x"], x=state) / half - noise.curvature(u)
    return drift / statement.value(noise.shape, x=state)


def _ends(statement, noise):
    """Return where u gets too rare, for the climb that it takes or for the time that it has."""
    start, variance = (
        noise.coordinate(statement.x0["x"]),
        statement.parameters["vol"] ** 2 * statement.horizon,
    )
    distances, ends = np.geomspace(1e-4, 30, 2000), []
    for side in (-1, 1):
        outward = side * _drift(statement, noise, start + side * distances)
        climb = np.cumsum(np.maximum(-outward, 0) * np.diff(distances, prepend=0))
        carried = np.maximum.accumulate(np.maximum(outward, 0)) * variance / 2
        rarity = np.maximum(climb, np.maximum(distances - carried, 0) ** 2 / (2 * variance))
        ends.append(
            start
            + side * distances[min(np.searchsorted(np.maximum.accumulate(rarity), _RARITY), 1999)]
        )
    return ends


def _generator(statement, noise, nodes):
    spacing = nodes[1] - nodes[0]
    edges = (nodes[1:] + nodes[:-1]) / 2
    rise = spacing * _drift(statement, noise, np.add.outer(edges, spacing * _INSIDE)).mean(axis=1)
    rates = np.diag(1 / special.exprel(-rise), 1) + np.diag(1 / special.exprel(rise), -1)
    return (rates - np.diag(rates.sum(axis=1))) * (statement.parameters["vol"] / spacing) ** 2 / 2


def _on_grids(statement, noise, ends, anchor, solve):
    """Return the limit of what `solve` gives at the start, and its error.

    A node of every grid lies on the anchor, so that a kink there has an error of one shape.
    """
    values, width = [], (ends[1] - ends[0]) / _CELLS[0]
    low = anchor - width * round((anchor - ends[0]) / width)
    for cells in _CELLS:
        nodes = np.linspace(low, low + ends[1] - ends[0], cells + 1)
        inside = noise.state(np.add.outer(nodes, (nodes[1] - nodes[0]) * _INSIDE))
        payoffs = statement.value(statement.payoff, x=inside)
        solved = solve(_generator(statement, noise, nodes), payoffs)
        # The second derivative of a cubic would have an error of its own, of order 2.
        spline = interpolate.make_interp_spline(nodes, solved, k=7)
        values.append(spline(noise.coordinate(statement.x0["x"])))
    coarse, fine = values[1:] + np.diff(values, axis=0) / 3
    return fine, np.abs(fine - coarse)


def _truth(noise, ends, anchor, statement):
    def solve(generator, payoffs):
        powers = np.stack([payoffs.mean(axis=1), np.mean(payoffs**2, axis=1)], axis=1)
        return linalg.expm(generator * statement.horizon) @ powers

    (mean, square), (error, _) = _on_grids(statement, noise, ends, anchor, solve)
    return Truth(float(mean), math.sqrt(max(square - mean**2, 0)), float(error))


def _dynamics(draw, longest):
    """Return a statement with no payoff, and its noise."""
    noise, drift = draw.one_of(
        (_ADDITIVE, -a * x - b * x**3),
        (_ADDITIVE, a * x - b * x**3),
        (_ADDITIVE, -a * x * terms.absolute(x) + b),
        (_ADDITIVE, -a * x + b * terms.sin(x)),
        (_ADDITIVE, b - a * terms.exp(x)),
        (_ADDITIVE, -a * terms.tanh(b * x)),
        (_HEAVY, b - a * x),
        (_HEAVY, -a * x - b * x**3),
        (_PROPORTIONAL, a * x * (1 - b * x)),
        (_PROPORTIONAL, a * (b - x)),
    )
    pull = draw.in_logs(0.5, 5)
    # Where the noise grows with the state, this leaves three moments, or all of them.
    most = 2 if noise is _ADDITIVE else math.sqrt(pull)
    parameters = {"a": pull, "b": draw.in_logs(0.3, 2), "vol": draw.in_logs(0.3, most)}
    start = draw.in_logs(0.1, 3) if noise is _PROPORTIONAL else draw.even(-2, 2)
    horizon = draw.in_logs(draw.one_of(0.5, 1e-3) / pull, longest / pull)
    functions = {"drift": {"x": drift}, "diffusion": {"x": vol * noise.shape}}
    return Statement({"x": start}, horizon, parameters=parameters, **functions), noise


def _with_payoff(draw, statement, noise):
    """Return the statement with a payoff, the grid's ends and anchor, and the state's spread."""
    ends = _ends(statement, noise)
    mean, sd, *_ = _truth(noise, ends, 0.0, statement.changed(payoff=x))
    payoff, (level,) = any_payoff(
        draw, x, mean, min(sd, mean / 2) if noise is _PROPORTIONAL else sd
    )
    return statement.changed(payoff=payoff), ends, noise.coordinate(level), sd


def state(draw):
    """A function of a state in a well or two, whose drift may grow fast or whose tail is heavy."""
    statement, noise = _dynamics(draw, longest=300)
    statement, ends, anchor, sd = _with_payoff(draw, statement, noise)
    start = statement.x0["x"] if noise is _PROPORTIONAL else math.inf
    return Solvable(
        statement,
        functools.partial(_truth, noise, ends, anchor),
        {"x": min(sd, start), **statement.parameters},
        10 * statement.parameters["a"] * statement.horizon,
    )


def family(draw):
    """Such a mean over a range of one parameter, asked at a point inside."""
    statement, noise = _dynamics(draw, longest=10)
    statement, ends, anchor, _ = _with_payoff(draw, statement, noise)
    truth, name = _truth(noise, ends, anchor, statement), draw.one_of("a", "b", "vol")
    value = statement.parameters[name]
    box = {name: (value / draw.one_of(1, 2, 1.25), value * draw.one_of(1.25, 1.1))}
    sde, payoff, path = rephrased(draw, statement, [name]).written(Phrasing(draw, steps=1000))
    return Problem(
        lambda **options: qm.parametric(payoff, Source("sde"), box, **path, **options)(value),
        truth.mean,
        {"atol": max(draw.in_logs(0.02 * truth.sd, 0.2 * truth.sd), 10 * truth.uncertainty)},
        truth.uncertainty,
        {"sde": sde},
    )


def stopping(draw):
    """The best of some dates at which to take such a function, by backward induction."""
    statement, noise = _dynamics(draw, longest=10)
    statement, ends, anchor, _ = _with_payoff(draw, statement, noise)
    (dates, times), horizon = any_dates(draw, statement.horizon, most=12), statement.horizon
    rate = draw.even(0, 0.5 / horizon)

    def solve(generator, payoffs):
        reward, value = payoffs, np.full(len(payoffs), -np.inf)
        step = functools.cache(lambda span: linalg.expm(generator * span) * math.exp(-rate * span))
        for span in np.diff([0, *times])[::-1]:
            value = step(float(f"{span:.12g}")) @ _better(reward, value).mean(axis=1)
        return value

    truth, error = map(float, _on_grids(statement, noise, ends, anchor, solve))
    sd = _truth(noise, ends, anchor, statement).sd
    sde, reward, path = rephrased(draw, statement).written(Phrasing(draw))
    return Problem(
        functools.partial(
            qm.optimal_stopping, Source("sde"), reward, dates=dates, rate=rate, **path
        ),
        truth,
        {"atol": max(draw.in_logs(5e-3 * sd, 0.1 * sd), 10 * error)},
        2 * error,
        {"sde": sde},
    )


def _better(reward, value):
    """Return the better of stopping and going on, at the points within each cell."""
    if np.isinf(value).all():
        return reward
    return np.maximum(reward, value[:, np.newaxis] + np.outer(np.gradient(value), _INSIDE))
