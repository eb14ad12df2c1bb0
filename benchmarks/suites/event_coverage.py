"""Prices with jumps, dated events and walls at rtol=1e-3, beside their known values.

Each run has every core, and they run one after another, so that each one's time is its own.
"""

import math
from collections.abc import Iterator

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_least, at_most
from benchmarks.suites.events import CALL, JUMPS, autocallable

COLUMNS = [
    "Problem",
    "Value",
    "Converged",
    "Coverage",
    "Target",
    "Median seconds",
    "Most",
    "Target",
]
_SEEDS, _RTOL = range(100), 1e-3


def _variance_gamma() -> qm.SDE:
    growth = 0.05 + math.log(1 + 0.14 * 0.2 - 0.12**2 * 0.1) / 0.2
    year = qm.event(
        dates=1,
        draw={"g": "gamma(5, 0.2)", "z": "normal(0, 1)"},
        set={"s": f"s*exp({growth} - 0.14*g + 0.12*sqrt(g)*z)"},
    )
    return qm.SDE({"s": 100}, horizon=1, parameters={"r": 0.05}, events=[year])


def _problems() -> Iterator[tuple[str, qm.SDE, str, float]]:
    """Yield each with its value, from Fourier's method, a closed form or quadrature."""
    asset = {"spot": 100, "rate": 0.05}
    heston = {"variance": 0.04, "kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.7}
    sides = {"intensity": 1, "up_chance": 0.4, "up_rate": 10, "down_rate": 5}
    yield "Merton's call", qm.model("merton", vol=0.2, **asset, **JUMPS), CALL, 12.761289
    yield "Kou's call", qm.model("kou", vol=0.16, **asset, **sides), CALL, 12.432540
    bates = qm.model("bates", **asset | heston | JUMPS | {"intensity": 0.5})
    yield "Bates's call", bates, CALL, 11.668165
    yield "A variance gamma call", _variance_gamma(), CALL, 8.044050
    wild = qm.model("heston", **asset | heston | {"rate": 0.03, "kappa": 1.5, "xi": 0.8})
    yield "Heston's call with ξ = 0.8", wild, CALL, 8.146183
    for diffusion, price, chance in (
        ("10*s^0.3", 34.811976, 0.175301),
        ("40", 35.288218, 0.263552),
    ):
        absorbed = qm.SDE({"s": 100}, 0, diffusion, 5, events=[qm.event(when="s <= 0", stop=True)])
        yield f"A call under the diffusion `{diffusion}`", absorbed, "max(s - 100, 0)", price
        yield "Its chance of absorption", absorbed, "s <= 0", chance
    dividends = qm.event(dates=[0.4, 0.8], set={"s": "max(s - 3, 0)"})
    paying = qm.model("black-scholes", vol=0.25, **asset).with_events([dividends])
    yield "A call with cash dividends", paying, CALL, 9.29918
    knock_in = qm.model("black-scholes", vol=0.2, dividend=0.02, **asset).with_events(
        [qm.event(when="s <= 90", set={"live": 1})], states={"live": 0}
    )
    yield "A down-and-in call", knock_in, f"live*{CALL}", 1.6400515
    # From 30 million plain paths, with a standard error of 0.0045.
    yield "The autocallable", autocallable(), "paid", 92.5732


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for name, sde, payoff, truth in _problems():
        runs = [qm.expect(sde, payoff, rtol=_RTOL, rng=seed) for seed in _SEEDS]
        seconds = [run.seconds for run in runs]
        yield [
            name,
            f"{truth:.6g}",
            f"{np.mean([run.converged for run in runs]):.0%}",
            *at_least(np.mean([run.interval[0] <= truth <= run.interval[1] for run in runs]), 0.93),
            f"{np.median(seconds):.3f}",
            *at_most(max(seconds), 3),
        ]
