"""Fitted models, each asked at one point that it was not told of."""

import functools
import math

import numpy as np

from . import integrals, terms
from .paths import Option
from .phrasing import Phrasing
from .problem import Problem, accuracy
from .processes import Asset
from .quadrature import law_rule, moments
from .source import Source, qm, stats


def surrogate(draw):
    """The true error of a surrogate, which its tolerance stands as the interval for."""
    integrand = integrals.separable(draw, draw.one_of("smooth", "smooth", "kinked"), (1, 2, 3))
    f, inputs, atol = integrand.f, integrand.inputs, integrand.sd * draw.in_logs(0.01, 0.2)
    points = {
        name: Source(f"1.0 * {_in_scipy(law).rvs(10**5, random_state=seed)}")
        for seed, (name, (_, law)) in enumerate(integrand.laws.items())
    }
    error = "np.sqrt(np.mean((result(points) - exact(**points)) ** 2))"
    return Problem(
        functools.partial(qm.approximate, Phrasing(draw).function(f, inputs), inputs),
        0,
        {"atol": atol, "budget": 4000},
        setup={"points": points, "exact": Phrasing().function(f, inputs)},
        interval=f"{error} + np.array([-1, 1]) * {atol}",
    )


def _in_scipy(law):
    return getattr(stats, law.dist.name)(*law.args, **law.kwds)


def few_runs(draw):
    """The mean of a black box on a small budget."""
    kind = draw.one_of("smooth", "smooth", "kinked", "discontinuous")
    integrand = integrals.separable(draw, kind, (1, 2, 3, 5))
    box = qm.blackbox(Phrasing().function(integrand.f, integrand.inputs), vectorized=True)
    call = functools.partial(qm.integrate, box, integrand.inputs)
    return Problem(
        call, integrand.mean, {"budget": int(draw.in_logs(32, 300))}, 1e-9 * integrand.sd
    )


def parametric(draw):
    """A piece that a parameter shifts, or an option by its strike and its spot."""
    if draw.chance(0.5):
        asset = Asset.drawn(draw, curved=draw.chance(0.5))
        option = Option.drawn(draw, asset.spot, asset.spread / 2, kinds=("call", "put"))
        box = {"k": tuple(asset.spot * math.exp(side * asset.spread) for side in (-1, 1))}
        mean, sd = option.lognormal_moments(asset.spot, *asset.move(0, asset.horizon))
        payoff = option._replace(strike=terms.named("k")).of(asset.price)
        sde, f, _ = asset.statement(payoff).written(Phrasing(draw))
        return Problem(
            lambda **options: qm.parametric(f, Source("sde"), box, **options)(k=option.strike),
            mean,
            {"atol": draw.in_logs(3e-3 * sd, 0.1 * sd)},
            1e-9 * sd,
            {"sde": sde},
        )
    given, law = integrals.any_law(draw, discrete=False)
    kind, width = draw.one_of("smooth", "kinked", "discontinuous"), float(law.std()) / 4
    shift, box = draw.even(-1, 1) * width, {"k": (-width, width)}
    f, breaks = integrals.piece(draw, kind, terms.named("x") - terms.named("k"), law)
    points, chances = law_rule(law, np.add(breaks, shift))
    mean, sd = moments(f({"x": points, "k": shift}) + 0 * points, chances)
    written = Phrasing(draw).function(f, ["x", "k"])
    return Problem(
        lambda **options: qm.parametric(written, given, box, **options)(k=shift),
        mean,
        accuracy(draw, 0, max(sd, 0.1), 1e-3, (10**4, 10**6)),
        1e-9 * sd,
    )


def _at(point):
    return f"result({point}) + np.array([-1.96, 1.96]) * result.stderr({point})"


def conditional(draw):
    """An option's value at a later date, for a spot within two standard deviations."""
    asset = Asset.drawn(draw, curved=draw.chance(0.3))
    option = Option.drawn(draw, asset.spot, asset.spread / 2)
    date = draw.even(0.1 * asset.horizon, 0.8 * asset.horizon)
    drift, sd = asset.move(0, date)
    spot = asset.spot * math.exp(drift + draw.even(-2, 2) * sd)
    sde, payoff, _ = asset.statement(option.of(asset.price)).written(Phrasing(draw))
    return Problem(
        functools.partial(qm.conditional, Source("sde"), payoff, date),
        option.lognormal_moments(spot, *asset.move(date, asset.horizon))[0],
        {"budget": int(draw.in_logs(1000, 20_000))},
        setup={"sde": sde},
        interval=_at(math.log(spot) if asset.style == "logarithm" else spot),
        ignores=("max_seconds",),
    )


def regression(draw):
    """A smooth mean under uneven noise, part of which a control explains."""
    (_, law), rows = integrals.any_law(draw, discrete=False), int(draw.in_logs(300, 10_000))
    f, _ = integrals.piece(draw, "smooth", terms.named("x"), law)
    size = draw.in_logs(0.1, 3) * (1 + draw.even(0, 2) * terms.named("rank"))
    y = f + size * (terms.named("control") + draw.in_logs(0.1, 1) * terms.named("rest"))
    point = float(law.ppf(draw.even(0.05, 0.95)))
    setup = {
        "rng": Source(f"np.random.default_rng({draw.count(0, 9999)})"),
        "rank, (control, rest)": Source(f"rng.random({rows}), rng.standard_normal((2, {rows}))"),
        "x": _in_scipy(law).ppf(Source("rank")),
    }
    return Problem(
        functools.partial(qm.regress, Source("x"), Source(y.code), controls=Source("control")),
        float(f({"x": point})),
        {},
        setup=setup,
        interval=_at(point),
        ignores=("rng", "max_seconds"),
    )
