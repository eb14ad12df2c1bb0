"""Gaussian and lognormal processes whose coefficients are curves in time."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from . import terms
from .quadrature import rule
from .statement import Ready, Statement
from .terms import named, now


class Curve(NamedTuple):
    f: terms.Term
    breaks: list

    def integral(self, start, end, power=1):
        times, weights = rule(start, end, [start, *self.breaks], panels=400, graded=25)
        return float(weights @ np.broadcast_to(np.power(self.f({"t": times}), power), times.shape))


def flat(level):
    return Curve(terms.term(level), [])


def any_curve(draw, level, horizon):
    """Return a positive curve: flat, in steps, with a pulse, with a steep start, or in seasons."""
    breaks = sorted(draw.one_of(draw.even(0.02, 0.98), 0.5, 0.25) * horizon for _ in range(3))
    stairs = terms.term(level)
    for time in breaks:
        passed = now >= time if draw.chance(0.5) else now > time
        stairs = terms.where(passed, level * draw.in_logs(0.4, 2), stairs)
    start, length = breaks[0], draw.in_logs(5e-4, 0.03) * horizon
    inside = draw.one_of(
        (now >= start) * (now < start + length),
        terms.absolute(now - (start + length / 2)) < length / 2,
    )
    seasons = terms.sin(2 * math.pi * draw.one_of(1, 4, 12) / horizon * now + draw.even(0, 6))
    return draw.one_of(
        flat(level),
        Curve(stairs, breaks),
        Curve(level * (1 + draw.even(1, 6) * inside), [start, start + length]),
        Curve(level * (1 + draw.even(1, 4) * terms.exp(now / -length)), []),
        Curve(level * (1 + 2 * terms.maximum(1 - now / (3 * length), 0)), [3 * length]),
        Curve(level * (1 + draw.even(0.2, 0.8) * seasons), []),
    )


class Asset(NamedTuple):
    """A lognormal asset, as the ready model, by hand, or by hand in its logarithm."""

    spot: float
    rate: float
    vol: Curve
    horizon: float
    style: str

    @classmethod
    def drawn(cls, draw, *, curved=False):
        horizon = draw.one_of(1.0, 0.7, 30 / 365, draw.in_logs(0.002, 50), draw.in_logs(0.1, 10))
        level = draw.in_logs(0.03 / math.sqrt(horizon), 0.8 / math.sqrt(horizon))
        vol = any_curve(draw, level, horizon) if curved else flat(level)
        style = draw.one_of("price", "logarithm", *([] if curved else ["model"]))
        spot = draw.one_of(100.0, draw.in_logs(1e-3, 1e6))
        rate = draw.even(-0.05 / max(horizon, 1), 0.15 / max(horizon, 1))
        return cls(spot, rate, vol, horizon, style)

    @property
    def state(self):
        return "x" if self.style == "logarithm" else "s"

    @property
    def price(self):
        return terms.exp(named("x")) if self.style == "logarithm" else named("s")

    @property
    def level(self):
        """The volatility, if it is flat."""
        return float(self.vol.f({"t": 0.0}))

    @property
    def spread(self):
        return self.move(0, self.horizon)[1]

    def move(self, start, end):
        """Return the mean and the standard deviation of the change in the logarithm."""
        variance = self.vol.integral(start, end, 2)
        return self.rate * (end - start) - variance / 2, math.sqrt(variance)

    def statement(self, payoff, **fields):
        if self.style == "model":
            options = {"spot": self.spot, "vol": self.level, "rate": self.rate}
            ready = Ready("black-scholes", options, ("s",))
            return Statement({"s": self.spot}, self.horizon, payoff, ready=ready, **fields)
        vol, s = self.vol.f, named("s")
        if self.style == "logarithm":
            start, coefficients = math.log(self.spot), (self.rate - vol * vol / 2, vol)
        else:
            start, coefficients = self.spot, (self.rate * s, vol * s)
        drift, diffusion = ({self.state: f} for f in coefficients)
        return Statement({self.state: start}, self.horizon, payoff, drift, diffusion, **fields)


def even_dates(count, horizon):
    """Return the times of a count of dates, as a user would type them: 21/365 in 30/365."""
    days = Fraction(round(365 * horizon), 365)
    typed = days if float(days) == horizon else Fraction(repr(float(horizon)))
    return [float(typed * k / count) for k in range(1, count + 1)]


def any_dates(draw, horizon, most=24):
    """Return dates as a user gives them, and their times."""
    count = draw.one_of(*(count for count in (2, 3, 4, 7, 10, 12, 24) if count <= most))
    if not draw.chance(0.4):
        return count, even_dates(count, horizon)
    times = [*sorted(draw.shuffled(even_dates(50, horizon)[1:-1])[: count - 1]), horizon]
    return times, times


def any_window(draw, times):
    """Return a test of the time that turns on a date, and which of the dates pass it."""
    number, numbers = draw.count(0, len(times) - 2), np.arange(len(times))
    return draw.one_of(
        (terms.term(1), numbers >= 0),
        (now >= times[number], numbers >= number),
        (now > times[number], numbers > number),
    )
