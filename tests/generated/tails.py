"""Rare events with several modes, and quantiles and shortfalls, each with an exact answer."""

import functools
import math

import numpy as np
from scipy import integrate, stats

from .problem import Problem
from .source import Source, qm


def modes(draw):
    """A union of two to six half-spaces at right angles, each with its own slope and bend."""
    count, rng = draw.count(2, 6), np.random.default_rng(draw.count(0, 9999))
    inputs = draw.one_of(3, 6, 10, 20)
    axes = draw.one_of(np.eye(inputs), stats.ortho_group.rvs(inputs, random_state=rng))
    # A direction may serve twice, once to each side.
    slots = rng.permutation(2 * min(inputs, count))[:count]
    normals = axes[slots // 2] * np.where(slots % 2, -1, 1)[:, np.newaxis]
    chances = draw.in_logs(1e-10, 1e-3) * rng.dirichlet(np.full(count, 2.0))
    distances, slopes = stats.norm.isf(chances), np.exp(rng.uniform(-2, 2, count))
    bends = rng.uniform(-0.3, 0.3, count)
    truth = -math.expm1(np.log1p(-np.bincount(slots // 2, chances)).sum())
    margin = (
        "lambda x: (slopes * np.expm1(bends * (distances - x @ normals.T)) / bends).min(axis=1)"
    )
    g, laws = qm.blackbox(Source(margin), vectorized=True), qm.iid("normal(0, 1)", inputs)
    arrays = {"slopes": slopes, "bends": bends, "distances": distances, "normals": normals}
    setup = {name: Source("np.array")(array) for name, array in arrays.items()}
    return Problem(
        functools.partial(qm.probability, g, laws, below=0), truth, {"rtol": 0.1}, 0, setup
    )


def quantiles(draw):
    """A quantile or a shortfall of a sum of gamma variables, or of the least of some others."""
    level = draw.one_of(
        draw.even(0.05, 0.95), 1 - draw.in_logs(1e-6, 0.05), draw.in_logs(1e-5, 0.05)
    )
    count, scale = draw.one_of(1, 2, 5), draw.in_logs(1e-3, 1e3)
    if draw.chance(0.5):
        shape = draw.in_logs(0.5, 5)
        text, given, law = (
            "sum(x)",
            f"gamma({shape}, {scale})",
            stats.gamma(count * shape, scale=scale),
        )
    else:
        shape = draw.in_logs(0.7, 4)
        text, given = "min(x)", f"weibull({shape}, {scale})"
        law = stats.weibull_min(shape, scale=scale * count ** (-1 / shape))
    box = qm.blackbox(Source(f"lambda x: x.{text[:3]}(axis=1)"), vectorized=True)
    f = draw.one_of(text, text, box)
    truth, solve = law.ppf(level), functools.partial(qm.quantile, f, qm.iid(given, count), level)
    if draw.chance(0.4):
        tail, ends = ("upper", {"lb": truth}) if level > 0.5 else ("lower", {"ub": truth})
        unit = truth * min(level, 1 - level)
        truth = law.expect(lambda x: x / unit, **ends, **_to_the_end(law, ends)) * truth
        solve = functools.partial(qm.shortfall, f, qm.iid(given, count), level, tail=tail)
    options = draw.one_of(
        {"rtol": draw.in_logs(3e-3, 0.05)}, {"budget": int(draw.in_logs(4000, 10**5))}
    )
    return Problem(
        solve,
        truth,
        options,
        1e-6 * truth,
    )


def path_tails(draw):
    """A tail of a Brownian motion that a barrier knocks out, or that a rare jump throws far."""
    horizon = draw.in_logs(0.004, 10)
    sd = draw.in_logs(0.1, 10) * math.sqrt(horizon)
    noise = sd / math.sqrt(horizon)
    if draw.chance(0.4):
        jumps, depth = draw.in_logs(1e-6, 1e-2), draw.even(2, 5)
        crash = qm.event(rate=jumps / horizon, set={"x": f"x - {100 * sd!r}"})
        sde = qm.SDE({"x": 0}, 0, noise, horizon=horizon, events=[crash])
        solve = functools.partial(qm.probability, "x", sde, below=-depth * sd)
        return Problem(solve, 1 - math.exp(-jumps) * stats.norm.cdf(depth), {"rtol": 0.05})
    depth, height = draw.even(0.2, 2), draw.even(0.1, 3)

    def beyond(score):
        """By the reflection principle."""
        return stats.norm.sf(score) - stats.norm.sf(score + 2 * depth)

    path = {"alive": qm.functional("barrier", of="x", low=-depth * sd)}
    stated = "alive*max(x, 0)", qm.SDE({"x": 0}, 0, noise, horizon=horizon)
    chance = beyond(height)
    solve, truth = draw.one_of(
        (functools.partial(qm.probability, *stated, above=height * sd, path=path), chance),
        (functools.partial(qm.quantile, *stated, 1 - chance, path=path), height * sd),
        (
            functools.partial(qm.shortfall, *stated, 1 - chance, path=path),
            sd * (height + integrate.quad(beyond, height, 12)[0] / chance),
        ),
    )
    return Problem(solve, truth, {"rtol": draw.in_logs(0.01, 0.1)})


def _to_the_end(law, ends):
    """Give quadrature a finite upper end, as it can miss the start of an endless range."""
    return {} if "ub" in ends else {"ub": law.isf(1e-18)}
