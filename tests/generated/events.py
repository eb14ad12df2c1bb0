"""Paths with jumps, dated events, walls and tables."""

import functools
import math

import numpy as np
from scipy import interpolate, linalg, special, stats

import quietmc as qm

from . import integrals, terms
from .paths import Option, corridor, levels
from .problem import Problem
from .processes import Asset, any_curve, any_dates, now
from .quadrature import REACH, law_rule, moments, normal_density, rule, surviving_density

#: The finest tolerance as a share of the spread, and the budgets.
_FINEST, _BUDGETS = 3e-3, (4096, 2**16)


def _problem(draw, text, sde, payoff, found, **arguments):
    """Return the mean of a payoff. With `at`, the first of its times is the one that is judged."""
    mean, sd = found

    def solve(**options):
        result = qm.expect(sde, payoff, **arguments, **options)
        low, high = (np.ravel(end)[0] for end in result.interval)
        return (low + high) / 2, (high - low) / 2, result

    options = draw.accuracy(mean, sd, _FINEST, _BUDGETS)
    if "at" in arguments and "rtol" in options:
        options = {"atol": options["rtol"] * abs(mean)}
    return Problem(f"{text}; {sde.events}; {arguments}", solve, mean, options, 1e-8 * sd)


def _profile(draw, horizon):
    """Return the time that is judged, and the keyword that asks for it."""
    if draw.chance(0.75):
        return horizon, {}
    time = horizon * draw.one_of(0.5, draw.even(0.3, 0.95))
    return time, {"at": [time, horizon]}


def _scaled(asset, change, names):
    """Return the `set` that adds a term to the logarithm of the asset."""
    own = terms.named(asset.state)
    after = own + change if asset.style == "logarithm" else own * terms.exp(change)
    return {asset.state: after.written(asset.form, ["t", asset.state, *names])}


def _written(option, asset):
    return option.of(asset.price).written(asset.form, [asset.state])


def _named(function, *names):
    """Return a function of any arguments as one that shows their number, as a user's would."""
    if isinstance(function, str):
        return function
    inner = getattr(function, "function", function)
    shown = {1: lambda t, x, a: inner(t, x, a), 2: lambda t, x, a, b: inner(t, x, a, b)}[len(names)]
    return shown if inner is function else qm.blackbox(shown, function.vectorized)


def jumps(draw):
    """An option on an asset with lognormal jumps, at a rate that may vary in time."""
    asset = Asset.drawn(draw)
    expected, (time, at) = draw.in_logs(0.02, 30), _profile(draw, asset.horizon)
    level = expected / asset.horizon
    rate = any_curve(draw, level, asset.horizon) if draw.chance(0.3) else None
    size = draw.in_logs(0.3, 1.5) * asset.spread / math.sqrt(max(expected, 1))
    mean, sd = size * draw.even(-1, 0.5) / math.sqrt(max(expected, 1)), size
    ((name, function),) = _scaled(asset, terms.named("j"), ["j"]).items()
    event = qm.event(
        rate=level if rate is None else rate.f.written(asset.form, ["t", asset.state]),
        draw={"j": f"normal({mean!r}, {sd!r})"},
        set={name: _named(function, "j")},
    )
    hazard, counts = level * time if rate is None else rate.integral(0, time), np.arange(250)
    (centre, spread), chances = asset.move(0, time), stats.poisson.pmf(counts, hazard)
    centres, spreads = centre + counts * mean, np.sqrt(spread**2 + counts * sd**2)
    option = Option.drawn(draw, asset.spot * math.exp(chances @ centres), chances @ spreads)
    likely = chances > 1e-16
    found = option.moments(
        asset.spot,
        lambda x: normal_density(x[:, np.newaxis], centres, spreads) @ chances,
        (centres - REACH * spreads)[likely].min(),
        (centres + (REACH + 2 * spreads) * spreads)[likely].max(),
    )
    sde = asset.sde().with_events([event])
    return _problem(draw, f"{option} on {asset}", sde, _written(option, asset), found, **at)


def populations(draw):
    """A count with births and deaths at rates that depend on it, which may stop when full."""
    room, horizon, n = int(draw.in_logs(3, 40)), draw.in_logs(1e-3, 1e3), terms.named("n")
    pace, start = draw.in_logs(1, 20) / horizon, int(draw.rng.integers(1, room))
    up = pace * draw.one_of(1.0 * (n < room), (room - n) / room, 4 * n * (room - n) / room**2)
    down = pace * draw.in_logs(0.3, 2) * draw.one_of(1.0 * (n > 0), 2 * n / room)
    stops, form, (time, at) = draw.chance(0.4), terms.any_form(draw), _profile(draw, horizon)
    counts = np.arange(room + 1.0)
    generator = np.diag(up({"n": counts})[:-1], 1) + np.diag(down({"n": counts})[1:], -1)
    generator[-1] *= not stops
    chances = linalg.expm((generator - np.diag(generator.sum(axis=1))) * time)[start]
    median = min(float(np.searchsorted(np.cumsum(chances), 0.5)), room - 1)
    f = draw.one_of(n, n * n, n > median, terms.maximum(n - median, 0))
    events = [
        qm.event(rate=rate.written(form, ["t", "n"]), set={"n": (n + step).written(form, "tn")})
        for rate, step in ((up, 1), (down, -1))
    ]
    if stops:
        events.append(qm.event(when=draw.one_of(f"n >= {room}", f"n == {room}"), stop=True))
    sde = qm.SDE({"n": start}, horizon=horizon, events=events)
    found = moments(f({"n": counts}), chances)
    return _problem(draw, f"{f.text} from {start}", sde, f.written(form, ["n"]), found, **at)


def _recursion(draw):
    """Any piece of an autoregression whose inputs differ by date."""
    horizon, scale, form = draw.in_logs(0.01, 50), draw.in_logs(1e-3, 1e3), terms.any_form(draw)
    (dates, times), keep, x = any_dates(draw, horizon), draw.even(-0.9, 1), terms.named("x")
    inputs = scale * draw.rng.standard_normal(len(times))
    weights = keep ** np.arange(len(times))[::-1]
    law = stats.norm(weights @ inputs, scale * np.linalg.norm(weights))
    f, breaks = integrals.piece(draw, draw.one_of("smooth", "kinked", "discontinuous"), x, law)
    after = (keep * x + terms.named("u") + terms.named("e")).written(form, "txue")
    event = qm.event(
        dates=dates,
        data={"u": inputs},
        draw={"e": f"normal(0, {scale})"},
        set={"x": _named(after, "u", "e")},
    )
    points, chances = law_rule(law, breaks)
    sde = qm.SDE({"x": 0}, horizon=horizon, events=[event])
    return _problem(draw, f.text, sde, f.written(form, "x"), moments(f({"x": points}), chances))


def dated(draw):
    """A recursion, or an option on an asset that pays dividends in a window of its dates."""
    if draw.chance(0.4):
        return _recursion(draw)
    asset = Asset.drawn(draw, curved=draw.chance(0.3))
    (dates, times), (time, at) = any_dates(draw, asset.horizon), _profile(draw, asset.horizon)
    yields = asset.spread * draw.rng.uniform(0, 2 / len(times), len(times))
    first = times[int(draw.rng.integers(len(times)))]
    ((name, function),) = _scaled(asset, (0 - terms.named("d")) * (now >= first), ["d"]).items()
    event = qm.event(dates=dates, data={"d": yields}, set={name: _named(function, "d")})
    paid = yields @ ((np.array(times) >= first) & (np.array(times) <= time * (1 + 1e-12)))
    mean, sd = asset.move(0, time)
    option = Option.drawn(draw, asset.spot * math.exp(-paid), sd)
    found = option.lognormal_moments(asset.spot, mean - paid, sd)
    sde = asset.sde().with_events([event])
    return _problem(draw, f"{option} on {asset}", sde, _written(option, asset), found, **at)


def _knock_out(draw):
    asset = Asset.drawn(draw)
    low, high, option = levels(draw, asset)
    sides = [own for level, own in ((low, "<="), (high, ">=")) if level]
    stop, limits = draw.chance(0.5), [level for level in (low, high) if level]
    events = [
        qm.event(when=f"{asset.price.text} {side} {level!r}", set={"alive": 0}, stop=stop)
        for side, level in zip(sides, limits, strict=True)
    ]
    ends, drift = corridor(asset, low, high), asset.rate - asset.level**2 / 2
    found = option.moments(
        asset.spot, lambda x: surviving_density(x, *ends, drift, asset.level, asset.horizon), *ends
    )
    payoff = terms.named("alive") * option.of(asset.price)
    sde = asset.sde().with_events(events, states={"alive": 1})
    written = payoff.written(asset.form, [asset.state, "alive"])
    return _problem(draw, f"{option} on {asset}", sde, written, found)


def _brownian(draw):
    """Return a horizon, a start above a wall, the wall, a drift and a volatility."""
    horizon, scale = draw.in_logs(0.01, 50), draw.in_logs(1e-3, 1e3)
    wall = draw.one_of(0, draw.even(-3, 3) * scale)
    start = wall + scale * draw.in_logs(0.03, 1.5)
    return horizon, start, wall, draw.even(-1, 1) * scale / horizon, scale / math.sqrt(horizon)


def _first_passage(draw):
    """A rebate that is discounted from the time of a hit."""
    horizon, start, wall, drift, vol = _brownian(draw)
    (times, weights), rate = rule(0, horizon, [0], graded=25), draw.in_logs(0.1, 3) / horizon
    gap = start - wall
    density = gap / times * normal_density(gap, -drift * times, vol * np.sqrt(times))
    event = qm.event(when=f"x <= {wall!r}", set={"paid": f"exp(-{rate!r}*t)"}, stop=True)
    sde = qm.SDE({"x": start, "paid": 0}, {"x": drift}, {"x": vol}, horizon, events=[event])
    found = moments(np.exp(-rate * times), weights * density)
    return _problem(draw, f"from {start} at {drift}, {vol} to {horizon}", sde, "paid", found)


def _reflection(draw):
    """The chance that a reflected Brownian motion ends above a level, by Harrison's formula."""
    horizon, start, wall, drift, vol = _brownian(draw)
    sd, gap = vol * math.sqrt(horizon), start - wall
    height = draw.even(0.2, 1.5) * sd
    chance = special.ndtr((gap + drift * horizon - height) / sd) + math.exp(
        2 * drift * height / vol**2
    ) * special.ndtr(-(gap + drift * horizon + height) / sd)
    sde = qm.SDE(
        {"x": start}, drift, vol, horizon, events=[qm.event(when=f"x < {wall!r}", reflect=True)]
    )
    found = chance, math.sqrt(chance * (1 - chance))
    text = f"from {start} at {drift}, {vol} to {horizon}"
    return _problem(draw, text, sde, f"x > {wall + height!r}", found)


def _absorption(draw):
    """A put on a power of the state that zero absorbs, by Schroder's noncentral chi-squares."""
    horizon, spot, power = draw.in_logs(0.05, 20), draw.in_logs(1e-2, 1e3), draw.even(0, 0.8)
    vol, strike = draw.even(0.4, 1.5) / math.sqrt(horizon), spot * draw.even(0.3, 1.3)
    here, freedom = 1 / ((1 - power) * vol) ** 2 / horizon, 1 / (1 - power)
    there = here * (strike / spot) ** (2 - 2 * power)
    put = strike * stats.ncx2.sf(here, freedom, there) - spot * stats.ncx2.cdf(
        there, freedom + 2, here
    )
    sde = qm.model("cev", spot=spot, vol=vol * spot ** (1 - power), beta=power, horizon=horizon)
    scheme = draw.one_of({}, {"scheme": "euler"})
    found = put, math.sqrt(put * (strike - put))
    return _problem(
        draw, f"{dict(sde.parameters)}", sde, f"max({strike!r} - s, 0)", found, **scheme
    )


def walls(draw):
    return draw.one_of(_knock_out, _knock_out, _first_passage, _reflection, _absorption)(draw)


def tables(draw):
    """A table of the end of a Gaussian process, whose volatility is a table in time."""
    horizon, scale = draw.in_logs(0.01, 50), draw.in_logs(1e-3, 1e3)

    def drawn(knots, values):
        """Return a table of any kind, and the same function from SciPy."""
        kind = draw.one_of("linear", "previous", "cubic")
        inner = interpolate.interp1d(knots, values, kind)
        table = qm.table(knots, values, kind)
        return table, lambda x: inner(np.clip(x, knots[0], knots[-1]))

    count = int(draw.in_logs(4, 40))
    early = np.geomspace(1e-3, 1.2, count) if draw.chance(0.5) else np.linspace(0.1, 0.9, count)
    times = horizon * early
    vol, true_vol = drawn(
        times, scale / math.sqrt(horizon) * (1.5 + np.sin(draw.even(2, 9) * early**0.5))
    )
    points, weights = rule(0, horizon, times)
    law = stats.norm(0, math.sqrt(weights @ true_vol(points) ** 2))
    knots = law.std() * np.linspace(-draw.even(1, 4), draw.even(1, 4), int(draw.in_logs(4, 12)))
    payoff, true_payoff = drawn(knots, draw.rng.standard_normal(len(knots)).cumsum())
    points, chances = law_rule(law, knots)
    found, form = moments(true_payoff(points), chances), terms.any_form(draw)
    if form == "formula":
        sde = qm.SDE({"x": 0}, None, "vol(t)", horizon, parameters={"vol": vol, "f": payoff})
        return _problem(draw, f"{payoff} under {vol}", sde, "f(x)", found)
    wrap = functools.partial(qm.blackbox, vectorized=True) if form == "black box" else lambda f: f
    sde = qm.SDE({"x": 0}, None, lambda t, x: vol(t), horizon)
    return _problem(draw, f"{form} {payoff} under {vol}", sde, wrap(lambda x: payoff(x)), found)
