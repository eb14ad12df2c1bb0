"""Payoffs of paths: at the horizon, on dates, behind barriers and of extremes, and their slopes."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from . import integrals, terms
from .phrasing import Phrasing
from .problem import Problem, entry
from .processes import Asset, any_curve, any_dates, any_window
from .quadrature import (
    REACH,
    law_rule,
    maximum_density,
    moments,
    normal_density,
    rule,
    surviving_density,
)
from .questions import Truth, mean_of
from .source import Source, qm
from .statement import Statement, rephrased


class Option(NamedTuple):
    kind: str
    strike: float

    @classmethod
    def drawn(cls, draw, centre, spread, kinds=("call", "put", "digital", "asset")):
        reach = math.exp(1.5 * spread)
        return cls(draw.one_of(*kinds), draw.even(centre / reach, centre * reach))

    def of(self, price):
        return {
            "call": terms.maximum(price - self.strike, 0),
            "put": terms.maximum(self.strike - price, 0),
            "digital": price > self.strike,
            "asset": terms.where(price < self.strike, price, 0),
            "cash": terms.term(1),
        }[self.kind]

    def moments(self, spot, density, low, high):
        """Return its mean and spread, from the density of the change in the logarithm."""
        points, weights = rule(low, high, [math.log(self.strike / spot)], panels=100)
        values = self.of(terms.named("s"))({"s": spot * np.exp(points)}) + 0 * points
        return moments(values, weights * density(points))

    def lognormal_moments(self, spot, mean, sd):
        density = functools.partial(normal_density, mean=mean, sd=sd)
        return self.moments(spot, density, mean - REACH * sd, mean + (REACH + 2 * sd) * sd)


class Claim(NamedTuple):
    """A payoff, the functionals that it names, and its mean and spread on any such asset."""

    payoff: terms.Term
    path: dict
    moments: object
    #: How far the spot may move, as a share of itself, before it meets a barrier.
    room: float = 1.0


def _priced(draw, asset, claim):
    return mean_of(
        draw, asset.statement(claim.payoff, path=claim.path), Truth(*claim.moments(asset))
    )


def gaussian(draw):
    """Any piece of a process that reverts to a level, with a curve for its volatility."""
    horizon, scale = draw.in_logs(0.01, 50), draw.in_logs(1e-4, 1e4)
    speed = draw.one_of(0, draw.in_logs(0.1 / horizon, 30 / horizon))
    start, level = (draw.one_of(0, draw.even(-3, 3), 100) * scale for _ in range(2))
    vol, x = any_curve(draw, scale / math.sqrt(horizon), horizon), terms.named("x")
    damped = vol._replace(f=vol.f * terms.exp(speed * (terms.named("t") - horizon)))
    law = stats.norm(
        level + (start - level) * math.exp(-speed * horizon),
        math.sqrt(damped.integral(0, horizon, 2)),
    )
    f, breaks = integrals.piece(draw, draw.one_of("smooth", "kinked", "discontinuous"), x, law)
    points, chances = law_rule(law, breaks)
    statement = Statement({"x": start}, horizon, f, {"x": speed * (level - x)}, {"x": vol.f})
    truth = Truth(*moments(f({"x": points}), chances))
    return mean_of(draw, statement, truth, steps=10 * speed * horizon)


def _european(draw, asset):
    option = Option.drawn(draw, asset.spot, asset.spread)

    def valued(asset):
        return option.lognormal_moments(asset.spot, *asset.move(0, asset.horizon))

    return Claim(option.of(asset.price), {}, valued)


def lognormal(draw):
    asset = Asset.drawn(draw, curved=True)
    return _priced(draw, asset, _european(draw, asset))


def fixings(draw):
    """An option on the geometric mean of the fixings that fall in a window."""
    asset = Asset.drawn(draw, curved=draw.chance(0.4))
    dates, times = any_dates(draw, asset.horizon)
    window, counted = any_window(draw, times)
    fixing = window * terms.log(asset.price / asset.spot) * (len(times) / counted.sum())
    option = Option.drawn(draw, 1, asset.spread / 2)
    # Each interval's move counts toward every later fixing.
    weights = np.cumsum(counted[::-1])[::-1] / counted.sum()
    means, sds = np.transpose(list(map(asset.move, [0, *times], times)))
    truth = option.lognormal_moments(1, weights @ means, np.linalg.norm(weights * sds))
    path = {"a": {"name": "average", "of": fixing, "dates": dates}}
    return _priced(
        draw, asset, Claim(option.of(terms.exp(terms.named("a"))), path, lambda _: truth)
    )


def levels(draw, asset, nearest=0.05):
    """Return a low barrier, a high one or both, and an option that they leave some value."""
    low, high = (
        draw.even(*sorted(asset.spot * math.exp(side * k * asset.spread) for k in (gap, 1.4 * gap)))
        for side, gap in ((-1, draw.in_logs(nearest, 1.8)), (1, draw.in_logs(0.8, 1.8)))
    )
    option = Option.drawn(draw, math.sqrt(low * high), math.log(high / low) / 6)
    if draw.chance(0.25):
        option = option._replace(kind="cash")
    return *draw.one_of((low, None), (low, None), (None, high), (low, high)), option


def corridor(asset, low, high):
    """Return the barriers as changes in the logarithm, with a missing one out of reach."""
    far = (REACH + 2) * asset.spread + abs(asset.rate) * asset.horizon
    return (
        math.log(low / asset.spot) if low else -far,
        math.log(high / asset.spot) if high else far,
    )


def _dated_barrier(draw, asset):
    (dates, times), (low, high, option) = any_dates(draw, asset.horizon), levels(draw, asset)
    window, watched = any_window(draw, times)

    def valued(asset):
        points, chances = np.zeros(1), np.ones(1)
        for start, end, is_watched in zip([0, *times], times, watched, strict=False):
            mean, sd = asset.move(start, end)

            def density(x, points=points, chances=chances, mean=mean, sd=sd):
                return normal_density(x[:, np.newaxis], points + mean, sd) @ chances

            ends = corridor(asset, *((low, high) if is_watched else (None, None)))
            points, weights = rule(*ends, panels=math.ceil((ends[1] - ends[0]) / asset.spread * 3))
            chances = weights * density(points)
        return option.moments(asset.spot, density, *ends)

    of = terms.where(window, asset.price, asset.spot)
    path = {"alive": {"name": "barrier", "of": of, "low": low, "high": high, "dates": dates}}
    return Claim(terms.named("alive") * option.of(asset.price), path, valued)


def dated_barrier(draw):
    asset = Asset.drawn(draw)
    return _priced(draw, asset, _dated_barrier(draw, asset))


def _knock_out(draw, asset, *, by_extremes, nearest=0.05):
    (low, high, option), of = levels(draw, asset, nearest), asset.price
    alive, path = terms.term(1), {}
    if not by_extremes:
        alive, path["a"] = terms.named("a"), {"name": "barrier", "of": of, "low": low, "high": high}
    if by_extremes and low:
        alive, path["a"] = alive * (terms.named("a") > low), {"name": "minimum", "of": of}
    if by_extremes and high:
        alive, path["b"] = alive * (terms.named("b") < high), {"name": "maximum", "of": of}

    def valued(asset):
        ends, drift = corridor(asset, low, high), asset.rate - asset.level**2 / 2
        return option.moments(
            asset.spot,
            lambda x: surviving_density(x, *ends, drift, asset.level, asset.horizon),
            *ends,
        )

    room = 1 - low / asset.spot if low else 1.0
    return Claim(alive * option.of(asset.price), path, valued, room)


def barrier(draw):
    asset = Asset.drawn(draw)
    return _priced(draw, asset, _knock_out(draw, asset, by_extremes=False))


def _lookback(draw, asset):
    option = Option.drawn(draw, asset.spot * math.exp(0.9 * asset.spread), asset.spread / 2)

    def valued(asset):
        drift = asset.rate - asset.level**2 / 2
        return option.moments(
            asset.spot,
            lambda y: maximum_density(y, drift, asset.level, asset.horizon),
            0,
            corridor(asset, None, None)[1],
        )

    path = {"b": {"name": "maximum", "of": asset.price}}
    return Claim(option.of(terms.named("b")), path, valued)


def _range_digital(draw, asset):
    """Whether the range of the logarithm passes a level, by Feller's series for no drift."""
    level, k, of = draw.even(0.9, 2.5), np.arange(1, 100), asset.price
    chance = float(8 * np.sum((-1.0) ** (k - 1) * k * stats.norm.sf(k * level)))
    path = {"a": {"name": "minimum", "of": of}, "b": {"name": "maximum", "of": of}}
    payoff = terms.named("b") > math.exp(level * asset.spread) * terms.named("a")
    return Claim(payoff, path, lambda _: (chance, math.sqrt(chance * (1 - chance))))


def extremes(draw):
    asset = Asset.drawn(draw)
    if draw.chance(0.2):
        asset = asset._replace(rate=asset.level**2 / 2)
        return _priced(draw, asset, _range_digital(draw, asset))
    claim = (
        _lookback(draw, asset) if draw.chance(0.3) else _knock_out(draw, asset, by_extremes=True)
    )
    return _priced(draw, asset, claim)


def greeks(draw):
    """A delta, a gamma or a vega, often with the spot close to a barrier."""
    asset = Asset.drawn(draw)
    asset = asset._replace(style=draw.one_of("model", "model", "price"))
    claim = draw.one_of(
        _european,
        _european,
        _lookback,
        _dated_barrier,
        functools.partial(_knock_out, by_extremes=False, nearest=0.003),
        functools.partial(_knock_out, by_extremes=True, nearest=0.003),
    )(draw, asset)
    wrt = draw.one_of(("s",), ("s",), ("s", "s"), ("vol",) if asset.style == "model" else ("s",))
    unit = asset.level if wrt == ("vol",) else asset.spot * asset.spread
    bump = 2e-3 * unit if wrt == ("vol",) else min(2e-3 * unit, claim.room * asset.spot / 3)

    def mean_at(shift):
        if wrt == ("vol",):
            return claim.moments(asset._replace(vol=asset.vol._replace(f=asset.vol.f + shift)))[0]
        return claim.moments(asset._replace(spot=asset.spot + shift))[0]

    stencil = [1, -8, 0, 8, -1] if len(wrt) == 1 else [-1, 16, -30, 16, -1]
    truth = np.dot(stencil, [mean_at(k * bump) for k in range(-2, 3)]) / (12 * bump ** len(wrt))
    scale = max(abs(truth), claim.moments(asset)[1] / unit ** len(wrt))
    statement = rephrased(draw, asset.statement(claim.payoff, path=claim.path), wrt)
    sde, payoff, path = statement.written(Phrasing(draw))
    return Problem(
        functools.partial(qm.sensitivities, Source("sde"), payoff, [wrt], **path),
        float(truth),
        {"atol": draw.in_logs(0.01 * scale, 0.1 * scale) * 3 ** (len(wrt) - 1)},
        1e-6 * scale,
        {"sde": sde},
        entry(0),
    )
