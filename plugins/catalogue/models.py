"""Regressions, families, sensitivities and stopping problems."""

import math
from collections.abc import Iterator

from quietmc.kit import Case
from quietmc.plugins.catalogue.diffusions import CALL, black_scholes


def _normal_cdf(x: float) -> float:
    return math.erfc(-x / math.sqrt(2)) / 2


def cases() -> Iterator[Case]:
    """Yield the problems."""
    yield Case(
        "delta",
        "The delta of a Black-Scholes call. In closed form.",
        {
            "sde": black_scholes(100, rate=0.05, vol=0.2),
            "sensitivities": {"payoff": CALL, "wrt": "s"},
        },
        _normal_cdf(0.35),
    )
    motion = {"x0": {"x": 0.0}, "drift": 0, "diffusion": 1, "horizon": 2.0}
    for name, payoff, degree, truth in [
        ("cubic", "x^3", 3, 0.5**3 + 3 * 0.5),
        ("bell", "exp(-x^2/2)", 12, math.exp(-1 / 16) / math.sqrt(2)),
    ]:
        yield Case(
            f"conditional-{name}",
            f"The mean of {payoff} for a Brownian motion, given it halfway. In closed form.",
            {
                "sde": motion,
                "conditional": {
                    "payoff": payoff,
                    "date": 1.0,
                    "steps": 16,
                    "basis": {"name": "polynomial", "degree": degree},
                },
            },
            truth,
            at={"x": 0.5},
        )
    calls = {
        "f": "max(100*exp(-s^2*T/2 + s*sqrt(T)*z) - k*exp(-0.03*T), 0)",
        "inputs": {"z": "normal(0, 1)"},
        "parameters": {"k": [80, 120], "s": [0.1, 0.4], "T": [0.25, 2]},
    }
    score = (math.log(100 / 110) + 0.03 + 0.02) / 0.2
    price = 100 * _normal_cdf(score) - 110 * math.exp(-0.03) * _normal_cdf(score - 0.2)
    yield Case(
        "call-surface",
        "Black-Scholes calls over strike, volatility and maturity. In closed form.",
        {"parametric": calls},
        price,
        at={"k": 110, "s": 0.2, "T": 1},
    )
    trapezoid = {
        "f": "clip(2 - 2*abs(x - mu - 1), 0, 1)",
        "inputs": {"x": "uniform(0, 5)"},
        "parameters": {"mu": [0, 3]},
    }
    yield Case(
        "moving-trapezoid",
        "The first case of Blel, Ehrlacher and Lelièvre. In closed form.",
        {"parametric": trapezoid},
        0.3,
        at={"mu": 1.234},
    )
    for spot, value in [(36, 4.4778), (40, 2.3141), (44, 1.1099)]:
        put = {"payoff": "max(40 - s, 0)", "dates": 50, "rate": "r"}
        tables = {"sde": black_scholes(spot, rate=0.06, vol=0.2), "optimal_stopping": put}
        yield Case(
            f"put-{spot}",
            "A put with 50 exercise dates. By convolution on a grid.",
            tables,
            value,
            5e-5,
        )
    for spot, value in [(90, 8.073), (100, 13.902), (110, 21.344)]:
        call = {"payoff": "max(max(s1, s2) - 100, 0)", "dates": 9, "rate": "r"}
        tables = {
            "sde": black_scholes(spot, rate=0.05, vol=0.2, horizon=3, dividend=0.1, assets=2),
            "optimal_stopping": call,
        }
        yield Case(
            f"max-call-{spot}",
            "A call on the larger of two assets, with 9 dates. By convolution on a grid.",
            tables,
            value,
            1e-3,
        )
