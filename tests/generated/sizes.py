"""Problems of any size, up to 100 states or inputs and 1,000 outputs. One output is checked."""

import functools
import math

import numpy as np
from scipy import linalg, stats

from .problem import Problem, entry
from .source import Source, qm

_MOST_STATES, _MOST_OUTPUTS = 100, 1000


def _sizes(draw):
    return round(draw.in_logs(1, _MOST_STATES)), round(draw.in_logs(1, _MOST_OUTPUTS))


def _on_normal(draw, x, mean, sd, count):
    """Return some functions of a normal x, the place of one, and that one's mean."""
    levels = (mean + sd * np.linspace(-1.5, 1.5, count + 2)[1:-1]).round(6).tolist()
    kind, place = draw.one_of("call", "digital", "wave"), int(draw.even(0, 0.9) * count)
    d = (mean - levels[place]) / sd
    text, truth, spread = {
        "call": ("max({x} - {k}, 0)", sd * (d * stats.norm.cdf(d) + stats.norm.pdf(d)), sd),
        "digital": ("{x} > {k}", stats.norm.cdf(d), 0.5),
        "wave": (f"cos(({{x}} - {{k}})/{sd!r})", math.cos(d) * math.exp(-0.5), 0.5),
    }[kind]
    functions = [text.format(x=x, k=f"({level!r})") for level in levels]
    return functions, place, truth, {"atol": float(f"{draw.in_logs(2e-3, 0.1) * spread:.2g}")}


def assets(draw):
    """Correlated states that are each a curve of a Brownian motion, and payoffs on their mean."""
    (count, outputs), vol, rho = _sizes(draw), draw.even(0.1, 0.5), draw.even(0, 0.8)
    names = [f"s{k}" for k in range(count)]
    start, drift, diffusion, inverse = draw.one_of(
        (1, f"{vol**2 / 2!r}*{{s}}", f"{vol!r}*{{s}}", "log({s})"),
        (0, f"{vol**2 / 2!r}*{{s}}", f"{vol!r}*sqrt(1 + {{s}}^2)", "asinh({s})"),
    )
    coefficients = ([text.format(s=s) for s in names] for text in (drift, diffusion))
    tied = {"correlation": rho} if count > 1 else {}
    sde = qm.SDE(dict.fromkeys(names, start), *coefficients, 1, **tied)
    index = f"({' + '.join(inverse.format(s=s) for s in names)})/{count}"
    sd = vol * math.sqrt(rho + (1 - rho) / count)
    payoffs, place, truth, options = _on_normal(draw, index, 0.0, sd, outputs)
    call = functools.partial(qm.expect, Source("sde"), payoffs)
    return Problem(call, truth, options, 1e-12, {"sde": sde}, entry(place))


def chain(draw):
    """A ring of linear states, each pulled toward the one before, and functions of the first."""
    (count, outputs), pull = _sizes(draw), draw.in_logs(0.2, 5)
    names, horizon = [f"x{k}" for k in range(count)], draw.in_logs(0.3, 3)
    drift = [f"{pull!r}*({names[k - 1]} - 1.5*{x})" for k, x in enumerate(names)]
    matrix = pull * (np.roll(np.eye(count), 1, axis=0) - 1.5 * np.eye(count))
    flow, limit = linalg.expm(matrix * horizon), linalg.solve_lyapunov(matrix, -np.eye(count))
    sd = math.sqrt((limit - flow @ limit @ flow.T)[0, 0])
    payoffs, place, truth, options = _on_normal(draw, "x0", float(flow[0].sum()), sd, outputs)
    sde = qm.SDE(dict.fromkeys(names, 1), drift, [1] * count, horizon)
    call = functools.partial(qm.expect, Source("sde"), payoffs)
    return Problem(call, truth, options, 1e-12, {"sde": sde}, entry(place))


def inputs(draw):
    """Functions of the sum of many inputs, which are normal or else are made so."""
    count, outputs = _sizes(draw)
    law, total = draw.one_of(("normal(0, 1)", "sum(x)"), ("lognormal(0, 1)", "sum(log(x))"))
    functions, place, truth, options = _on_normal(draw, total, 0.0, math.sqrt(count), outputs)
    options["atol"] *= draw.one_of(1, 0.1)
    call = functools.partial(qm.integrate, functions, qm.iid(law, count))
    return Problem(call, truth, options, 1e-12, interval=entry(place))
