"""Fitted models, each asked at one point that it was not told of."""

import functools
import math

import numpy as np
from scipy import stats

import quietmc as qm

from . import integrals, terms
from .paths import Option
from .problem import Draw, Problem
from .processes import Asset
from .quadrature import law_rule, moments


def surrogate(draw):
    """The true error of a surrogate, which its tolerance stands as the interval for."""
    integrand = integrals.separable(draw, draw.one_of("smooth", "smooth", "kinked"), (1, 2, 3))
    form, inputs = terms.any_form(draw), integrand.inputs
    atol = integrand.sd * draw.in_logs(0.01, 0.2)
    points = {name: 1.0 * law.rvs(10**5, draw.rng) for name, (_, law) in integrand.laws.items()}

    def solve(**options):
        fit = qm.approximate(integrand.f.written(form, list(inputs)), inputs, **options)
        return math.sqrt(np.mean((fit(points) - integrand.f(points)) ** 2)), atol, fit

    return Problem(
        f"{form} {integrand.f.text} of {inputs}", solve, 0, {"atol": atol, "budget": 4000}
    )


def few_runs(draw):
    """The mean of a black box on a small budget."""
    kind = draw.one_of("smooth", "smooth", "kinked", "discontinuous")
    integrand = integrals.separable(draw, kind, (1, 2, 3, 5))
    box = integrand.f.written("black box", list(integrand.inputs))
    solve = functools.partial(qm.integrate, box, integrand.inputs)
    options = {"budget": int(draw.in_logs(32, 300))}
    return Problem(
        f"{integrand.f.text} of {integrand.inputs}",
        solve,
        integrand.mean,
        options,
        1e-9 * integrand.sd,
    )


def _queried(text, build, point, mean, options, uncertainty):
    return Problem(text, lambda **given: build(**given)(**point), mean, options, uncertainty)


def parametric(draw):
    """A piece that a parameter shifts, or an option by its strike and its spot."""
    if draw.chance(0.5):
        asset = Asset.drawn(draw, curved=draw.chance(0.5))
        option = Option.drawn(draw, asset.spot, asset.spread / 2, kinds=("call", "put"))
        box = {"k": tuple(asset.spot * math.exp(side * asset.spread) for side in (-1, 1))}
        mean, sd = option.lognormal_moments(asset.spot, *asset.move(0, asset.horizon))
        payoff = option._replace(strike=terms.named("k")).of(asset.price).text
        return _queried(
            f"{payoff} on {asset}",
            lambda **options: qm.parametric(payoff, asset.sde(), box, **options),
            {"k": option.strike},
            mean,
            {"atol": sd * draw.in_logs(3e-3, 0.03)},
            1e-9 * sd,
        )
    (given, law), form = integrals.any_law(draw, discrete=False), terms.any_form(draw)
    kind, width = draw.one_of("smooth", "kinked", "discontinuous"), float(law.std()) / 4
    shift = draw.even(-1, 1) * width
    f, breaks = integrals.piece(draw, kind, terms.named("x") - terms.named("k"), law)
    points, chances = law_rule(law, np.add(breaks, shift))
    mean, sd = moments(f({"x": points, "k": shift}) + 0 * points, chances)
    box = {"k": (-width, width)}
    return _queried(
        f"{form} {f.text} of {given}",
        lambda **options: qm.parametric(f.written(form, ["x", "k"]), given, box, **options),
        {"k": shift},
        mean,
        {"atol": max(sd, 0.1) * draw.in_logs(1e-3, 0.03)},
        1e-9 * sd,
    )


def _at_point(fit, point):
    return float(fit(point)), stats.norm.ppf(0.975) * float(fit.stderr(point)), fit


def conditional(draw):
    """An option's value at a later date, for a spot within two standard deviations."""
    asset = Asset.drawn(draw, curved=draw.chance(0.3))
    option, date = (
        Option.drawn(draw, asset.spot, asset.spread / 2),
        draw.even(0.1, 0.8) * asset.horizon,
    )
    drift, sd = asset.move(0, date)
    spot = asset.spot * math.exp(drift + draw.even(-2, 2) * sd)
    payoff = option.of(asset.price)

    def solve(*, max_seconds=None, **options):
        fit = qm.conditional(
            asset.sde(), payoff.written(asset.form, [asset.state]), date, **options
        )
        return _at_point(fit, math.log(spot) if asset.style == "logarithm" else spot)

    return Problem(
        f"{payoff.text} at {spot} on {date}, on {asset}",
        solve,
        option.lognormal_moments(spot, *asset.move(date, asset.horizon))[0],
        {"budget": int(draw.in_logs(1000, 20_000))},
    )


def regression(draw):
    """A smooth mean under uneven noise, part of which a control explains."""
    (_, law), rows = integrals.any_law(draw, discrete=False), int(draw.in_logs(300, 10_000))
    f, _ = integrals.piece(Draw(draw.rng.integers(2**32)), "smooth", terms.named("x"), law)
    x, (control, rest) = law.rvs(rows, draw.rng), draw.rng.standard_normal((2, rows))
    size = draw.in_logs(0.1, 3) * (1 + draw.even(0, 2) * law.cdf(x))
    y = f({"x": x}) + size * (control + draw.in_logs(0.1, 1) * rest)
    point = float(law.ppf(draw.even(0.05, 0.95)))

    def solve(*, rng=None, max_seconds=None, **options):
        return _at_point(qm.regress(x, y, controls=control[:, np.newaxis], **options), point)

    return Problem(f"{f.text} at {point}, on {rows} rows", solve, float(f({"x": point})), {})
