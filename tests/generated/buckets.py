"""Prices under a curve of volatilities, whose derivatives by its entries are asked for."""

import functools
import math

import numpy as np

from . import terms
from .paths import Option
from .quadrature import rule
from .questions import Solvable, Truth
from .statement import Statement
from .tables import Table
from .terms import named, now


def _truth(option, statement):
    vol = statement.parameters["vol"]
    times, weights = rule(0, statement.horizon, vol.axes, panels=1)
    variance = weights @ vol(times) ** 2
    # What the statement pays at a price that is surely in the money shows any discount.
    discount = statement.value(statement.payoff, s=1e3) / option.of(named("s"))({"s": 1e3})
    mean, sd = option.lognormal_moments(1, -variance / 2, math.sqrt(variance))
    return Truth(float(discount * mean), float(abs(discount) * sd))


def curve(draw):
    """A call or a digital under a table of 3 to 21 volatilities in time."""
    horizon, kind = draw.in_logs(0.1, 10), draw.one_of("previous", "linear", "cubic")
    gaps = [draw.even(0.5, 1) for _ in range(draw.one_of(2, 4, 7, 20))]
    times = np.cumsum([0, *gaps]) / sum(gaps) * horizon * draw.even(0.7, 1.3)
    level, s = draw.in_logs(0.05 / math.sqrt(horizon), 0.8 / math.sqrt(horizon)), named("s")
    vol = Table(times, [draw.even(0.8 * level, 1.2 * level) for _ in times], kind)
    option = Option.drawn(draw, 1, 0.7 * level * math.sqrt(horizon), ("call", "call", "digital"))
    diffusion = {"s": terms.read("vol", now) * s}
    statement = Statement({"s": 1}, horizon, option.of(s), {}, diffusion, parameters={"vol": vol})
    return Solvable(statement, functools.partial(_truth, option), {"vol": level * len(times) / 3})
