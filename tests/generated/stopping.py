"""Bermudan options, against backward induction on a fine grid."""

import functools
import math

import numpy as np
from scipy.signal import fftconvolve

import quietmc as qm

from .paths import Option
from .problem import Problem
from .processes import Asset, any_dates, any_window
from .quadrature import REACH, normal_density

#: The trapezoid rule on so many nodes is then good to about 1e-6 of the spread, kinks and all.
_NODES = 20_001


def bermudan(draw):
    """A put or a call, which may be locked out until one of its dates."""
    asset = Asset.drawn(draw, curved=draw.chance(0.25))
    dates, times = any_dates(draw, asset.horizon, most=12)
    window, allowed = any_window(draw, times, asset.form)
    option = Option.drawn(draw, asset.spot, 0.7 * asset.spread, kinds=("put", "put", "call"))
    rate = draw.even(0.01, 0.3) / asset.horizon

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
    return Problem(
        f"{payoff.text} on {dates}, at the rate {rate}, on {asset}",
        functools.partial(
            qm.optimal_stopping, asset.sde(), asset.running(payoff), dates=dates, rate=rate
        ),
        float(value[_NODES // 2]),
        {"atol": scale * draw.in_logs(1e-3, 2e-2)},
        2e-6 * scale,
    )
