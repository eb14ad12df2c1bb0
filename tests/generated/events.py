"""Paths with jumps, dated events, walls and tables."""

import math

import numpy as np
from scipy import special, stats

from . import integrals, terms
from .paths import Option, corridor, levels
from .processes import Asset, any_curve, any_dates
from .quadrature import REACH, law_rule, moments, normal_density, rule, surviving_density
from .questions import Truth, mean_of
from .statement import Ready, Statement
from .tables import Table
from .terms import named, now

x = named("x")


def _problem(draw, statement, mean_and_sd, **keywords):
    return mean_of(draw, statement, Truth(*mean_and_sd), finest=3e-3, **keywords)


def _scaled(asset, change):
    """Return the `set` that adds a term to the logarithm of the asset."""
    state = named(asset.state)
    return {
        asset.state: state + change if asset.style == "logarithm" else state * terms.exp(change)
    }


def jumps(draw):
    """An option on an asset with lognormal jumps, at a rate that may vary in time."""
    asset = Asset.drawn(draw)
    level, time = draw.in_logs(0.02 / asset.horizon, 30 / asset.horizon), asset.horizon
    expected = level * time
    rate = any_curve(draw, level, asset.horizon) if draw.chance(0.3) else None
    size = draw.in_logs(0.3, 1.5) * asset.spread / math.sqrt(max(expected, 1))
    mean, sd = size * draw.even(-1, 0.5) / math.sqrt(max(expected, 1)), size
    event = {
        "rate": level if rate is None else rate.f,
        "draw": {"j": f"normal({mean!r}, {sd!r})"},
        "set": _scaled(asset, named("j")),
    }
    hazard, counts = level * time if rate is None else rate.integral(0, time), np.arange(250)
    (centre, spread), chances = asset.move(0, time), stats.poisson.pmf(counts, hazard)
    centres, spreads = centre + counts * mean, np.sqrt(spread**2 + counts * sd**2)
    option = Option.drawn(draw, asset.spot * math.exp(chances @ centres), chances @ spreads)
    likely = chances > 1e-16
    truth = option.moments(
        asset.spot,
        lambda x: normal_density(x[:, np.newaxis], centres, spreads) @ chances,
        (centres - REACH * spreads)[likely].min(),
        (centres + (REACH + 2 * spreads) * spreads)[likely].max(),
    )
    return _problem(draw, asset.statement(option.of(asset.price), events=(event,)), truth)


def _recursion(draw):
    """Any piece of an autoregression whose inputs differ by date."""
    horizon, scale = draw.in_logs(0.01, 50), draw.in_logs(1e-3, 1e3)
    (dates, times), keep = any_dates(draw, horizon), draw.even(-1, 1)
    inputs = [draw.even(-2 * scale, 2 * scale) for _ in times]
    weights = keep ** np.arange(len(times))[::-1]
    law = stats.norm(weights @ inputs, scale * np.linalg.norm(weights))
    f, breaks = integrals.piece(draw, draw.one_of("smooth", "kinked", "discontinuous"), x, law)
    event = {
        "dates": dates,
        "data": {"u": inputs},
        "draw": {"e": f"normal(0, {scale})"},
        "set": {"x": keep * x + named("u") + named("e")},
    }
    points, chances = law_rule(law, breaks)
    statement = Statement({"x": 0}, horizon, f, events=(event,))
    return _problem(draw, statement, moments(f({"x": points}), chances))


def dated(draw):
    """A recursion, or an option on an asset that pays dividends in a window of its dates."""
    if draw.chance(0.4):
        return _recursion(draw)
    asset = Asset.drawn(draw, curved=draw.chance(0.3))
    dates, times = any_dates(draw, asset.horizon)
    yields = [draw.even(0, 2 * asset.spread / len(times)) for _ in times]
    first = draw.one_of(*times)
    event = {
        "dates": dates,
        "data": {"d": yields},
        "set": _scaled(asset, -named("d") * (now >= first)),
    }
    paid, (mean, sd) = sum(yields[times.index(first) :]), asset.move(0, asset.horizon)
    option = Option.drawn(draw, asset.spot * math.exp(-paid), sd)
    truth = option.lognormal_moments(asset.spot, mean - paid, sd)
    return _problem(draw, asset.statement(option.of(asset.price), events=(event,)), truth)


def _knock_out(draw):
    asset = Asset.drawn(draw)
    low, high, option = levels(draw, asset)
    price, stop = asset.price, draw.chance(0.5)
    walls = [draw.one_of(price <= low, price < low)] if low else []
    walls += [draw.one_of(price >= high, price > high)] if high else []
    events = tuple({"when": wall, "set": {"alive": terms.term(0)}, "stop": stop} for wall in walls)
    ends, drift = corridor(asset, low, high), asset.rate - asset.level**2 / 2
    truth = option.moments(
        asset.spot, lambda x: surviving_density(x, *ends, drift, asset.level, asset.horizon), *ends
    )
    statement = asset.statement(named("alive") * option.of(price), events=events)
    return _problem(draw, statement.changed(x0=statement.x0 | {"alive": 1}), truth)


def _brownian(draw):
    """Return a Brownian motion that starts above a wall, the wall, its drift and its vol."""
    horizon, vol = draw.in_logs(0.01, 50), draw.in_logs(1e-3, 1e3)
    sd = vol * math.sqrt(horizon)
    wall, drift = draw.even(-3 * sd, 3 * sd), draw.even(-sd / horizon, sd / horizon)
    start = wall + draw.in_logs(0.03 * sd, 1.5 * sd)
    return Statement({"x": start}, horizon, None, {"x": drift}, {"x": vol}), wall, drift, vol


def _first_passage(draw):
    """A rebate that is discounted from the time of a hit."""
    motion, wall, drift, vol = _brownian(draw)
    horizon, gap = motion.horizon, motion.x0["x"] - wall
    (times, weights), rate = rule(0, horizon, [0], graded=25), draw.even(0, 3 / horizon)
    density = gap / times * normal_density(gap, -drift * times, vol * np.sqrt(times))
    event = {"when": x <= wall, "set": {"paid": terms.exp(-rate * now)}, "stop": True}
    statement = motion.changed(x0=motion.x0 | {"paid": 0}, payoff=named("paid"), events=(event,))
    return _problem(draw, statement, moments(np.exp(-rate * times), weights * density))


def _reflection(draw):
    """The chance that a reflected Brownian motion ends above a level, by Harrison's formula."""
    motion, wall, drift, vol = _brownian(draw)
    motion = draw.one_of(motion, motion, motion.changed(x0={"x": wall}))
    sd, carried = vol * math.sqrt(motion.horizon), motion.x0["x"] - wall + drift * motion.horizon
    height = draw.even(0.2 * sd, 1.5 * sd)
    mirrored = math.exp(2 * drift * height / vol**2) * special.ndtr(-(carried + height) / sd)
    chance = special.ndtr((carried - height) / sd) + mirrored
    statement = motion.changed(
        payoff=x > wall + height, events=({"when": x < wall, "reflect": True},)
    )
    return _problem(draw, statement, (chance, math.sqrt(chance * (1 - chance))))


def _absorption(draw):
    """A put on a power of the state that zero absorbs, by Schroder's noncentral chi-squares."""
    horizon, spot, power = draw.in_logs(0.05, 20), draw.in_logs(1e-2, 1e3), draw.even(0, 0.8)
    vol, strike = draw.even(0.4, 1.5) / math.sqrt(horizon), spot * draw.even(0.3, 1.3)
    here, freedom = 1 / ((1 - power) * vol) ** 2 / horizon, 1 / (1 - power)
    there = here * (strike / spot) ** (2 - 2 * power)
    put = strike * stats.ncx2.sf(here, freedom, there) - spot * stats.ncx2.cdf(
        there, freedom + 2, here
    )
    ready = Ready("cev", {"spot": spot, "vol": vol * spot ** (1 - power), "beta": power}, ("s",))
    statement = Statement({"s": spot}, horizon, terms.maximum(strike - named("s"), 0), ready=ready)
    scheme = draw.one_of({}, {"scheme": "euler"})
    return _problem(draw, statement, (put, math.sqrt(put * (strike - put))), **scheme)


def walls(draw):
    return draw.one_of(_knock_out, _knock_out, _first_passage, _reflection, _absorption)(draw)


def tables(draw):
    """A table of the end of a Gaussian process, whose volatility is a table in time."""
    horizon, scale = draw.in_logs(0.01, 50), draw.in_logs(1e-3, 1e3)
    count, kinds = draw.count(4, 40), ("linear", "previous", "cubic")
    early = np.geomspace(1e-3, 1.2, count) if draw.chance(0.5) else np.linspace(0.1, 0.9, count)
    vols = scale / math.sqrt(horizon) * (1.5 + np.sin(draw.even(2, 9) * early**0.5))
    vol = Table(horizon * early, vols, draw.one_of(*kinds))
    points, weights = rule(0, horizon, vol.axes)
    law = stats.norm(0, math.sqrt(weights @ vol(points) ** 2))
    knots = law.std() * np.linspace(-draw.even(1, 4), draw.even(1, 4), draw.count(4, 12))
    steps = [draw.one_of(1, -1) * draw.in_logs(0.1, 2) for _ in knots]
    payoff = Table(knots, np.cumsum(steps), draw.one_of(*kinds))
    points, chances = law_rule(law, knots)
    statement = Statement(
        {"x": 0},
        horizon,
        terms.read("f", x),
        diffusion={"x": terms.read("vol", now)},
        parameters={"vol": vol, "f": payoff},
    )
    return _problem(draw, statement, moments(payoff(points), chances))
