"""Problems whose kink is taken out along a line, or between copies of a path."""

import functools
import math

import numpy as np
from scipy.special import ndtr

from .problem import Problem, accuracy
from .quadrature import REACH, moments, normal_density, rule
from .source import qm

#: The finest tolerance as a share of the spread, and the budgets. Smoothing makes them reachable.
_FINEST, _BUDGETS = 1e-4, (4096, 2**17)


def two_assets(draw):
    """A spread, a basket, the best or the worst of two, on paths or on inputs."""
    a, b = (draw.in_logs(0.05, 1) for _ in range(2))
    rho, weight = draw.even(-0.95, 0.95), draw.one_of(1, -1) * draw.in_logs(0.2, 2)
    strike = math.exp(draw.even(-2, 2) * a)
    # Given y, x is lognormal, and each payoff is a call or a digital on it with some strike.
    kinks = [level for level in (strike, 1 + strike / weight) if level > 0]
    scores, weights = rule(
        -REACH, REACH + 1, [math.log(own) / b + b / 2 for own in kinks], graded=20
    )
    y, sd = np.exp(b * scores - b * b / 2), a * math.sqrt(1 - rho**2)
    forward = np.exp(a * rho * scores - (a * rho) ** 2 / 2)

    def digital(level):
        return ndtr(np.log(forward / np.maximum(level, 1e-300)) / sd - sd / 2)

    def call(level):
        above = ndtr(np.log(forward / np.maximum(level, 1e-300)) / sd + sd / 2)
        return forward * above - level * digital(level)

    mix, rest, top = f"x + {weight!r}*(y - 1)", strike - weight * (y - 1), np.maximum(y, strike)
    payoff, given = draw.one_of(
        (f"max({mix} - {strike!r}, 0)", call(rest)),
        (f"{mix} > {strike!r}", digital(rest)),
        (f"max(max(x, y) - {strike!r}, 0)", top - strike + call(top)),
        (f"max(min(x, y) - {strike!r}, 0)", call(strike) - call(top)),
        (f"min(x, y) > {strike!r}", digital(strike) * (y > strike)),
    )
    mean, _ = moments(given, weights * normal_density(scores, 0, 1))
    if draw.chance(0.5):
        sde = qm.SDE({"x": 1, "y": 1}, None, [f"{a}*x", f"{b}*y"], 1, correlation=rho)
        solve = functools.partial(qm.expect, sde, payoff)
    else:
        laws = [f"lognormal({-(own**2) / 2!r}, {own})" for own in (a, b)]
        indexed = payoff.replace("max", "M").replace("x", "v[0]").replace("y", "v[1]")
        inputs = {"v": qm.copula(laws, correlation=rho)}
        solve = functools.partial(qm.integrate, indexed.replace("M", "max"), inputs)
    return Problem(
        solve,
        mean,
        accuracy(draw, mean, a / 2, _FINEST / 10, _BUDGETS),
        1e-10,
    )


def bent_motions(draw):
    """A kink or a jump in sinh(X) or atan(X), written as an SDE, where X is a Brownian motion."""
    vol, start, horizon = draw.in_logs(0.1, 0.8), draw.even(-1, 1), draw.in_logs(0.2, 1.5)
    shape, drift, diffusion = draw.one_of(
        (np.sinh, "vol^2*x/2", "vol*sqrt(1 + x^2)"),
        (np.arctan, "-vol^2*sin(x)*cos(x)^3", "vol*cos(x)^2"),
    )
    spread, cut = vol * math.sqrt(horizon), draw.even(-2.5, 2.5)
    level = float(shape(start + spread * cut))
    scores, weights = rule(-REACH, REACH + 1, [cut])
    gaps = shape(start + spread * scores) - level
    payoff, values = draw.one_of(
        (f"max(x - ({level!r}), 0)", np.maximum(gaps, 0)),
        (f"abs(x - ({level!r}))", np.abs(gaps)),
        (f"x < {level!r}", 1.0 * (gaps < 0)),
    )
    mean, sd = moments(values, weights * normal_density(scores, 0, 1))
    sde = qm.SDE({"x": float(shape(start))}, drift, diffusion, horizon, parameters={"vol": vol})
    return Problem(
        functools.partial(qm.expect, sde, payoff),
        mean,
        accuracy(draw, mean, sd, 3 * _FINEST, _BUDGETS),
        1e-9 * sd,
    )
