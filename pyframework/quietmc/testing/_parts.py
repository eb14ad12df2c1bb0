"""The contracts of bases, distributions and schemes. All are checked by quadrature."""

import math
from typing import Any

import numpy as np

from quietmc._calls.regress import regress
from quietmc._diffusion.model.scheme import as_scheme
from quietmc._diffusion.model.sde import SDE, dynamics_of
from quietmc._diffusion.stepping.increments import joint_quadrature
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.basis import as_basis
from quietmc._engine.program import evaluate
from quietmc._graph import fn
from quietmc._graph.expr import variable
from quietmc._laws.intake import as_distribution
from quietmc._laws.orthonormal import Orthonormal

#: The chance beyond the last unit of normal score that a law's quadrature rule reaches.
_FAR_CHANCE = 3e-13


def ensure(holds: object, failure: str) -> None:
    """Raise `AssertionError`, even when Python runs with -O."""
    if not holds:
        raise AssertionError(failure)


def check_basis(basis: Any, law: Any = "uniform(0, 1)", degree: int = 4) -> None:
    """Check that a regression recovers a member of a basis's span.

    An `Orthonormal` basis must also be orthonormal, with the bounds and means that it claims.

    Parameters
    ----------
    basis : Basis, str or mapping
    law : str, Distribution or SciPy distribution, default "uniform(0, 1)"
        The law under which an orthonormal basis is checked.
    degree : int, default 4
        The highest degree at which it is checked.

    Examples
    --------
    >>> check_basis("legendre")
    """
    part, x, source = as_basis(basis), variable("x"), np.random.default_rng(0)
    sample = source.uniform(1, 2, (1, 500))
    features = part.features([x], sample)
    table = features.table()
    table.values[:] = source.standard_normal(table.values.shape)
    (member,) = evaluate([features.combination(table)], [x], list(sample))
    miss = np.abs(
        regress(sample[0], member, basis=part, algorithm="plain")(sample[0]) - member
    ).max()
    ensure(miss <= 1e-7 * np.abs(member).max(), f"A fit misses a member of the span by {miss:.2g}.")
    if isinstance(part, Orthonormal):
        measure = as_distribution(law)
        degree = min(degree, part.most_degree(measure))
        values, weights = part.tabulate(measure, degree)
        # A rule cannot follow the jumps of a local basis closely.
        slack = 1e-5 if values.all(axis=0).mean() > 0.5 or values[0].all() else 2e-2
        gram = np.abs((values * weights) @ values.T - np.eye(degree + 1)).max()
        ensure(
            gram <= slack, f"It is not orthonormal under {measure}: a product is off by {gram:.2g}."
        )
        ensure(
            np.all(np.abs(values).max(axis=1) <= part.bounds(measure, degree) * (1 + 1e-9)),
            "A function exceeds its bound.",
        )
        ensure(
            np.allclose(values @ weights, part.means(measure, degree), atol=slack),
            "The means are wrong.",
        )


def check_distribution(law: Any, mean: float, variance: float) -> None:
    """Check a law's moments, that its quantile rises and `rank` undoes it, and its polynomials.

    Parameters
    ----------
    law : Distribution, str, mapping or SciPy distribution
    mean, variance : float
        The true values. The law's must be within 1e-6 of a standard deviation of the mean, and
        within a relative 1e-6 of the variance, apart from what lies in the farthest tails.

    Examples
    --------
    >>> check_distribution("exponential(2)", mean=0.5, variance=0.25)
    """
    part, x = as_distribution(law), variable("x")
    ranks = np.linspace(0.001, 0.999, 999)
    values = part.quantiles(ranks)
    ensure(
        np.isfinite(values).all() and np.all(np.diff(values) >= 0),
        "The quantile must be finite and rise.",
    )
    again = part.quantiles(evaluate([part.rank(x)], [x], [values])[0])
    ensure(
        np.allclose(again, values, atol=1e-7 * math.sqrt(variance)), "rank does not undo quantile."
    )
    points, weights = part.rule()
    actual = weights @ points, weights @ (points - mean) ** 2
    close = abs(actual[0] - mean) <= 1e-6 * math.sqrt(variance)
    # The rule ends where draws do. A heavy tail has about as much beyond as in its last stretch.
    is_far = np.minimum(np.cumsum(weights), np.cumsum(weights[::-1])[::-1]) < _FAR_CHANCE
    beyond = weights[is_far] @ (points[is_far] - mean) ** 2
    close &= abs(actual[1] - variance) <= 1e-6 * variance + beyond
    ensure(
        close,
        f"The mean and variance are {actual[0]:.8g} and {actual[1]:.8g} by the law's quantile, and "
        f"you gave {mean:.8g} and {variance:.8g}.",
    )
    family = evaluate(part.polynomials(x, min(3, part.most_degree)), [x], [points])
    ensure(
        np.allclose((family * weights) @ family.T, np.eye(len(family)), atol=1e-5),
        "Its polynomials are not orthonormal.",
    )


def check_scheme(scheme: Any, sde: SDE | None = None) -> None:
    """Check the weak order that a scheme claims, up to 3.

    One step's mean of a test function is compared with the generator's Taylor series.

    Parameters
    ----------
    scheme : Scheme, str or mapping
    sde : SDE, optional
        It must be smooth. By default it is a nonlinear one with one state.

    Examples
    --------
    >>> check_scheme("taylor2")
    """
    sde = sde or SDE({"x": 0.3}, "cos(x) - t*x", "0.7 + 0.3*sin(x + t)", horizon=1.0)
    process, dynamics = Process.of(sde, as_scheme(scheme)), dynamics_of(sde).raw
    order = min(process.order, 3)
    mix = fn.total(
        (x - start) / (abs(start) + 1) / (k + 1)
        for k, (x, start) in enumerate(zip(process.state, sde.x0.values(), strict=True))
    )
    series = [fn.exp(mix)]
    while len(series) <= order:
        series.append(dynamics.generator(series[-1]) / len(series))
    variables, start = (
        [process.time, *process.state],
        [np.full(1, x) for x in (0.0, *sde.x0.values())],
    )
    terms = evaluate(series, variables, start)[:, 0]
    draws = [*process.noise, *process.extras]
    atoms, chances = joint_quadrature(process.increments, round(2e5 ** (1 / max(len(draws), 4))))
    errors = []
    # As short as round-off allows, so that the leading term of the error stands alone.
    for dt in 2.0 ** (-26 / (order + 1)) * np.array([1, 0.5]):
        columns = [np.full(len(chances), x) for x in (0.0, *sde.x0.values(), dt)]
        (ahead,) = evaluate(
            [process.later(series[0])], [*variables, process.dt, *draws], [*columns, *atoms]
        )
        errors.append(abs(ahead @ chances - np.polyval(terms[::-1], dt)))
    seen = math.log2(errors[0] / errors[1]) - 1 if errors[1] > 1e-14 else math.inf
    ensure(seen >= order - 0.25, f"It claims weak order {process.order}, and shows {seen:.2f}.")
