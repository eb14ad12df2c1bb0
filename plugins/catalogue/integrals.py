"""Means of functions of random inputs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from quietmc.kit import Case

_BOREHOLE = {
    "rw": (0.05, 0.15),
    "r": (100, 50000),
    "Tu": (63070, 115600),
    "Hu": (990, 1110),
    "Tl": (63.1, 116),
    "Hl": (700, 820),
    "L": (1120, 1680),
    "Kw": (9855, 12045),
}


def integral(
    name: str, summary: str, f: str, inputs: Any, reference: float, uncertainty: float = 0
) -> Case:
    """Return the case of one mean."""
    return Case(name, summary, {"integrate": {"f": f, "inputs": inputs}}, reference, uncertainty)


def _keister(d: int) -> Case:
    # The mean of cos|X| is the confluent hypergeometric series 1F1(d/2; 1/2; -1/4).
    terms = np.cumprod([1, *(-(d / 2 + k) / (4 * (k + 0.5) * (k + 1)) for k in range(60))])
    return integral(
        f"keister-{d}",
        f"Keister's integral in {d} dimensions. By its series.",
        f"pi^({d}/2) * cos(norm(x))",
        {"x": {"law": "normal(0, sqrt(1/2))", "size": d}},
        math.pi ** (d / 2) * math.fsum(terms),
    )


def cases() -> Iterator[Case]:
    """Yield the problems."""
    yield from map(_keister, (2, 5, 25))
    yield integral(
        "ishigami",
        "Ishigami's function. In closed form.",
        "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)",
        dict.fromkeys("abc", "uniform(-pi, pi)"),
        3.5,
    )
    yield integral(
        "borehole",
        "The flow of water through a borehole. By Gauss's rules.",
        "2*pi*Tu*(Hu - Hl) / (ln(r/rw) * (1 + 2*L*Tu/(ln(r/rw)*rw^2*Kw) + Tu/Tl))",
        {name: f"uniform{ends}" for name, ends in _BOREHOLE.items()},
        77.6513165205,
        1e-9,
    )
    yield integral(
        "ramp",
        "A kink across a square. In closed form.",
        "max(x + y, 0)",
        dict.fromkeys("xy", "arcsine(-1, 1)"),
        4 / math.pi**2,
    )
    yield integral(
        "basket-10",
        "A call on the mean of ten correlated assets. By Sobol points, after conditioning.",
        "max(mean(100*exp(x)) - 100*exp(-0.05), 0)",
        {"x": {"laws": ["normal(-0.02, 0.2)"] * 10, "correlation": 0.5}},
        8.532405,
        2e-6,
    )
    unit, poisson_tail = (
        "uniform(0, 1)",
        1 - math.exp(-3) * sum(3**k / math.factorial(k) for k in range(6)),
    )
    for name, summary, f, inputs, mean in [
        (
            "power-singularity",
            "A pole with a finite variance",
            "(x*y)^-0.25",
            dict.fromkeys("xy", unit),
            16 / 9,
        ),
        ("log-singularity", "A logarithm's pole", "log(x)", unit, -1.0),
        (
            "ball",
            "The indicator of a ball",
            "x^2 + y^2 + z^2 < 1",
            dict.fromkeys("xyz", unit),
            math.pi / 6,
        ),
        (
            "rare-event",
            "A chance of 2 in 10000",
            "x + y > 5",
            dict.fromkeys("xy", "normal(0, 1)"),
            math.erfc(2.5) / 2,
        ),
        (
            "skewed",
            "Lognormal and gamma inputs",
            "a*b",
            {"a": "lognormal(0, 1)", "b": "gamma(0.5, 2)"},
            math.exp(0.5),
        ),
        (
            "discrete",
            "Poisson inputs",
            "(n > 5) + n*m",
            {"n": "poisson(3)", "m": "poisson(0.5)"},
            poisson_tail + 1.5,
        ),
    ]:
        yield integral(name, f"{summary}. In closed form.", f, inputs, mean)
