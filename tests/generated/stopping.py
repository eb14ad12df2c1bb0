"""Early exercise, against backward induction on a fine grid or a tree."""

import functools
import math

import numpy as np
from scipy.signal import fftconvolve

from .paths import Option
from .phrasing import Phrasing
from .problem import Problem
from .processes import Asset, any_dates, any_window
from .quadrature import REACH, black, normal_density
from .source import Source, qm
from .statement import rephrased

#: The trapezoid rule on so many nodes is then good to about 1e-6 of the spread, kinks and all.
_NODES = 20_001


def bermudan(draw):
    """A put or a call, which may be locked out until one of its dates."""
    asset = Asset.drawn(draw, curved=draw.chance(0.25))
    dates, times = any_dates(draw, asset.horizon, most=12)
    window, allowed = any_window(draw, times)
    option = Option.drawn(draw, asset.spot, 0.7 * asset.spread, kinds=("put", "put", "call"))
    rate = draw.even(0, 0.3 / asset.horizon)

    reach = REACH * asset.spread + abs(asset.rate) * asset.horizon
    grid, spacing = np.linspace(-reach, reach, _NODES, retstep=True)
    logs = math.log(asset.spot) + grid
    reward = option.of(asset.price)({"x": logs, "s": np.exp(logs)})
    value = np.zeros(_NODES)
    for start, end, may_stop in list(zip([0, *times], times, allowed, strict=False))[::-1]:
        kernel = spacing * normal_density(-grid, *asset.move(start, end))
        best = np.maximum(value, may_stop * reward)
        value = math.exp(-rate * (end - start)) * fftconvolve(best, kernel, "same")

    scale, payoff = asset.spot * asset.spread, window * option.of(asset.price)
    sde, reward, path = rephrased(draw, asset.statement(payoff)).written(Phrasing(draw))
    return Problem(
        functools.partial(
            qm.optimal_stopping, Source("sde"), reward, dates=dates, rate=rate, **path
        ),
        float(value[_NODES // 2]),
        {"atol": draw.in_logs(1e-3 * scale, 5e-2 * scale)},
        2e-6 * scale,
        {"sde": sde},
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
        functools.partial(qm.optimal_stopping, sde, payoff, dates="continuous", rate="r"),
        american_price(sign, strike, rate, dividend, vol, horizon),
        {"atol": spread * draw.in_logs(1e-4, 3e-3)},
        1e-5 * spread,
    )
