"""The models of Heston, Bates and Merton, by inverting their characteristic functions."""

import functools
import math

import numpy as np

from . import terms
from .quadrature import rule
from .questions import Solvable, Truth
from .statement import Ready, Statement
from .terms import named

_VARIANCE = ("kappa", "theta", "xi", "rho")
_JUMPS = ("intensity", "jump_mean", "jump_sd")


def _frequencies(variance):
    shares, weights = rule(0, 1, panels=1500)
    scale = 2 / math.sqrt(variance)
    return scale * shares / (1 - shares), scale * weights / (1 - shares) ** 2


def heston_exponent(u, horizon, v0, kappa, theta, xi, rho):
    """Return the logarithm of the mean of the price to the power 1/2 + iu, for rising u."""
    beta = kappa - rho * xi * (0.5 + 1j * u)
    root = np.sqrt(beta**2 + xi**2 * (u**2 + 0.25))
    ratio, decay = (beta - root) / (beta + root), np.exp(-root * horizon)
    turned = np.log((1 - ratio * decay) / (1 - ratio))
    level = (beta - root) * horizon - 2 * (turned.real + 1j * np.unwrap(turned.imag))
    slope = (beta - root) * (1 - decay) / (1 - ratio * decay)
    return (kappa * theta * level + v0 * slope) / xi**2


def _jump_exponent(u, horizon, intensity, jump_mean, jump_sd):
    def growth(power):
        return np.expm1(power * jump_mean + (power * jump_sd) ** 2 / 2)

    return intensity * horizon * (growth(0.5 + 1j * u) - (0.5 + 1j * u) * growth(1))


def _inverted(strike, u, weights, exponent):
    """Return a call and a digital on a forward of 1, by Lewis's integral."""
    waves = (
        np.exp(exponent - 1j * u * math.log(strike)) * math.sqrt(strike) / (math.pi * (u**2 + 0.25))
    )
    return 1 - weights @ waves.real, weights @ (waves * (0.5 - 1j * u)).real / strike


def heston_prices(strike, horizon, v0, kappa, theta, xi, rho):
    """Return a call and a digital on a forward of 1."""
    u, weights = _frequencies(min(v0, theta) * horizon)
    return _inverted(strike, u, weights, heston_exponent(u, horizon, v0, kappa, theta, xi, rho))


def _truth(kind, strike, variance, statement):
    horizon, given, (u, weights) = statement.horizon, statement.parameters, _frequencies(variance)
    if "v" in statement.x0:
        exponent = heston_exponent(u, horizon, statement.x0["v"], *map(given.get, _VARIANCE))
    else:
        exponent = -(given["vol"] ** 2) * horizon * (u**2 + 0.25) / 2
    if "intensity" in given:
        exponent = exponent + _jump_exponent(u, horizon, *map(given.get, _JUMPS))
    is_log = "x" in statement.x0
    spot = math.exp(statement.x0["x"]) if is_log else statement.x0["s"]
    forward = spot * math.exp(given["r"] * horizon)
    call, digital = _inverted(strike / forward, u, weights, exponent)
    typical = forward * min(math.sqrt(variance), 1) / 2
    mean, sd, price, paid = {
        "call": (forward * call, typical, 2 * strike, strike),
        "put": (forward * (call - 1) + strike, typical, strike / 2, strike / 2),
        "digital": (digital, 0.4, 2 * strike, 1),
    }[kind]
    # What the statement pays at one price shows any discount.
    discount = statement.value(statement.payoff, s=price, x=math.log(price)) / paid
    return Truth(float(discount * mean), float(abs(discount) * sd), 1e-6 * sd)


def _by_hand(statement, *, is_log):
    """Return a statement on a ready model with its equations written out."""
    given, (r, v, s, x) = statement.parameters, map(named, "rvsx")
    kappa, theta, xi, intensity, mean, sd = map(named, [*_VARIANCE[:3], *_JUMPS])
    name, vol = "x" if is_log else "s", terms.sqrt(v) if "v" in statement.x0 else named("vol")
    growth, events = r, ()
    if "intensity" in given:
        growth -= intensity * (terms.exp(mean + sd**2 / 2) - 1)
        size = mean + sd * named("z")
        after = x + size if is_log else s * terms.exp(size)
        events = ({"rate": intensity, "draw": {"z": "normal(0, 1)"}, "set": {name: after}},)
    variance = v if "v" in statement.x0 else vol**2
    x0 = {name: math.log(statement.x0["s"]) if is_log else statement.x0["s"]}
    drift = {name: growth - variance / 2 if is_log else growth * s}
    statement, diffusion = (
        statement.changed(ready=None, events=events),
        {name: vol * (1 if is_log else s)},
    )
    if is_log:
        statement = statement.changed(payoff=statement.payoff.given({"s": terms.exp(x)}))
    if "v" not in statement.x0:
        return statement.changed(x0=x0, drift=drift, diffusion=diffusion)
    return statement.changed(
        x0=x0 | {"v": statement.x0["v"]},
        drift=drift | {"v": kappa * (theta - v)},
        diffusion=diffusion | {"v": xi * terms.sqrt(v)},
        correlation="rho",
        bounds={"v": (0, None)},
    )


def option(draw):
    """An option under a variance that may linger at zero or rise with the price, or with jumps."""
    name, horizon = (
        draw.one_of("heston", "heston", "heston", "merton", "bates"),
        draw.in_logs(0.01, 10),
    )
    v0, spot, rate = draw.in_logs(0.01, 0.3), draw.one_of(100.0, 1.0), draw.even(0, 0.08)
    x0, given = {"s": spot}, {"vol": draw.in_logs(0.05, 0.5)}
    if name != "merton":
        x0["v"], given = (
            v0,
            {
                "kappa": draw.in_logs(0.3, 8),
                "theta": draw.in_logs(v0 / 2, 2 * v0),
                "xi": draw.in_logs(0.1, 1.2),
                "rho": draw.one_of(draw.even(-0.95, 0.9), draw.even(-0.95, -0.5)),
            },
        )
    variance = given.get("vol", math.sqrt(v0)) ** 2 * horizon
    if name != "heston":
        given["intensity"] = draw.in_logs(0.1 / horizon, min(20 / horizon, 200))
        given |= {"jump_mean": draw.even(-0.2, 0.1), "jump_sd": draw.in_logs(0.03, 0.2)}
    spread, s = min(math.sqrt(variance), 1), named("s")
    strike = draw.even(*(spot * math.exp(rate * horizon + k * spread) for k in (-1.5, 1.2)))
    kind = draw.one_of("call", "put", "digital")
    payoff = {"call": terms.maximum(s - strike, 0), "put": terms.maximum(strike - s, 0)}
    options = {"spot": spot, "rate": rate, **given} | ({"variance": v0} if "v" in x0 else {})
    statement = Statement(
        x0,
        horizon,
        payoff.get(kind, s > strike),
        parameters={"r": rate, **given},
        ready=Ready(name, options, (*x0, "r", *given)),
    )
    if draw.chance(0.5):
        statement = _by_hand(statement, is_log=draw.chance(0.5))
    units = {key: abs(value) + 0.01 for key, value in given.items()} | {"rho": 1, "v": v0}
    units |= {"s": spot * spread, "x": spread, "r": spread / horizon}
    return Solvable(
        statement,
        functools.partial(_truth, kind, strike, variance / 2),
        {key: unit for key, unit in units.items() if key in statement.x0 | statement.parameters},
        10 * given.get("kappa", 0) * horizon + given.get("intensity", 0) * horizon,
    )
