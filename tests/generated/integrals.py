"""Integrands made of pieces in one variable, whose means are sums and products of quadratures."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from . import terms
from .phrasing import Phrasing
from .problem import Problem, accuracy
from .quadrature import law_rule, moments
from .source import evaluated, qm
from .source import stats as scipy_law


def any_law(draw, *, discrete=True):
    """Return a law as quietmc is given it, and as SciPy has it."""
    scale, shape, other = draw.in_logs(1e-4, 1e4), draw.in_logs(0.3, 30), draw.in_logs(0.3, 30)
    start = draw.one_of(0.0, draw.even(-3, 3), draw.even(-1000, 1000)) * scale
    log_sd, count = draw.in_logs(0.05, 1), draw.in_logs(0.3, 300)
    named = [
        (f"uniform({start}, {start + scale})", stats.uniform(start, scale)),
        (f"normal({start}, {scale})", stats.norm(start, scale)),
        (f"normal({start}, {scale})", stats.norm(start, scale)),
        (f"arcsine({start}, {start + scale})", stats.arcsine(start, scale)),
        (f"lognormal({math.log(scale)}, {log_sd})", stats.lognorm(log_sd, scale=scale)),
        (f"exponential({scale})", stats.expon(scale=1 / scale)),
        (f"gamma({shape}, {scale})", stats.gamma(shape, scale=scale)),
        (f"beta({shape}, {other})", stats.beta(shape, other)),
    ]
    if discrete:
        named.append((f"poisson({count})", stats.poisson(count)))
    foreign = draw.one_of(
        scipy_law.weibull_min(1 + shape / 4, scale=scale),
        scipy_law.gumbel_r(start, scale),
        scipy_law.logistic(start, scale),
        scipy_law.laplace(start, scale),
        scipy_law.t(5 + shape, start, scale),
    )
    return draw.one_of(*named, (foreign, evaluated(foreign)))


def smooth_shape(draw, u):
    pace = draw.in_logs(0.2, 3)
    return draw.one_of(
        terms.sin(pace * u + draw.even(0, 6)),
        terms.exp(-pace * (u - draw.even(-1, 1)) ** 2),
        1 / (1 + pace * u**2),
        terms.tanh(pace * u + draw.even(-1, 1)),
        terms.log1p(pace * u**2),
        u,
        u * (u + draw.even(-2, 2)),
    )


def piece(draw, kind, x, law):
    """Return a function of the term x, which follows the law, and where it is rough."""
    u = (x - float(law.mean())) / float(law.std())
    base = smooth_shape(draw, u)
    if kind == "smooth":
        return base, [law.mean()]
    rank = draw.in_logs(3e-4, 0.02) if kind == "tail" else draw.even(0.05, 0.95)
    side = draw.one_of(1, -1)
    level = float(law.isf(rank) if side > 0 else law.ppf(rank))
    level -= 0.5 * side * hasattr(law, "pmf")
    gap = side * (x - level) / float(law.std())
    kinks = [terms.maximum(gap, 0), terms.absolute(gap), terms.sqrt(terms.absolute(gap))]
    jumps = [gap > 0, terms.where(gap > 0, base, draw.even(-1, 1)), (gap > 0) * (gap < 0.7)]
    shapes = {
        "kinked": [*kinks, terms.minimum(gap, 0) * base, base + kinks[0]],
        "discontinuous": [*jumps, base + draw.in_logs(0.03, 3) * jumps[0]],
        "tail": [
            own + draw.in_logs(1, 30) * rare for own in (u, base) for rare in (kinks[0], jumps[0])
        ],
    }
    return draw.one_of(*shapes[kind]), [law.mean(), level, level + 0.7 * side * law.std()]


class Integrand(NamedTuple):
    f: terms.Term
    #: By name, each law as quietmc is given it and as SciPy has it.
    laws: dict
    mean: float
    sd: float

    @property
    def inputs(self):
        return {name: given for name, (given, _) in self.laws.items()}


def separable(draw, kind, sizes=(1, 1, 2, 2, 3, 4, 6, 9)):
    """Return a sum of products of pieces, each in an input of its own, the first of a kind."""
    laws, products = {}, []
    for number in range(draw.one_of(*sizes)):
        name, own = f"x{number}", kind if not number or draw.chance(0.3) else "smooth"
        _, law = laws[name] = any_law(draw)
        f, breaks = piece(draw, own, terms.named(name), law)
        points, chances = law_rule(law, breaks)
        mean, sd = moments(f({name: points}), chances)
        # The spread of a piece that is constant is round-off, which must not be scaled up.
        weight = draw.in_logs(0.1, 1) / (sd if sd > 1e-12 * abs(mean) else 1)
        f, mean, sd = 1 + weight * (f - mean) + 0.3, 1.3, weight * sd
        if not products or draw.chance(0.5):
            products.append([])
        products[-1].append((f, mean, mean**2 + sd**2))
    sums = [
        [math.prod(own[1:], start=own[0]) for own in zip(*row, strict=True)] for row in products
    ]
    f, mean = (sum(own[k] for own in sums) for k in (0, 1))
    sd = math.sqrt(sum(square - own**2 for _, own, square in sums))
    if draw.chance(0.15):
        laws["unread"] = any_law(draw)
    return rescaled(draw, Integrand(f, dict(draw.shuffled(laws.items())), mean, sd))


def rescaled(draw, integrand):
    scale = draw.one_of(1, -1) * draw.one_of(1, draw.in_logs(1e-8, 1e8))
    shift = draw.one_of(0, -draw.even(0.9, 1.1) * integrand.mean, draw.even(-1e4, 1e4))
    return integrand._replace(
        f=scale * (integrand.f + shift),
        mean=scale * (integrand.mean + shift),
        sd=abs(scale) * integrand.sd,
    )


def _integral(draw, integrand):
    phrasing, (f, _, mean, sd), inputs = Phrasing(draw), integrand, integrand.inputs
    # A kink beyond every level of a discrete law leaves a constant.
    options = accuracy(draw, mean, sd or abs(mean) or 1, 1e-4, (512, 2**17))
    if phrasing.form == "black box" and options.get("budget", np.inf) < 4096:
        phrasing.form = "black box of one point"
    return Problem(
        functools.partial(qm.integrate, phrasing.function(f, inputs), inputs),
        mean,
        options,
        1e-10 * sd + 1e-14 * abs(mean),
    )


def smooth(draw):
    return _integral(draw, separable(draw, "smooth"))


def kinked(draw):
    return _integral(draw, separable(draw, "kinked"))


def discontinuous(draw):
    return _integral(draw, separable(draw, "discontinuous"))


def tail(draw):
    """A function that is plain but for a kink or a jump that few points reach."""
    return _integral(draw, separable(draw, "tail", sizes=(1, 1, 2, 3)))


def ridge(draw):
    """A piece of a sum of normals, of the logarithms of lognormals, or of gammas."""
    names = [f"x{number}" for number in range(draw.one_of(2, 3, 5, 8, 16))]
    sizes, scale = [draw.in_logs(0.2, 1.5) for _ in names], draw.in_logs(1e-3, 1e3)
    kind, entries = draw.one_of("normal", "lognormal", "gamma"), list(map(terms.named, names))
    if kind == "gamma":
        given, law = (
            [f"gamma({size}, {scale})" for size in sizes],
            stats.gamma(sum(sizes), 0, scale),
        )
    else:
        given, law = (
            [f"{kind}(1, {size})" for size in sizes],
            stats.norm(len(sizes), math.hypot(*sizes)),
        )
    total = sum(map(terms.log, entries) if kind == "lognormal" else entries)
    shape = draw.one_of("smooth", "kinked", "discontinuous", "tail")
    g, breaks = piece(draw, shape, terms.named("y"), law)
    f = g.given({"y": total})
    points, chances = law_rule(law, breaks)
    laws = {name: (own, None) for name, own in zip(names, given, strict=True)}
    return _integral(draw, rescaled(draw, Integrand(f, laws, *moments(g({"y": points}), chances))))
