"""Linear systems, whose Gaussian law comes from the Lyapunov equation."""

import functools
import itertools
import math

import numpy as np
from scipy import linalg

from . import terms
from .quadrature import REACH, moments, normal_density, rule
from .questions import Solvable, Truth, any_payoff
from .statement import Statement
from .tables import Table, any_table
from .terms import named, now

#: The horizon is at most this many times the fastest time scale.
_MOST_FAST_TIMES = 1000


def law(statement):
    """Return the mean and the covariance at the horizon. Tables in time must be "previous"."""
    names, size = list(statement.x0), len(statement.x0)
    knots = [k for t in statement.parameters.values() if isinstance(t, Table) for k in t.axes]
    times = np.unique(np.clip([0, statement.horizon, *knots], 0, statement.horizon))
    # A last state that stays at 1 carries the forcing.
    mean, covariance = np.array([*statement.x0.values(), 1.0]), np.zeros((size + 1, size + 1))
    corners = dict(zip(names, np.eye(size, size + 1), strict=True))
    for start, end in itertools.pairwise(times):
        slopes, vols = (
            np.array([statement.value(part.get(x, 0), t=start, **corners) for x in [*names, None]])
            for part in (statement.drift, statement.diffusion)
        )
        slopes[:, :size] -= slopes[:, size:]
        correlation = statement.correlation + (1 - statement.correlation) * np.eye(size + 1)
        move, spread = _transition(
            slopes, np.outer(vols[:, 0], vols[:, 0]) * correlation, end - start
        )
        mean, covariance = move @ mean, move @ covariance @ move.T + spread
    return dict(
        zip(names, zip(mean, np.sqrt(np.abs(np.diag(covariance))), strict=False), strict=False)
    )


def _transition(slopes, noise, span):
    """Van Loan's exponential over a short time, which cannot overflow, doubled to the span."""
    doublings = max(math.ceil(math.log2(np.abs(slopes).sum() * span + 1)), 10)
    size, block = len(slopes), np.block([[-slopes, noise], [0 * slopes, slopes.T]])
    both = linalg.expm(block * span / 2**doublings)
    move = both[size:, size:].T
    spread = move @ both[:size, size:]
    for _ in range(doublings):
        move, spread = move @ move, move @ spread @ move.T + spread
    return move, spread


def _truth(name, breaks, statement):
    mean, sd = law(statement)[name]
    scores, weights = rule(-REACH, REACH, (np.array(breaks) - mean) / sd, panels=60)
    values = statement.value(statement.payoff, **{name: mean + sd * scores})
    return Truth(*moments(values, weights * normal_density(scores, 0, 1)))


def _matrix(draw):
    """Return a stable matrix: of a spring, a row of cells, a cascade, or with any entries."""
    size, shape = draw.count(2, 4), draw.one_of("one", "spring", "row", "cascade", "any", "any")
    if shape == "one":
        return -np.eye(1)
    if shape == "spring":
        return np.array([[0, 1], [-draw.in_logs(0.2, 30), -draw.in_logs(0.1, 5)]])
    if shape == "row":
        size = draw.count(2, 8)
        return np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    if shape == "cascade":
        rates = [draw.in_logs(1, 200) for _ in range(size)]
        return np.diag(rates[1:], -1) - np.diag(rates)
    matrix = np.array([[draw.even(-2, 2) for _ in range(size)] for _ in range(size)])
    return matrix - math.ceil(np.linalg.eigvals(matrix).real.max() + 0.1) * np.eye(size)


def system(draw):
    """A function of one state of a stable linear system, with noise on some of the states."""
    pace, matrix = draw.one_of(1, draw.in_logs(1e-3, 1e3)), _matrix(draw)
    names, rates = (
        ["x", *(f"x{k}" for k in range(1, len(matrix)))],
        np.linalg.eigvals(pace * matrix),
    )
    slowest, fastest = -rates.real.max(), np.abs(rates).max()
    longest = min(300 / slowest, _MOST_FAST_TIMES / fastest)
    horizon = draw.in_logs(draw.one_of(longest / 100, 1e-3 / slowest), longest)
    forcing, parameters = draw.one_of(
        (0, {}),
        (0, {}),
        (named("push"), {"push": draw.even(-2, 2)}),
        (terms.read("push", now), {"push": any_table(draw, horizon, -2, 2, ["previous"])}),
    )
    drift = {
        name: named("k") * sum(entry * named(x) for entry, x in zip(row, names, strict=True))
        for name, row in zip(names, matrix, strict=True)
    }
    drift[names[-1]] += pace * forcing
    noisy = [name for name in names[:-1] if draw.chance(0.5)] + names[-1:]
    vol, is_at_rest = draw.in_logs(0.1 * pace**0.5, 3 * pace**0.5), not draw.chance(0.5)
    statement = Statement(
        {name: 0.0 if is_at_rest else draw.even(-3, 3) for name in names},
        horizon,
        drift=drift,
        diffusion={name: named("vol") * draw.one_of(1, draw.in_logs(0.1, 3)) for name in noisy},
        correlation=draw.one_of(0.0, draw.even(-0.9 / max(len(noisy) - 1, 1), 0.95)),
        parameters={"k": pace, "vol": vol, **parameters},
    )
    # Over a short time, noise hardly reaches a state that is far along a row.
    laws = law(statement)
    name = draw.one_of(*(x for x in names if laws[x][1] > 1e-4 * laws[names[-1]][1]))
    payoff, breaks = any_payoff(draw, named(name), *laws[name])
    reach = laws[name][1] / (
        laws[name][1] + max(map(abs, statement.x0.values())) + bool(parameters)
    )
    units = {name: laws[name][1], "k": pace * reach, "vol": vol}
    return Solvable(
        statement.changed(payoff=payoff),
        functools.partial(_truth, name, breaks),
        units | dict.fromkeys(parameters, laws[name][1]),
        fastest * horizon,
    )
