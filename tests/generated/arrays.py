"""Vector states and books of payoffs. One output is checked."""

import functools
import math

import numpy as np
from scipy import linalg, stats

from .problem import Problem, entry
from .source import Source, qm


def _coupling(draw, count):
    """Return a stable matrix, and two spellings of its product with u."""
    pull, eye = draw.in_logs(0.2, 10), np.eye(count)
    rng = np.random.default_rng(draw.count(0, 99))
    dense = (pull * (rng.normal(size=(count, count)) / (2 * count**0.5) - eye)).round(4)
    ring = np.roll(eye, 1, axis=0)
    return draw.one_of(
        (dense, "A @ u", "u @ A.T"),
        (pull * (ring - 1.5 * eye), f"{pull}*(roll(u, 1) - 1.5*u)", "u @ A.T"),
        (
            pull * (ring + ring.T - 2.5 * eye),
            "A @ u",
            f"{pull}*(np.roll(u, 1, axis=1) + np.roll(u, -1, axis=1) - 2.5*u)",
        ),
        (
            pull * (1 / count - 2 * eye),
            f"{pull}*(mean(u) - 2*u)",
            f"{pull}*(u.mean(axis=1, keepdims=True) - 2*u)",
        ),
        (
            pull * (np.tri(count) / count - 2 * eye),
            f"{pull}*(cumsum(u)/{count} - 2*u)",
            f"{pull}*(np.cumsum(u, axis=1)/{count} - 2*u)",
        ),
    )


def field(draw):
    """A linear vector state under noise of any rank, and means or derivatives of its functions."""
    count, horizon = round(draw.in_logs(2, 60)), draw.in_logs(0.1, 3)
    matrix, formula, code = _coupling(draw, count)
    start, vols = np.linspace(-1, 2, count).round(3), np.linspace(0.5, 1, count).round(3)
    angles = np.linspace(0, 1, count)
    correlation = draw.one_of(
        np.eye(count), np.cos(angles - angles[:, None]), np.exp(-np.abs(angles - angles[:, None]))
    )
    flow = linalg.expm(matrix * horizon)
    limit = linalg.solve_lyapunov(matrix, -vols * correlation * vols[:, None])
    means, covariance = flow @ start, limit - flow @ limit @ flow.T
    drift = Source(f"lambda t, u, A: {code}") if draw.chance(0.4) else formula
    keywords = {"correlation": correlation, "parameters": {"A": matrix, "vol": vols}}
    sde = qm.SDE({"u": start}, {"u": drift}, {"u": "vol"}, horizon, **keywords)

    place, eye = draw.count(0, count - 2), np.eye(count)
    of, weights, at = draw.one_of(
        ("u", eye[place], place),
        ("diff(u)", eye[place + 1] - eye[place], place),
        ("cumsum(u)", np.tri(count)[place], place),
        ("mean(u[1:])", (1 - eye[0]) / (count - 1), 0),
    )
    mean, sd = weights @ means, math.sqrt(weights @ covariance @ weights)
    beyond, density = stats.norm.cdf(mean / sd), stats.norm.pdf(mean / sd)
    payoff, truth, slope, spread = draw.one_of(
        (f"{of}^2", mean**2 + sd**2, 2 * mean, sd * (sd + abs(mean))),
        (f"max({of}, 0)", mean * beyond + sd * density, beyond, sd),
    )
    call = functools.partial(qm.expect, Source("sde"), payoff)
    if of.startswith("mean") and draw.chance(0.7):
        call = functools.partial(qm.sensitivities, Source("sde"), payoff, "u")
        slopes = weights @ flow
        truth, spread, at = slope * slopes[place], np.abs(slopes).max() * spread / sd, place
    options = {"atol": float(f"{draw.in_logs(0.02, 0.2) * spread:.2g}")}
    return Problem(call, truth, options, 1e-12, {"sde": sde}, entry(at))


def _call(spot, strike, vol, time, rate):
    spread = vol * math.sqrt(time)
    score = (math.log(spot / strike) + rate * time) / spread + spread / 2
    discounted = strike * math.exp(-rate * time)
    return spot * stats.norm.cdf(score) - discounted * stats.norm.cdf(score - spread)


def book(draw):
    """Calls, digitals and knock-outs on some assets, each row with its own date and size."""
    assets, rows = draw.count(1, 4), round(draw.in_logs(2, 150))
    rate, reach = draw.even(0, 0.08), draw.one_of(0.1, 0.3, 0.6)
    rng = np.random.default_rng(draw.count(0, 999))
    vols = rng.uniform(0.1, 0.4, assets).round(2)
    data = {
        "i": rng.integers(0, assets, rows),
        "k": (100 * np.exp(rng.uniform(-reach, reach, rows))).round(),
        "due": rng.integers(1, draw.one_of(2, 5, 25), rows) / 12,
        "n": 10.0 ** rng.integers(0, draw.one_of(1, 3), rows),
    }
    data["b"] = np.minimum(data["k"], 100) // 10 * 10 - 10
    alive = {"alive": {"name": "barrier", "of": "s[i]", "low": "b"}}
    stated = functools.partial(qm.payoff, data=data, at="due")
    parts = {
        "calls": stated("n*exp(-r*t)*max(s[i] - k, 0)"),
        "digitals": stated("10*n*(s[i] > k)"),
        "knock-outs": stated("n*alive*exp(-r*t)*max(s[i] - k, 0)", path=alive),
    }
    names = draw.shuffled(parts)[: draw.count(1, 3)]
    # The farthest strike is the one that is most likely to be missed.
    farthest = int(np.argmax(np.log(data["k"] / 100) / (vols[data["i"]] * data["due"] ** 0.5)))
    row = draw.one_of(farthest, draw.count(0, rows - 1))
    i, strike, due, size, barrier = (column[row] for column in data.values())
    call = functools.partial(_call, strike=strike, vol=vols[i], time=due, rate=rate)
    score = (math.log(100 / strike) + (rate - vols[i] ** 2 / 2) * due) / (vols[i] * due**0.5)
    mirrored = (barrier / 100) ** (2 * rate / vols[i] ** 2 - 1) * call(barrier**2 / 100)
    truths = {
        "calls": call(100),
        "digitals": 10 * stats.norm.cdf(score),
        "knock-outs": call(100) - mirrored,
    }
    keywords = {"parameters": {"r": rate, "vol": vols}}
    keywords |= {"correlation": draw.even(0, 0.8)} if assets > 1 else {}
    sde = qm.SDE({"s": [100] * assets}, {"s": "r*s"}, {"s": "vol*s"}, 2, **keywords)
    solve = functools.partial(qm.expect, Source("sde"), {name: parts[name] for name in names})
    options = {"atol": float(f"{draw.in_logs(0.03, 0.5) * data['n'].max():.2g}")}
    interval = f"np.reshape(result[{names[0]!r}].interval, (2, -1))[:, {row}]"
    return Problem(solve, size * truths[names[0]], options, 1e-12, {"sde": sde}, interval)
