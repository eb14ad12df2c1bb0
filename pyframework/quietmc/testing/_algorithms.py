"""The contract of an algorithm: no bias, honest intervals, and the same bits from a seed."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import quietmc as qm
from quietmc._parts.build import resolve
from quietmc.testing._parts import ensure

_INPUTS = {"a": "uniform(0, 1)", "b": "uniform(0, 1)"}
_KINK, _KINK_MEAN = "max(a + b - 1, 0) + exp(a)", 1 / 6 + math.e - 1


def _ends(estimate: Any) -> tuple[float, float, float]:
    return estimate.value, *estimate.interval


def _motion() -> Any:
    return qm.SDE({"x": 0.0}, 0, 1, horizon=1.0)


def _integrate(**options: Any) -> tuple[float, ...]:
    return _ends(qm.integrate(_KINK, _INPUTS, budget=2048, **options))


def _approximate(**options: Any) -> tuple[float, ...]:
    fit = qm.approximate(_KINK, _INPUTS, budget=1024, **options)
    return fit.mean, fit.mean - fit.error, fit.mean + fit.error


def _expect(**options: Any) -> tuple[float, ...]:
    # Every scheme of weak order 1 has this mean exactly, and no cubic takes all its noise out.
    return _ends(qm.expect(_motion(), "x^2 + sin(3*x)", steps=4, budget=2048, **options))


def _regress(rng: int, **options: Any) -> tuple[float, ...]:
    x, noise, more = np.random.default_rng(rng).standard_normal((3, 400))
    fit = qm.regress(
        x,
        x * x + noise + more / 2,
        basis=qm.basis("polynomial", degree=2),
        controls=noise,
        **options,
    )
    return fit(1.0), fit(1.0) - 1.96 * fit.stderr(1.0), fit(1.0) + 1.96 * fit.stderr(1.0)


def _parametric(**options: Any) -> tuple[float, ...]:
    trial = {"k": np.linspace(0, 1, 12)}
    return _ends(
        qm.parametric("max(a - k, 0)", {"a": "uniform(0, 1)"}, trial, budget=2 * 10**5, **options)(
            k=0.5
        )
    )


def _optimal_stopping(**options: Any) -> tuple[float, ...]:
    # A convex payoff of a martingale is best left to the end.
    return _ends(
        qm.optimal_stopping(_motion(), "abs(x) + t", dates=2, steps=2, budget=2048, **options)
    )


_PROBLEMS: dict[str, tuple[Callable[..., tuple[float, ...]], float]] = {
    "integrate": (_integrate, _KINK_MEAN),
    "approximate": (_approximate, _KINK_MEAN),
    "expect": (_expect, 1.0),
    "regress": (_regress, 1.0),
    "parametric": (_parametric, 0.125),
    "optimal_stopping": (_optimal_stopping, 1 + math.sqrt(2 / math.pi)),
}


def check_algorithm(algorithm: Any, call: str, runs: int = 60) -> None:
    """Check an algorithm on a small problem of one call, over `runs` seeds.

    A correct one fails by chance less than once in a thousand.

    Examples
    --------
    >>> check_algorithm("plain", "integrate")
    """
    method, (solve, truth) = resolve("algorithm", algorithm, call), _PROBLEMS[call]
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        results = [solve(algorithm=method, rng=seed, workers=1) for seed in range(runs)]
        ensure(
            solve(algorithm=method, rng=0, workers=2) == results[0],
            "One seed gave two results, on one thread and on two.",
        )
    values, lows, highs = np.transpose(results)
    covered = np.mean((lows <= truth) & (truth <= highs))
    ensure(
        covered >= 0.95 - 4 * math.sqrt(0.05 * 0.95 / runs),
        f"Only {covered:.0%} of its 95% intervals held the truth.",
    )
    # A fit's mean and a bracket's midpoint may be biased, within their intervals.
    if call not in ("approximate", "optimal_stopping"):
        score = (values.mean() - truth) / (values.std(ddof=1) / math.sqrt(runs) + 1e-14)
        ensure(
            abs(score) <= 4.5,
            f"It is biased: its mean is {score:.1f} standard errors from the truth.",
        )
