"""Equations with no noise and one random input, by SciPy's solver on Gauss's points."""

import functools
import math

import numpy as np
from scipy import integrate

from . import terms
from .quadrature import moments
from .questions import Solvable, Truth, mean_of
from .source import Source, evaluated
from .statement import Statement
from .terms import named, now

x, y, k, c = map(named, "xykc")
#: Two rules, whose difference is the error of the truth.
_RULES = [np.polynomial.legendre.leggauss(count) for count in (48, 64)]


def _truth(low, high, statement):
    inputs = (low + high) / 2 + (high - low) / 2 * np.concatenate([nodes for nodes, _ in _RULES])
    moving, horizon = list(statement.drift), statement.horizon
    drift = evaluated(
        Source(f"lambda t, x, y, k, c: ({', '.join(f.code for f in statement.drift.values())})")
    )

    def slopes(t, flat):
        return np.concatenate(drift(t, *flat.reshape(2, -1), inputs, statement.parameters["c"]))

    start = np.repeat([statement.x0[name] for name in moving], len(inputs))
    solved = integrate.solve_ivp(
        slopes, (0, horizon), start, "DOP853", [horizon], rtol=1e-9, atol=1e-11
    )
    values = statement.value(
        statement.payoff, **dict(zip(moving, solved.y.reshape(2, -1), strict=True))
    )
    (coarse, _), (mean, sd) = (
        moments(part, weights / 2)
        for part, (_, weights) in zip(np.split(values, [len(_RULES[0][0])]), _RULES, strict=True)
    )
    return Truth(mean, sd, abs(mean - coarse) + 1e-7 * np.abs(values).max() + 1e-10)


def system(draw):
    """A cycle, a pendulum, a driven spring or a reaction, with a rate that is drawn at time 0."""
    drift, start, longest = draw.one_of(
        ((y, -k * x - 0.1 * c * y), (1, 0), 100),
        ((k * x - x * y, c * x * y - y), (draw.in_logs(0.5, 3), 1), 100),
        ((y, -k * terms.sin(x) - 0.01 * c * y), (draw.in_logs(0.1, 2), 0), 100),
        ((y, c * (1 - x**2) * y - k * x), (draw.in_logs(0.1, 2), 0), 30),
        ((y, terms.cos(c * now) - k * x - 0.2 * y), (0, 0), 100),
        ((100 * (y - x), c - k * y**2 - x), (0, 0), 5),
        ((k * x * (1 - x) - 0.1 * c * x, x - y), (draw.in_logs(1e-4, 0.5), 0), 100),
    )
    horizon, width = draw.in_logs(draw.one_of(longest / 20, 0.01), longest), draw.in_logs(0.02, 0.3)
    low, high = 1 - width, 1 + width
    statement = Statement(
        {"x": start[0], "y": start[1], "k": 1},
        horizon,
        draw.one_of(x, x**2, y, x * y),
        dict(zip("xy", drift, strict=True)),
        parameters={"c": draw.in_logs(0.5, 2)},
        events=(
            {"dates": [0], "draw": {"u": f"uniform({low}, {high})"}, "set": {"k": named("u")}},
        ),
    )
    return Solvable(
        statement,
        functools.partial(_truth, low, high),
        {"c": 1 / (1 + horizon), "x": min(abs(start[0]) or 1, 1 / (1 + horizon))},
        1000 * horizon / longest,
        order=1,
    )


def _bounces(draw):
    """Return a ball that is dropped on a floor, and its height."""
    height, pull, keep = draw.in_logs(0.1, 100), draw.one_of(1, 10, 9.81), draw.even(0.3, 1)
    fall = math.sqrt(2 * height / pull)
    horizon = draw.in_logs(0.5 * fall, 20 * fall)
    left, speed = horizon + fall, pull * fall
    while left > 2 * speed / pull > 1e-12:
        left, speed = left - 2 * speed / pull, keep * speed
    floor = {"when": draw.one_of(x <= 0, x < 0), "set": {"y": -keep * y}}
    statement = Statement(
        {"x": height, "y": 0}, horizon, x, {"x": y, "y": -terms.term(pull)}, events=(floor,)
    )
    return statement, max(speed * left - pull * left**2 / 2, 0), height


def _spikes(draw):
    """Return a leaky store that is emptied when it is full, and a function of its level."""
    inflow, horizon = draw.even(1.1, 3), draw.in_logs(0.1, 30)
    level = -inflow * math.expm1(-(horizon % -math.log1p(-1 / inflow)))
    full = {"when": draw.one_of(x >= 1, x > 1), "set": {"x": terms.term(0)}}
    statement = Statement({"x": 0}, horizon, x * (1 - x), {"x": inflow - x}, events=(full,))
    return statement, level * (1 - level), 0.25


def impacts(draw):
    """A path with no noise at all that meets a wall again and again."""
    statement, value, size = draw.one_of(_bounces, _spikes)(draw)
    return mean_of(draw, statement, Truth(value, size, 1e-9 * size), steps=1000)
