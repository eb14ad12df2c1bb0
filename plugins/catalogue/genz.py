"""Genz's six families of integrands on the unit cube, at random parameters. In closed form."""

import math
import random
from collections.abc import Iterator

import numpy as np

from quietmc.kit import Case, Floats

#: Each family's formula in the vectors c and w, and what its c sum to.
_FAMILIES = {
    "oscillatory": ("cos(2*pi*{w}[0] + sum({c}*x))", 4.5),
    "product-peak": ("prod(1 / ({c}^-2 + (x - {w})^2))", 7.25),
    "corner-peak": ("(1 + sum({c}*x))^-({d} + 1)", 1.85),
    "gaussian": ("exp(-sum({c}^2 * (x - {w})^2))", 7.03),
    "continuous": ("exp(-sum({c} * abs(x - {w})))", 10.2),
    "discontinuous": ("exp(sum({c}*x)) * (x[0] < {w}[0]) * (x[1] < {w}[1])", 4.3),
}


def _mean(family: str, c: Floats, w: Floats) -> float:
    if family == "oscillatory":
        return float(math.cos(2 * math.pi * w[0] + c.sum() / 2) * np.prod(np.sin(c / 2) / (c / 2)))
    if family == "corner-peak":
        # The power is a gamma integral of exponentials, whose means are products.
        t, weights = np.polynomial.laguerre.laggauss(120)
        return float(
            weights @ np.prod(-np.expm1(-np.outer(t, c)) / c, axis=1) / math.factorial(len(c))
        )
    erf = np.vectorize(math.erf)
    factors = {
        "product-peak": c * (np.arctan(c * (1 - w)) + np.arctan(c * w)),
        "gaussian": math.sqrt(math.pi) / (2 * c) * (erf(c * (1 - w)) + erf(c * w)),
        "continuous": (2 - np.exp(-c * w) - np.exp(-c * (1 - w))) / c,
        "discontinuous": np.expm1(c * np.where(np.arange(len(c)) < 2, w, 1)) / c,
    }
    return float(np.prod(factors[family]))


def cases() -> Iterator[Case]:
    """Yield each family in 2, 5 and 10 dimensions."""
    source = random.Random(1984)
    for family, (formula, difficulty) in _FAMILIES.items():
        for d in (2, 5, 10):
            c, w = np.array([[0.1 + 0.8 * source.random() for _ in range(d)] for _ in range(2)])
            c, w = (c * difficulty / c.sum()).round(3), w.round(3)
            table = {
                "f": formula.format(c=c.tolist(), w=w.tolist(), d=d),
                "inputs": {"x": {"law": "uniform(0, 1)", "size": d}},
            }
            mean = _mean(family, c, w)
            yield Case(
                f"genz-{family}-{d}",
                f"Genz's {family} family in {d} dimensions. In closed form.",
                {"integrate": table},
                mean,
                1e-13 * abs(mean),
            )
