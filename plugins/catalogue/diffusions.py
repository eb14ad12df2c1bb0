"""Expectations of diffusions, in continuous time. Prices are discounted."""

import math
from collections.abc import Iterator
from typing import Any

from quietmc.kit import Case

CALL = "exp(-r*t) * max(s - 100, 0)"


def black_scholes(
    spot: float,
    rate: float,
    vol: float,
    horizon: float = 1,
    dividend: float = 0,
    assets: int = 1,
    correlation: float = 0,
) -> dict[str, Any]:
    """Return the table of alike assets, named s, or s1, s2 and so on."""
    names = ["s"] if assets == 1 else [f"s{i + 1}" for i in range(assets)]
    return {
        "x0": dict.fromkeys(names, spot),
        "drift": [f"(r - q)*{s}" for s in names],
        "diffusion": [f"vol*{s}" for s in names],
        "parameters": {"r": rate, "q": dividend, "vol": vol},
        "horizon": horizon,
    } | ({"correlation": correlation} if correlation else {})


def heston(
    rate: float, theta: float, kappa: float, xi: float, rho: float, horizon: float
) -> dict[str, Any]:
    """Return the table of Heston's model in the log of the price, started at its mean variance."""
    return {
        "x0": {"x": 0.0, "v": theta},
        "drift": ["r - v/2", "kappa*(theta - v)"],
        "diffusion": ["sqrt(v)", "xi*sqrt(v)"],
        "correlation": rho,
        "bounds": {"v": [0, float("inf")]},
        "parameters": {"r": rate, "kappa": kappa, "theta": theta, "xi": xi},
        "horizon": horizon,
    }


def _case(
    name: str,
    summary: str,
    sde: dict[str, Any],
    payoff: str,
    reference: float,
    uncertainty: float = 0,
    **path: Any,
) -> Case:
    expect: dict[str, Any] = {"payoff": payoff}
    expect |= {"path": path} if path else {}
    return Case(name, summary, {"sde": sde, "expect": expect}, reference, uncertainty)


def cases() -> Iterator[Case]:
    """Yield the problems."""
    yield _case(
        "arctangent",
        "The equation whose solution is arctan(W). By quadrature.",
        {"x0": {"x": 0.0}, "drift": "-sin(x)*cos(x)^3", "diffusion": "cos(x)^2", "horizon": 1.0},
        "cos(x) + 3*sin(2*x)",
        0.789639959235657,
    )
    yield _case(
        "three-motions",
        "The cosine of the sum of three correlated Brownian motions. In closed form.",
        {
            "x0": {"a": 0.0, "b": 0.0, "c": 0.0},
            "drift": [0, 0, 0],
            "diffusion": [1, 1, 1],
            "correlation": [[1, -0.606, -0.131], [-0.606, 1, 0.866], [-0.131, 0.866, 1]],
            "horizon": 1.0,
        },
        "cos(a + b + c)",
        0.196125601698486,
    )
    asset = black_scholes(100, rate=0.05, vol=0.2)
    yield _case("call", "A Black-Scholes call. In closed form.", asset, CALL, 10.4505835722, 1e-10)
    yield _case(
        "digital",
        "A Black-Scholes digital call. In closed form.",
        asset,
        "100*exp(-r*t) * (s > 100)",
        53.23248155,
        1e-8,
    )
    call_on_log = "exp(-r*t) * max(100*exp(x) - 100, 0)"
    yield _case(
        "heston-call",
        "A call under Heston's model. From QuantLib's analytic engine.",
        heston(rate=0.05, theta=0.09, kappa=2, xi=0.3, rho=-0.5, horizon=1),
        call_on_log,
        14.1039877680,
        1e-9,
    )
    yield _case(
        "andersen",
        "Andersen's case I, where Heston's variance often reaches zero. Semi-analytic.",
        heston(rate=0, theta=0.04, kappa=0.5, xi=1, rho=-0.9, horizon=10),
        call_on_log,
        13.0846701370,
        1e-9,
    )
    yield _case(
        "cir-bond",
        "A bond under a Cox-Ingersoll-Ross rate that reaches zero. In closed form.",
        {
            "x0": {"r": 0.05, "accrued": 0.0},
            "drift": ["0.1*(0.1 - r)", "r"],
            "diffusion": [["0.5*sqrt(r)"], [0]],
            "bounds": {"r": [0, float("inf")]},
            "horizon": 5.0,
        },
        "exp(-accrued)",
        0.8216564163,
        1e-10,
    )
    yield _case(
        "asian",
        "A call on the continuous arithmetic average. From QuantLib's tests.",
        {
            "x0": {"s": 2.0, "average": 0.0},
            "drift": ["0.05*s", "s"],
            "diffusion": [["0.5*s"], [0]],
            "horizon": 1.0,
        },
        "exp(-0.05) * max(average - 2, 0)",
        0.246416,
        5e-7,
    )
    yield _case(
        "basket",
        "A call on the mean of four correlated assets. From QuantLib's tests.",
        black_scholes(100, rate=0, vol=0.4, horizon=5, assets=4, correlation=0.5),
        "max((s1 + s2 + s3 + s4)/4 - 100, 0)",
        28.00736954,
        1e-6,
    )
    yield _case(
        "stiff",
        "The square of a process that reverts at speed 100. In closed form.",
        {"x0": {"x": 1.0}, "drift": "-100*x", "diffusion": "10", "horizon": 1.0},
        "x^2",
        0.5,
    )
    yield _case(
        "long-horizon",
        "A process that reverts at speed 1, after 50 units of time. In closed form.",
        {"x0": {"x": 2.0}, "drift": "-x", "diffusion": "1", "horizon": 50.0},
        "cos(x)",
        math.exp(-0.25),
    )
    yield _case(
        "geometric-asian",
        "A call on the geometric mean of ten fixings. From QuantLib's tests.",
        black_scholes(100, rate=0.06, vol=0.2, dividend=0.03),
        "exp(-r*t) * max(exp(a) - 100, 0)",
        5.3425606635,
        1e-9,
        a={"name": "average", "of": "log(s)", "dates": 10},
    )
    yield _case(
        "lookback",
        "A floating lookback call, watched continuously. In closed form.",
        asset,
        "exp(-r*t) * (s - least)",
        17.21680224,
        1e-8,
        least={"name": "minimum", "of": "s"},
    )
    yield _case(
        "down-and-out",
        "A call that dies at 85, watched continuously. In closed form.",
        asset,
        f"alive * {CALL}",
        9.94927031,
        1e-8,
        alive={"name": "barrier", "of": "s", "low": 85},
    )
