"""Derivatives by a model's parameters and a table's entries, and exercise at any time."""

import functools
import itertools
import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr
from scipy.stats import poisson

import quietmc as qm

from .problem import Problem
from .quadrature import rule
from .smoothing import heston_prices


def black(forward, strike, variance):
    """Return a call and a digital."""
    score = np.log(forward / strike) / np.sqrt(variance) - np.sqrt(variance) / 2
    return np.array([forward * ndtr(score + np.sqrt(variance)) - strike * ndtr(score), ndtr(score)])


def slope(mean_at, bump):
    return np.dot([1, -8, 8, -1], [mean_at(k * bump) for k in (-2, -1, 1, 2)]) / (12 * bump)


def _one_of_many(sde, payoff, wrt, place, **options):
    result = qm.sensitivities(sde, payoff, wrt, **options)
    return result.value[place], (result.interval[1][place] - result.interval[0][place]) / 2, result


def _heston(draw):
    v0, horizon = draw.in_logs(0.01, 0.3), draw.in_logs(0.1, 3)
    usual = {
        "v": v0,
        "kappa": draw.in_logs(0.5, 5),
        "theta": v0 * draw.in_logs(0.5, 2),
        "xi": draw.in_logs(0.1, 1),
        "rho": draw.even(-0.9, 0.2),
    }
    options = {"variance" if name == "v" else name: x for name, x in usual.items()}

    def prices(strike, v, **model):
        return heston_prices(strike, horizon, v, **model)

    return qm.model("heston", spot=1, horizon=horizon, **options), usual, prices, v0 * horizon


def _merton(draw):
    horizon = draw.in_logs(0.1, 3)
    usual = {
        "vol": draw.in_logs(0.05, 0.5),
        "intensity": draw.in_logs(0.1, 20) / horizon,
        "jump_mean": draw.even(-0.2, 0.1),
        "jump_sd": draw.in_logs(0.03, 0.2),
    }

    def prices(strike, vol, intensity, jump_mean, jump_sd):
        growth, counts, mean = jump_mean + jump_sd**2 / 2, np.arange(100), intensity * horizon
        forwards = np.exp(counts * growth - mean * np.expm1(growth))
        given = black(forwards, strike, vol**2 * horizon + counts * jump_sd**2)
        return given @ poisson.pmf(counts, mean)

    jumps = usual["intensity"] * (usual["jump_mean"] ** 2 + usual["jump_sd"] ** 2)
    variance = (usual["vol"] ** 2 + jumps) * horizon
    return qm.model("merton", spot=1, horizon=horizon, **usual), usual, prices, variance


def model_greeks(draw):
    """A call or a digital, by one or all of the parameters of Heston's model or of Merton's."""
    sde, usual, prices, variance = draw.one_of(_heston, _merton)(draw)
    strike, kind = math.exp(draw.even(-1.2, 1) * math.sqrt(variance)), draw.one_of(0, 0, 1)

    def by(name):
        bump = 1e-3 * (abs(usual[name]) + 0.01)
        return slope(lambda x: prices(strike, **usual | {name: usual[name] + x})[kind], bump)

    name = draw.one_of(*usual)
    wrt = draw.one_of([name], list(usual))
    payoff = [f"max(s - {strike!r}, 0)", f"s > {strike!r}"][kind]
    scale = max(max(abs(by(own)) for own in wrt), 0.05 * prices(strike, **usual)[kind])
    return Problem(
        f"by {name} of {wrt}, {payoff} to {sde.horizon}, with {usual}",
        functools.partial(_one_of_many, sde, payoff, wrt, wrt.index(name)),
        float(by(name)),
        {"atol": scale * draw.in_logs(0.005, 0.1)},
        1e-5 * scale,
    )


def buckets(draw):
    """A call or a digital, by the entries of a curve of volatilities."""
    horizon, kind = draw.in_logs(0.1, 10), draw.one_of("previous", "linear", "cubic")
    gaps = [draw.even(0.5, 1) for _ in range(draw.one_of(2, 4, 7, 20))]
    times = np.cumsum([0, *gaps]) / sum(gaps) * horizon * draw.even(0.7, 1.3)
    level = draw.in_logs(0.05, 0.8) / math.sqrt(horizon)
    vols = level * np.array([draw.even(0.8, 1.2) for _ in times])
    edges = np.union1d(times[times < horizon], [horizon])
    points, weights = np.hstack([rule(a, b, panels=1) for a, b in itertools.pairwise(edges)])
    spread = level * math.sqrt(horizon)
    strike, claim = math.exp(draw.even(-1.2, 1) * spread), draw.one_of(0, 0, 1)

    def price(place, shift):
        moved, inside = (
            vols + shift * (np.arange(len(vols)) == place),
            np.minimum(points, times[-1]),
        )
        curve = {
            "previous": moved[np.searchsorted(times, inside, "right") - 1],
            "linear": np.interp(inside, times, moved),
            "cubic": CubicSpline(times, moved)(inside),
        }[kind]
        return black(1, strike, weights @ curve**2)[claim]

    truths = [slope(functools.partial(price, k), 1e-3 * level) for k in range(len(times))]
    place = draw.one_of(*range(len(times)))
    payoff = [f"max(s - {strike!r}, 0)", f"s > {strike!r}"][claim]
    sde = qm.SDE(
        {"s": 1}, "0", "vol(t)*s", horizon, parameters={"vol": qm.table(times, vols, kind)}
    )
    scale = max(*np.abs(truths), 0.1 * price(0, 0) / level / len(times))
    return Problem(
        f"by entry {place} of a {kind} table of {len(times)}, {payoff} to {horizon} at {level}",
        functools.partial(_one_of_many, sde, payoff, "vol", place),
        float(truths[place]),
        {"atol": scale * draw.in_logs(0.005, 0.1)},
        1e-6 * scale,
    )


def american_price(sign, strike, rate, dividend, vol, horizon, steps=2000):
    """A call, or with the sign -1 a put, on a spot of 1: two trees, closed by Black's formula."""

    def on_tree(count):
        dt = horizon / count
        up, growth = math.exp(vol * math.sqrt(dt)), math.exp((rate - dividend) * dt)
        chance, discount = (growth - 1 / up) / (up - 1 / up), math.exp(-rate * dt)
        spots = up ** np.arange(1 - count, count, 2.0)
        held = black(spots * growth, strike, vol**2 * dt)[0] - (sign < 0) * (
            spots * growth - strike
        )
        values = np.maximum(discount * held, sign * (spots - strike))
        for _ in range(count - 1):
            spots = spots[:-1] * up
            held = chance * values[1:] + (1 - chance) * values[:-1]
            values = np.maximum(discount * held, sign * (spots - strike))
        return float(values[0])

    return 2 * on_tree(2 * steps) - on_tree(steps)


def american(draw):
    """A put or a call that may be exercised at any time."""
    horizon, sign = draw.in_logs(0.1, 5), draw.one_of(-1, -1, 1)
    vol, rate, dividend = (
        draw.in_logs(0.1, 0.6),
        draw.even(0, 0.1),
        draw.one_of(0, draw.even(0, 0.1)),
    )
    spread = vol * math.sqrt(horizon)
    strike = math.exp(draw.even(-1, 1) * spread)
    sde = qm.model("black-scholes", spot=1, vol=vol, rate=rate, dividend=dividend, horizon=horizon)
    payoff = f"max({sign}*(s - {strike!r}), 0)"
    return Problem(
        f"{payoff} to {horizon} at {vol}, with the rate {rate} and the dividend {dividend}",
        functools.partial(qm.optimal_stopping, sde, payoff, dates="continuous", rate="r"),
        american_price(sign, strike, rate, dividend, vol, horizon),
        {"atol": spread * draw.in_logs(1e-4, 3e-3)},
        1e-5 * spread,
    )
